"""The decoder's part of an execution: count the results, write the outcome once, and call back."""

import io
import logging
import secrets
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from msgspec.structs import replace

from kofn._types import Bytes
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.callback import end_execution
from kofn.backends.aws.clients import Clients
from kofn.errors import KofnError, StoreError
from kofn.pipeline.decode import Decoder
from kofn.pipeline.job import Job, Secrets
from kofn.pipeline.report import Report, conclude, latest, outcome, timed
from kofn.pipeline.work import failure
from kofn.storage import keys, records

_log = logging.getLogger(__name__)


class ExecutionDecoder:
    """Any number of these may act on one job at once, in any order, any number of times."""

    def __init__(self, clients: Clients, bucket: str) -> None:
        self._clients = clients
        self._store = Bucket(clients, bucket)
        self._secrets = Secrets(self._store)
        self._decoder: Decoder | None = None  # The last job's, so that each result is checked once.

    def register(self, job: str, token: str) -> None:
        """Store the waiting state's token, then count, so that no result falls between the two."""
        self._store.put(keys.run(job, "token"), [token.encode()])
        self.settle(job)

    def lose(self, job: str, worker: int, cause: str) -> None:
        """Answer for a worker that cannot. A result that it did store stands."""
        key = keys.owned(keys.results(job), worker)
        self._store.create(key, records.pack(failure(job, worker, cause)))

    def settle(self, job: str) -> None:
        """End the job if it can be ended, and tell the execution."""
        if report := outcome(self._store, job) or self._decide(job):
            end_execution(self._clients, self._store, report)

    def _decide(self, job_id: str) -> Report | None:
        if self._decoder and self._decoder.job.id == job_id:
            job: Job | None = self._decoder.job
        else:
            job, self._decoder = records.find(self._store, keys.run(job_id, "job"), Job), None
        if job is None:
            return None
        key = keys.run(job_id, f"y-{secrets.token_hex(4)}.npy")  # Racing decoders must not share one.
        try:
            decoder = self._decoder = self._decoder or Decoder(self._secrets, job)
            self._collect(decoder)
            if not decoder.ready:
                return None
            if pause := decoder.patience():
                time.sleep(pause)
                self._collect(decoder)
            report = latest(self._store, job_id)
            report.stages["work"] = time.time() - job.dispatched
            with timed(report.stages, "decode"):
                self._store.put(key, _npy(decoder))
            report = replace(decoder.describe(report), state="done", result=self._store.uri(key))
        except StoreError:
            raise
        except KofnError as error:
            report = latest(self._store, job_id)
            report = (self._decoder.describe(report) if self._decoder else report).ended_by(error)
        standing = conclude(self._store, report)
        if report.result not in (None, standing.result):
            self._store.delete(key)
        _log.info("the run is %s", standing.state, extra={"job": job_id})
        return standing

    def _collect(self, decoder: Decoder) -> None:
        folder = keys.results(decoder.job.id)
        landed = map(keys.owner, self._store.files(folder))
        new = [i for i in landed if i is not None and i not in decoder.heard]
        with ThreadPoolExecutor(16) as pool:
            answers = pool.map(self._store.get, [keys.owned(folder, i) for i in new])
            for worker, answer in zip(new, answers, strict=True):
                decoder.offer(worker, answer)


def _npy(decoder: Decoder) -> Iterator[Bytes]:
    """The product as a .npy file, of which only one stripe is in memory at a time."""
    shape, dtype = decoder.job.output
    header: dict[str, Any] = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, header)
    yield buffer.getvalue()
    for piece in decoder.product():
        yield piece.tobytes()
