"""The decoder's part of an execution: count the results, write the outcome once, and call back."""

import io
import logging
import secrets
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from kofn._types import Bytes
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.callback import Waiting, end_execution, find_waiting, resume
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.service.rounds import Round, fan_out
from kofn.backends.aws.vectors import StoredX
from kofn.errors import KofnError, StoreError
from kofn.pipeline.assemble import Assembly
from kofn.pipeline.collect import Collector
from kofn.pipeline.job import Job
from kofn.pipeline.messages import Order, Reply
from kofn.pipeline.report import Report, conclude, latest, outcome, timed
from kofn.pipeline.side import Secrets
from kofn.pipeline.work import failure
from kofn.storage import keys, records

_log = logging.getLogger(__name__)

_LONGEST_WATCH = 3.0  # Seconds. Whatever falls due later is left to the waiting state's next count.
_POLL = 0.25


class ExecutionDecoder:
    """Any number of these may act on one job at once, in any order, any number of times."""

    def __init__(self, clients: Clients, bucket: str, deployment: Deployment) -> None:
        self._deployment = deployment
        self._clients = clients
        self._store = Bucket(clients, bucket)
        self._secrets = Secrets(self._store)
        self._collector: Collector | None = None  # The last job's, so that each result is checked once.

    def register(self, job: str, waiting: Waiting) -> None:
        """Store the waiting state's token, then count, so that no result falls between the two."""
        waiting.save(self._store, job)
        self.settle(job)

    def lose(self, job: str, worker: int, round: int, cause: str) -> None:
        """Answer for a worker that cannot. A result that it did store stands."""
        key = keys.answer(keys.results(job), worker, round)
        self._store.create(key, records.pack(failure(job, worker, cause, round)))

    def settle(self, job: str) -> None:
        """End the job if it can be ended, and tell the execution."""
        if report := outcome(self._store, job) or self._decide(job):
            end_execution(self._clients, self._store, report)

    def _decide(self, job: str) -> Report | None:
        if self._collector is None or self._collector.job.id != job:
            self._collector = self._open(job)
        if self._collector is None:
            return None
        collector = self._collector
        key = keys.run(job, f"y-{secrets.token_hex(4)}.npy")  # Racing decoders must not share one.
        try:
            report = self._decode(collector, key)
            if report is None:
                return None
        except StoreError:
            self._collector = None  # It may have stopped halfway through a reply.
            raise
        except KofnError as error:
            report = collector.describe(latest(self._store, job)).ended_by(error)
        standing = conclude(self._store, report)
        if report.result not in (None, standing.result):
            self._store.delete(key)
        _log.info("the run is %s", standing.state, extra={"job": job})
        return standing

    def _open(self, job_id: str) -> Collector | None:
        job = records.find(self._store, keys.run(job_id, "job"), Job)
        if job is None:
            return None
        side = self._secrets.side(job.manifest, job.product)
        collector = Collector(
            side, job, lambda: StoredX(self._store, job_id, job.brief)([(0, job.brief.shape[0])])
        )
        # The state machine has sent the first orders.
        collector.tally.sent(collector.step(job.dispatched).orders, job.dispatched)
        return collector

    def _decode(self, collector: Collector, key: str) -> Report | None:
        """Store y at ``key``, unless more must be heard first."""
        job = collector.job
        while self._is_ready(collector):
            report = latest(self._store, job.id)
            report.stages["work"] = time.time() - job.dispatched
            with timed(report.stages, "decode"):
                stored = collector.decode(partial(self._store_product, key, job))
            if stored:
                report = replace(collector.describe(report), state="done", result=self._store.uri(key))
                if (standing := collector.standing()) != job.standing:
                    records.save(self._store, keys.standing(job.manifest.encoding.id), standing)
                return report
        return None

    def _is_ready(self, collector: Collector) -> bool:
        """Stays a little while where a better set of results, or an overdue share, is moments away."""
        hedged, leave_at = collector.job.manifest.encoding.code.hedged, time.time() + _LONGEST_WATCH
        while True:
            if hedged:
                self._learn_rounds(collector)
            self._collect(collector)
            step = collector.step(time.time())
            if step.ready:
                return True
            if hedged and self._hand_out(collector, step.orders):
                return False
            if not (hedged or step.decodable) or step.again_at > leave_at:
                return False
            time.sleep(min(_POLL, max(0.0, step.again_at - time.time())))

    def _learn_rounds(self, collector: Collector) -> None:
        tally = collector.tally
        while found := records.find(self._store, keys.round(collector.job.id, tally.rounds), Round):
            tally.sent(found.orders, found.sent)

    def _hand_out(self, collector: Collector, orders: list[Order]) -> bool:
        """Pass the next round to the state machine. True means that it will have this decoder count again."""
        job = collector.job.id
        if (waiting := find_waiting(self._store, job)) is None:
            return True
        key = keys.round(job, waiting.round + 1)
        if waiting.round + 1 == collector.tally.rounds:
            if not orders:
                return False
            self._store.create(key, records.pack(Round(orders, time.time())))
        if found := records.find(self._store, key, Round):
            resume(self._clients, waiting, fan_out(self._deployment, found.orders))
        return True

    def _collect(self, collector: Collector) -> None:
        folder, tally = keys.results(collector.job.id), collector.tally
        landed = self._store.files(folder, nested=True)
        new = [(i, round) for i, round in tally.unheard() if keys.answer("", i, round) in landed]
        with ThreadPoolExecutor(16) as pool:
            contents = pool.map(self._store.get, [keys.answer(folder, *order) for order in new])
            for (worker, round), content in zip(new, contents, strict=True):
                tally.offer(Reply(worker, content, round), None)

    def _store_product(self, key: str, job: Job, assembly: Assembly) -> bool:
        self._store.put(key, _npy(job, assembly))
        return True


def _npy(job: Job, assembly: Assembly) -> Iterator[Bytes]:
    """The product as a .npy file, of which only one stripe is in memory at a time."""
    shape, dtype = job.output
    header: dict[str, Any] = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, header)
    yield buffer.getvalue()
    for rows in assembly.rows():
        yield records.bytes_of(rows)
