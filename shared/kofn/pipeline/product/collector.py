"""One job, from its first orders to y. The caller's loop and the decoder on AWS both drive this."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.coding.ranges import Range, total_length
from kofn.errors import FULL_DISK, DeadlineExceeded, KofnError, StoreError, TooManyFailures, named
from kofn.pipeline.decode.answers import WrongResult
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.encode.caveats import Hiding
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import repair_advice, require_stored
from kofn.pipeline.model.messages import Adder, Order, Reply
from kofn.pipeline.model.report import Report
from kofn.pipeline.product.tally import Notify, Tally
from kofn.pipeline.schedule.scheduler import Next
from kofn.pipeline.schemes.choice import stored_scheme

T = TypeVar("T")

POOR_CONDITION = 1e5
"""Above this, one more result is worth a short wait."""

_LEAST_STALL = 0.5  # Seconds.
_LOCALISED_A_SECOND = 1e6  # Nonzeros. A fault localisation from a bucket is several times as fast.


class Step(NamedTuple):
    """What the driver of a ``Collector`` is to do now."""

    orders: list[Order]
    again_at: float
    """When to take the next step, if nothing is heard before."""
    decodable: bool = False
    ready: bool = False
    """Whether to decode now. A poorly conditioned set is decodable, but waits a little for a better one."""


class Collector:
    """The state of one product: it says which orders to send, checks the replies, and decodes y.

    It sends nothing itself. A driver calls ``step``, sends the orders and tells ``sent``, passes replies to
    ``offer``, and calls ``decode`` once a step is ready.

    Args:
        view: The stripes that serve the product, with the decoder's secrets.
        job: The product, as ``prepare`` set it up.
        x: Gives x as the workers got it, of shape ``job.spec.shape``. Only fault localisation calls it.
        notify: Is told when a worker has answered, or is found dead or wrong.
    """

    def __init__(
        self, view: DecoderView, job: Job, x: Callable[[], Array], notify: Notify = lambda worker, state: None
    ) -> None:
        self.job = job
        self._view, self._scheme = view, stored_scheme(job.manifest)
        self.schedule = self._scheme.schedule(view, job)
        self.tally = Tally(view, job, self.schedule, notify)
        """Others may read it. Only the collector writes to it."""
        self._judge, self._decoder = self._scheme.judge_and_decoder(view, job, x)
        self._assembly: Assembly | None = None
        self._y: Array | None = None  # Where results have landed.
        self._now = job.dispatched  # The time of the last step.
        self._patient_until: float | None = None

    def start(self) -> list[Order]:
        """Give the first round of orders, and record it as sent at the job's dispatch."""
        orders = self.step(self.job.dispatched).orders
        self.sent(orders, self.job.dispatched)
        return orders

    def sent(self, orders: list[Order], when: float) -> None:
        """Record the orders of the last step as sent at ``when``, so that replies to them are accepted."""
        self.tally.sent(orders, when)

    def offer(self, reply: Reply, now: float, *, is_fresh: bool = True) -> None:
        """Take a worker's reply. One that is malformed marks the worker as wrong.

        Args:
            reply: What came back for an order.
            now: The time, on the clock of ``job.dispatched``.
            is_fresh: Whether it has only just come. One that lay in the store may have come earlier.
        """
        self.tally.offer(reply, now, is_fresh=is_fresh)

    def step(self, now: float) -> Step:
        """Check the answers so far, and decide whether to decode, to send more orders or to wait.

        Args:
            now: The time, on the clock of ``job.dispatched``.

        Returns:
            The step. Those of its orders that are sent must be passed to ``sent``.

        Raises:
            TooManyFailures: The workers that are left cannot give the product.
            DamagedRecord: A piece of a hedged matrix is damaged, so that no worker can multiply it.
            NotFound: Such a piece is missing, or the whole matrix has been removed.
            StoreError: The disk has no room for the workers' results.
            DeadlineExceeded: The job's deadline has passed.
        """
        view, tally, job, self._now = self._view, self.tally, self.job, now
        while wrong := self._judge.review(tally.answers):
            for worker in wrong:
                tally.reject(worker, "its result failed the check")
        sound = [answer for answer in tally.answers if answer.sound]
        if tally.asked and self._judge.suffice(sound):
            return self._ready_or_patient(self._decoder.condition(sound), now)
        asking = self.schedule.whom_to_ask(tally.asked.values(), self._judge.doubts, now)
        again_at = min(job.deadline, asking.again_at)
        if self._judge.can_localise and tally.answers and not asking.asks:
            again_at = min(again_at, localise_at := self._when_to_localise(asking))
            if now >= localise_at:
                self._judge.localise_faults()
                return self.step(now)
        if tally.store_errors and view.is_shared:
            # All workers read the same pieces. One alone might lie about them.
            error = max(tally.store_errors, key=tally.store_errors.count)
            if asking.hopeless or tally.store_errors.count(error) > 1:
                require_stored(view.store, job.manifest.encoding.root)
                raise named(error[0], f"{error[1]}; {self._repair_advice()}")
        if asking.hopeless:
            if tally.store_errors:
                require_stored(view.store, job.manifest.encoding.root)
            raise self._hopeless(asking)
        if now > job.deadline and tally.asked:
            raise self._too_late()
        return Step([self._order(worker, copies) for worker, copies in asking.asks.items()], again_at)

    def _order(self, worker: int, copies: tuple[Range, ...]) -> Order:
        round = self.tally.rounds
        share = (0, 0) if round and copies else self.schedule.share(worker)
        return self.job.order(worker, round, share, copies, self._now)

    def landing(self, order: Order) -> list[Array]:
        """Give the rows of y, for each stripe, into which the result of ``order`` can be copied directly."""
        if self.job.spec.tiled or not (places := self._view.landing(order)):
            return []
        if self._y is None:
            shape, dtype = self.job.output
            self._y = np.empty((shape[0], len(self.job.exponents)), dtype)
        return [self._y[rows] for rows in places]

    def decode(self, take: Callable[[Assembly], T], adder: Adder | None = None) -> T | None:
        """Decode y from the sound answers, once a step is ready.

        Args:
            take: Reads y from the assembly, whole or a stripe at a time.
            adder: Has workers add up their sums, where the job shares those.

        Returns:
            What ``take`` returns. None means that a worker changed its stored result after the check, and
            more steps are due.
        """
        sound = [answer for answer in self.tally.answers if answer.sound]
        kind = self._scheme.assembly(self.job)
        self._assembly = kind(self._view, self.job, self._decoder, self._judge, sound, self._y)
        self._assembly.adder = adder
        try:
            return take(self._assembly)
        except WrongResult as wrong:
            self.tally.reject(wrong.worker, str(wrong))
            return None
        finally:
            self._assembly.adder = None  # It may refer to this collector, which would keep x and y alive.

    def describe(self, report: Report, *, ended: bool = True) -> Report:
        """Fill in a report with all that is known so far.

        Args:
            report: The run's report as it began.
            ended: False while the run goes on.
        """
        view, job, assignments = self._view, self.job, self.tally.assignments.values()
        ordered = sum(total_length(job.spec.needed(assignment.needs)) for assignment in assignments)
        if (hiding := Hiding.of(job.manifest)) and str(hiding) not in report.notes:
            report = replace(report, notes=[*report.notes, str(hiding)])
        report = replace(
            report,
            shape=job.manifest.shape,
            nnz=job.manifest.nnz,
            drill=job.injected,
            dispatched=job.dispatched,
            deadline=job.deadline,
            product=job.product.value,
            sparse=job.columns is not None,
            scheme=view.code.scheme,
            threshold=view.code.threshold,
            pattern=view.pattern,
            workers=self.tally.reports(ended=ended),
            booting=[] if ended else self.tally.booting(),
            covers=self.tally.covers(),
            work=self.tally.work,
            moved=ordered * job.spec.row_bytes + self.tally.received,
        )
        return self.describe_y(report)

    def describe_y(self, report: Report) -> Report:
        """Fill in only how far y can be trusted, once it has been decoded."""
        if self._assembly is None:
            return report
        report = self._assembly.describe(report)
        got_round = [
            f"{cause}. The product did without it, and is sound; {self._repair_advice()}"
            for cause in sorted({cause for _, cause in self.tally.store_errors})
        ]
        if self._judge.damage:
            got_round.append(f"{self._judge.damage}. The product did without it, under a looser check")
        return replace(report, warnings=report.warnings + got_round) if got_round else report

    def history(self) -> WorkerHistory:
        """Give what the next product should know of the workers, once this one has succeeded."""
        return self.schedule.learned([asked for asked in self.tally.asked.values() if asked.own], self._now)

    def _when_to_localise(self, asking: Next) -> float:
        """Give the time at which to localise faults: so many answers may be wrong that waiting is useless."""
        tally, job = self.tally, self.job
        if asking.hopeless or not tally.waiting:
            return -math.inf
        # Most likely nobody lies, so the fault localisation must be cheap beside the wait.
        waited = tally.last_heard - job.dispatched
        stall = max(_LEAST_STALL, 2 * waited, job.manifest.nnz / _LOCALISED_A_SECOND)
        return min(tally.last_heard + stall, job.deadline)

    def _ready_or_patient(self, condition: float, now: float) -> Step:
        if condition <= POOR_CONDITION or not self.tally.waiting:
            return Step([], now, decodable=True, ready=True)
        if self._patient_until is None:
            self._patient_until = now + min(max((now - self.job.dispatched) / 2, 0.05), 2.0)
        return Step([], self._patient_until, decodable=True, ready=now >= self._patient_until)

    def _repair_advice(self) -> str:
        return repair_advice(self._view.store, self.job.manifest.encoding.root)

    def _hopeless(self, asking: Next) -> KofnError:
        code, lost = self._view.code, sorted(self.tally.lost.items())
        for _, cause in lost:
            if cause.endswith(FULL_DISK):
                return StoreError(f"the disk is full, so the workers could not store their results: {cause}")
        causes = "; ".join(f"worker {worker}: {cause}" for worker, cause in lost)
        damage = f"The stored matrix is damaged: {self._repair_advice()}" if self.tally.store_errors else ""
        if asking.cause:
            advice = damage or "Run again, or encode with more workers"
            return TooManyFailures(f"{asking.cause} ({causes or 'the results fail their check'}). {advice}")
        if self._judge.doubts:
            return TooManyFailures(
                "the results fail their check, and no worker is left that could show which of them is wrong"
                f"{f' ({causes})' if causes else ''}. Run again, or use more workers"
            )
        if self._view.is_shared:
            return TooManyFailures(f"all {code.workers} workers failed ({causes}). Run again")
        is_singular = len(lost) <= code.stragglers
        fix = damage or f"Run again, or encode with {'another code' if is_singular else 'more stragglers'}"
        if is_singular:
            return TooManyFailures(
                f"the code cannot decode the loss of workers {[worker for worker, _ in lost]}, as the other "
                f"rows of its generator lack full rank ({causes}). {fix}"
            )
        return TooManyFailures(
            f"{len(lost)} of {code.workers} workers failed, and the code tolerates "
            f"{code.stragglers} ({causes}). {fix}"
        )

    def _too_late(self) -> DeadlineExceeded:
        came = self._judge.what_came(self.tally.answers)
        booting = f", and {self.tally.booting()} had to boot first" if self.tally.booting() else ""
        silent, kinds = self.tally.silent(), self.job.history.kinds
        fix = "Raise the timeout, or encode with more stragglers"
        if outside := [worker for worker in silent if kinds and kinds[worker] == "outside"]:
            check = f"Workers {outside} are outside ones: see that `kofn work` is running on their machines"
            fix = f"{check}. If it is, {fix.lower()}"
        return DeadlineExceeded(
            f"{came} within {self.job.deadline - self.job.dispatched:.3g} s; workers {silent} "
            f"did not answer{booting}. {fix}"
        )
