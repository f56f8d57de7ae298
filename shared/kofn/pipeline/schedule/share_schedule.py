"""The schedule of a hedged job, which joins the rules for hedging, for sparse products and for balancing."""

from collections.abc import Collection, Sequence

from msgspec.structs import replace

from kofn.coding.ranges import Range
from kofn.pipeline.decode.decoder import Doubt
from kofn.pipeline.model.history import Slowest, WorkerHistory
from kofn.pipeline.model.placement import Placement
from kofn.pipeline.schedule.balancing import rebalanced
from kofn.pipeline.schedule.hedging import hedge
from kofn.pipeline.schedule.scheduler import Asked, Next, Schedule, workers_in
from kofn.pipeline.schedule.terms import PieceTerms


class ShareSchedule(Schedule):
    """Asks each worker for its share, and others for the pieces of a worker that is overdue.

    Args:
        placed: The pieces, and whose they are.
        stragglers: How many workers may be lost, s.
        history: What is known of the workers.
        terms: For a sparse B, how its terms are spread over the pieces.
    """

    has_rounds = True

    def __init__(
        self, placed: Placement, stragglers: int, history: WorkerHistory, terms: PieceTerms | None
    ) -> None:
        self._placed, self._stragglers, self._history, self._terms = placed, stragglers, history, terms

    def whom_to_ask(self, asked: Collection[Asked], doubts: Sequence[Doubt], now: float) -> Next:
        return hedge(self._placed, self._stragglers, asked, doubts, self._history, now)

    def learned(self, own: Collection[Asked], now: float) -> WorkerHistory:
        before, used, wrong = self._history, workers_in(own, "answered"), workers_in(own, "wrong")
        absent = ({order.worker for order in own if order.took is None} | before.reserves) - used - wrong
        warm = (before.warm - workers_in(own, "dead") - before.asleep) | used
        history = replace(before.after(used, wrong, absent), warm=warm)
        if self._terms:  # The times of a sparse product say more about B than about the workers.
            return history
        first = [order for order in own if order.round == 0]
        times = [(order.took, order.took - order.busy) for order in first if order.took is not None]
        slowest = Slowest(*map(max, zip((0.0, 0.0), *times, strict=True)))
        return rebalanced(history.remembering(slowest), self._placed, first, now)

    def share(self, worker: int) -> Range:
        return self._placed.cuts[worker], self._placed.cuts[worker + 1]

    def size(self, pieces: Sequence[int]) -> float:
        return sum(map(self._placed.sizes.__getitem__, pieces))

    def covered(self, order: Asked) -> list[int] | None:
        if not order.pieces or (order.own and order.pieces[-1] in self._placed.share(order.worker)):
            return None
        return sorted(set(map(self._placed.owner, order.pieces)) - {order.worker})

    def terms(self, order: Asked) -> float | None:
        return self._terms.of(order.pieces) if self._terms else None

    def count_terms(self, order: Asked, own: int, covered: int) -> None:
        assert self._terms is not None
        share = self._placed.share(order.worker) if order.own else ()
        self._terms.report([piece for piece in order.pieces if piece in share], own)
        self._terms.report([piece for piece in order.pieces if piece not in share], covered)
        self._placed = self._terms.placement()
