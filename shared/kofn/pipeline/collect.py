"""One job, from its first orders to y. The caller's loop and the decoder on AWS both drive this."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.coding import shares
from kofn.errors import DeadlineExceeded, TooManyFailures
from kofn.pipeline.answers import Answer, WrongResult
from kofn.pipeline.assemble import Assembly
from kofn.pipeline.check import Checker
from kofn.pipeline.decode import Decoder
from kofn.pipeline.job import Job
from kofn.pipeline.messages import Order
from kofn.pipeline.report import Report
from kofn.pipeline.schedule import Next, whom_to_ask
from kofn.pipeline.side import Side
from kofn.pipeline.solve import Solver
from kofn.pipeline.sparse_assemble import SparseAssembly
from kofn.pipeline.standing import Slowest, Standing
from kofn.pipeline.stitch import Stitcher
from kofn.pipeline.tally import Notify, Tally

T = TypeVar("T")

POOR_CONDITION = 1e5
"""Above this, one more result is worth a short wait."""

_LEAST_STALL = 0.5  # Seconds.
_AUDITED_A_SECOND = 1e6  # Nonzeros. An audit from a bucket is several times as fast.


class Step(NamedTuple):
    """What to do now."""

    orders: list[Order]
    again_at: float
    """When to take the next step, if nothing is heard before."""
    decodable: bool = False
    ready: bool = False
    """Whether to decode now. A poorly conditioned set is decodable, but waits a little for a better one."""


class Collector:
    """``x`` gives the vectors that the workers got. Only an audit needs them."""

    def __init__(
        self, side: Side, job: Job, x: Callable[[], Array], notify: Notify = lambda worker, state: None
    ) -> None:
        self.job = job
        self.tally = Tally(side, job, notify)
        self._side = side
        self._decoder: Decoder = Stitcher(side, job) if side.code.hedged else Solver(side, job)
        self._checker = Checker(side, job, self.tally, self._decoder, lambda: job.checked_x(x()))
        self._assembly: Assembly | None = None
        self._y: Array | None = None  # Where results have landed.
        self._patient_until: float | None = None

    def step(self, now: float) -> Step:
        """Take stock. Raises as soon as there can be no product. Tell the tally of orders that are sent."""
        tally, job = self.tally, self.job
        self._checker.review()
        sound = [answer for answer in tally.answers if answer.sound]
        if tally.asked and self._checker.targets is not None and self._decoder.enough(sound):
            return self._ready_or_patient(self._decoder.condition(sound), now)
        standing = job.standing
        if standing.liars and self._checker.targets is not None:  # Every answer is now judged as it comes.
            standing = replace(standing, liars=frozenset())
        asking = whom_to_ask(self._side.code, self._side.holdings.sizes, tally.asked.values(), standing, now)
        again_at = min(job.deadline, asking.again_at)
        if len(sound) < len(tally.answers) and not asking.asks:
            again_at = min(again_at, audit_at := self._when_to_audit(asking))
            if now >= audit_at:
                self._checker.audit()
                return self.step(now)
        if asking.hopeless:
            raise self._too_many_failures()
        if now > job.deadline and tally.asked:
            raise self._too_late(sound)
        return Step([job.order(i, tally.rounds, copies) for i, copies in asking.asks.items()], again_at)

    def landing(self, order: Order) -> list[Array]:
        """The rows of y that are the result of ``order`` as it is, for each stripe. That saves a copy.

        Only a share by itself has such rows. No two overlap, so nobody can write over a checked result.
        """
        side = self._side
        if order.copies or not side.code.hedged or side.code.exact or side.overlaps or self.job.brief.spill:
            return []
        if self._y is None:
            shape, dtype = self.job.output
            self._y = np.empty((shape[0], len(self.job.exponents)), dtype)
        spans = side.holdings.portion(order).rows
        return [self._y[s.outputs[0] :][span] for s, (span,) in zip(side.stripes, spans, strict=True)]

    def decode(self, take: Callable[[Assembly], T]) -> T | None:
        """Once ready, let ``take`` read y. None means that a worker has cheated, and more steps are due."""
        sound = [answer for answer in self.tally.answers if answer.sound]
        kind = SparseAssembly if self.job.columns else Assembly
        self._assembly = kind(self._side, self.job, self._decoder, self._checker, sound, self._y)
        try:
            return take(self._assembly)
        except WrongResult as wrong:
            self.tally.reject(wrong.worker, str(wrong))
            return None

    def describe(self, report: Report, *, ended: bool = True) -> Report:
        """``report`` with all that is known so far."""
        side, job, portions = self._side, self.job, self.tally.portions.values()
        ordered = sum(shares.length(job.brief.needed(portion.needs)) for portion in portions)
        report = replace(
            report,
            shape=job.manifest.shape,
            nnz=job.manifest.nnz,
            drill=job.drill,
            dispatched=job.dispatched,
            deadline=job.deadline,
            product=job.product,
            sparse=job.columns is not None,
            scheme=side.code.scheme,
            threshold=side.code.threshold,
            pattern=side.pattern,
            workers=self.tally.reports(ended=ended),
            booting=[] if ended else self.tally.booting(),
            covers=self.tally.covers(),
            work=sum(portion.nnz for portion in portions) / max(1, job.manifest.nnz),
            moved=ordered * job.brief.row_bytes + self.tally.received,
        )
        return self._assembly.describe(report) if self._assembly else report

    def standing(self) -> Standing:
        """What the next product should know, once this one has ended well."""
        before, own = self.job.standing, [asked for asked in self.tally.asked.values() if asked.own]
        used = {asked.worker for asked in own if asked.state == "answered"}
        wrong = {asked.worker for asked in own if asked.state == "wrong"}
        if not self._side.code.hedged:  # Then being late matters only for who is held in reserve.
            return before.after(
                used, wrong, {i for i, kind in enumerate(before.kinds) if kind == "ec2"} - used
            )
        absent = ({asked.worker for asked in own if asked.took is None} | before.reserves) - used - wrong
        first = [asked for asked in own if asked.round == 0]
        times = [(asked.took, asked.took - asked.busy) for asked in first if asked.took is not None]
        slowest = Slowest(*map(max, zip((0.0, 0.0), *times, strict=True)))
        return before.after(used, wrong, absent).remembering(slowest)

    def _when_to_audit(self, asking: Next) -> float:
        """Unchecked results may hide so many liars that waiting is useless."""
        tally, job = self.tally, self.job
        all_overdue = self._side.code.hedged and asking.again_at == math.inf
        if asking.hopeless or not tally.waiting or (all_overdue and self._checker.has_failed):
            return -math.inf
        # Most likely nobody lies, so the audit must be cheap beside the wait.
        stall = max(
            _LEAST_STALL, 2 * (tally.last_heard - job.dispatched), job.manifest.nnz / _AUDITED_A_SECOND
        )
        return min(tally.last_heard + stall, job.deadline)

    def _ready_or_patient(self, condition: float, now: float) -> Step:
        if condition <= POOR_CONDITION or not self.tally.waiting:
            return Step([], now, decodable=True, ready=True)
        if self._patient_until is None:
            self._patient_until = now + min(max((now - self.job.dispatched) / 2, 0.05), 2.0)
        return Step([], self._patient_until, decodable=True, ready=now >= self._patient_until)

    def _too_many_failures(self) -> TooManyFailures:
        code, lost = self._side.code, sorted(self.tally.lost.items())
        causes = "; ".join(f"worker {worker}: {cause}" for worker, cause in lost)
        return TooManyFailures(
            f"{len(lost)} of {code.workers} workers failed, and the code tolerates "
            f"{code.stragglers} ({causes}). Run again, or encode with more stragglers"
        )

    def _too_late(self, sound: list[Answer]) -> DeadlineExceeded:
        came = f"{len(sound)} of the {self._side.code.threshold} results needed came"
        if wanted := self._side.holdings.wanted:
            have = wanted.intersection(piece for answer in sound for piece in answer.portion.tasks)
            came = f"{len(have)} of the {len(wanted)} pieces came"
        booting = f", and {self.tally.booting()} had to boot first" if self.tally.booting() else ""
        return DeadlineExceeded(
            f"{came} within {self.job.deadline - self.job.dispatched:.3g} s; workers {self.tally.silent()} "
            f"did not answer{booting}. Raise the timeout, or encode with more stragglers"
        )
