"""The decoder's part of an execution: count the results, write the outcome once, and call back."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from threading import Event

from msgspec.structs import replace

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.callback import Waiting, call_back, end_execution, resume
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.request import first_step, parent_of
from kofn.backends.aws.service.histories import remember
from kofn.backends.aws.service.lease import Lease
from kofn.backends.aws.service.product_files import store_product
from kofn.backends.aws.service.result_count import Count, answer_for
from kofn.backends.aws.x_transfer import StoredX
from kofn.errors import KofnError, RunError, StoreError
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import Report, timed
from kofn.pipeline.model.run_records import announce, announcement, conclude, latest, outcome
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.product.views import DecoderViews
from kofn.storage import keys, records

_log = logging.getLogger(__name__)

_LONG_ENOUGH = 60  # Seconds. A wait of this length is not doubled again.


class ExecutionDecoder:
    """The steps of an execution that the decoder function runs.

    Any number of these may hear of one job at once, in any order. The one that holds the lease counts the
    results.
    """

    def __init__(self, clients: Clients, bucket: str, deployment: Deployment) -> None:
        self._deployment = deployment
        self._clients = clients
        self._store = Bucket(clients, bucket, stack=deployment.name)
        self._views = DecoderViews(self._store, clients.entropy)
        self._count: Count | None = None  # The last job's.
        self._ended: Report | None = None  # The last outcome that this sandbox has told of.

    def register(self, job: str, waiting: Waiting, seconds: float, unsent: Mapping[int, str]) -> None:
        """Store the waiting state's token, then count, so that no result falls between the two.

        Args:
            job: The run.
            waiting: The state, with its token.
            seconds: How long the token lasts.
            unsent: By worker, why its order of the last round could not be sent.
        """
        if self._ended and self._ended.id == job:  # On a slow bucket, a token expires before it is read back.
            call_back(self._clients, waiting, self._ended)
            return
        with self._asking_for_time(waiting, seconds):
            for worker, cause in unsent.items():
                self.lose(job, worker, waiting.round, f"its order could not be sent: {cause}")
            waiting.save(self._store, job)
            if (parent := parent_of(job)) and (cancelled := outcome(self._store, parent)):
                conclude(self._store, replace(cancelled, id=job))
            ended = outcome(self._store, job)
        if ended:  # Its decoder found no token, or died before the callback.
            self._end(ended)
        else:
            self._settle(job)

    def lose(self, job: str, worker: int, round: int, cause: str) -> None:
        answer_for(self._store, job, worker, round, cause)

    def notice(self, job: str) -> None:
        """A result has landed, or a worker has crashed."""
        if outcome(self._store, job) is None:
            self._settle(job)

    @contextmanager
    def _asking_for_time(self, waiting: Waiting, seconds: float) -> Iterator[None]:
        """Have the state wait twice as long from now on, if the ``with`` block takes half of its wait.

        Tokens reach the lease's holder through the bucket. On a slow one, each would expire on the way.
        """
        over = Event()

        def ask() -> None:
            # An outage is not slowness. The waits that it spoils are simply made again.
            if not (self._clients.clock.wait(over, seconds / 2) or self._clients.network.outage):
                with suppress(KofnError):
                    resume(self._clients, waiting, {"recount": 2 * seconds})

        if seconds < _LONG_ENOUGH:
            self._clients.clock.start(ask, "kofn-recount")
        try:
            yield
        finally:
            over.set()

    def _settle(self, job: str) -> None:
        """End the job if it can be ended, and tell the execution."""
        lease = Lease(self._clients, self._store, job)
        while lease.take():
            with lease.renewed():
                is_hopeless = lease.holders_keep_dying(self._deployment.decoder_seconds)
                report = self._give_up(job) if is_hopeless else self._decide(job)
            if report:  # The lease stays, to turn away those who have just found no outcome.
                self._end(report)
                return
            lease.give_up()
            if not (self._count and self._count.has_news()):
                return

    def _end(self, report: Report) -> None:
        end_execution(self._clients, self._store, report)
        self._ended = report

    def _give_up(self, job: str) -> Report:
        error = RunError("the decoder keeps dying: see its log, and raise decoderMb or decoderSeconds")
        report = latest(self._store, job).worked_until(self._store.time())
        return conclude(self._store, report.ended_by(error))

    def _decide(self, job: str) -> Report | None:
        if self._count is None or self._count.collector.job.id != job:
            self._count = self._open(job)
        if (count := self._count) is None:
            return None
        # A lease may expire under a holder that lives, so each attempt has a name of its own.
        suffix = "npz" if count.collector.job.columns else "npy"
        key = keys.run(job, f"y-{self._clients.entropy.token(4)}.{suffix}")
        try:
            report = self._decode(count, key)
            if report is None:
                self._announce(count.collector)
                return None
        except StoreError:
            self._count = None  # It may have stopped halfway through a reply.
            raise
        except KofnError as error:
            begun = latest(self._store, job)
            report = replace(count.collector.describe(begun), product=begun.product)
            report = report.worked_until(self._store.time()).ended_by(error)
        settled = conclude(self._store, report)
        if report.result not in (None, settled.result):
            self._store.delete(key)
        _log.info("the run is %s", settled.state, extra={"job": job})
        return settled

    def _open(self, job_id: str) -> Count | None:
        job = records.find(self._store, keys.run(job_id, "job"), Job)
        if job is None:
            return None
        view = self._views.view(job.manifest, job.product)
        collector = Collector(
            view, job, lambda: StoredX(self._store, job_id, job.spec)([(0, job.spec.shape[0])])
        )
        return Count(self._clients, self._store, self._deployment, collector)

    def _decode(self, count: Count, key: str) -> Report | None:
        """Store y at ``key``, unless more must be heard first."""
        collector, job = count.collector, count.collector.job
        while count.is_ready():
            report = announcement(self._store, job.id).worked_until(self._store.time())
            is_second = report.product == Product.GRAM and job.product is not Product.GRAM
            with timed(report.stages, "decode", self._clients.clock):
                stored = collector.decode(partial(store_product, self._store, key, job, conjugate=is_second))
            if stored:
                report = replace(collector.describe(report), state="done", result=self._store.uri(key))
                remember(self._store, job, collector.history())
                return self._with_first_step(report) if is_second else report
        return None

    def _with_first_step(self, report: Report) -> Report:
        first = latest(self._store, first_step(report.id))
        stages = {stage: seconds + first.stages.get(stage, 0.0) for stage, seconds in report.stages.items()}
        return replace(report.after(first), stages=stages)

    def _announce(self, collector: Collector) -> None:
        """For ``kofn status``, and for a caller who shows progress."""
        before = announcement(self._store, collector.job.id)
        if (report := replace(collector.describe(before, ended=False), product=before.product)) != before:
            announce(self._store, report)
