"""The schedule of a hedged job, which goes by the nonzeros of each piece or, for a sparse B, by its terms."""

from collections.abc import Collection, Sequence

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.coding.ranges import Range
from kofn.pipeline.decode.decoder import Doubt
from kofn.pipeline.model.history import Slowest, WorkerHistory
from kofn.pipeline.model.placement import Placement
from kofn.pipeline.schedule.balancing import rebalanced
from kofn.pipeline.schedule.hedging import hedge
from kofn.pipeline.schedule.scheduler import Asked, Next, Schedule, workers_in

# What a worker spends on each column panel even if it meets no term, in the time of so many terms.
_TERMS_A_NONZERO, _TERMS_A_TILE = 0.25, 1e5


class PieceTerms:
    """The estimated terms in each piece, for one sparse B. A term is one scalar multiplication.

    B may meet only a few shares, whose workers then need far longer than the others without being late. The
    caller knows the total beforehand, and each worker reports its own terms, so what is left of the total
    must lie with the pieces that have not come.

    Args:
        placed: The pieces, sized by their nonzeros.
        total: The terms of the whole product.
        share_nnz: The nonzeros in an even share.
        panels: The column panels of B.
    """

    def __init__(self, placed: Placement, total: float, share_nnz: float, panels: int) -> None:
        self._placed, self._total = placed, total
        self._by_nonzeros = np.array(placed.sizes)
        self._overhead = panels * (_TERMS_A_NONZERO * share_nnz + _TERMS_A_TILE)
        self._is_reported = np.zeros(len(placed.sizes), bool)
        self._terms = np.zeros(len(placed.sizes))
        self._spread(~self._is_reported, total)

    def of(self, pieces: Sequence[int]) -> float:
        return float(self._terms[list(pieces)].sum())

    def report(self, pieces: Sequence[int], terms: float) -> None:
        """Take a worker's word for the terms in some pieces, where nobody has reported on them before."""
        named = np.isin(np.arange(len(self._terms)), pieces)
        self._spread(named & ~self._is_reported, terms - self._terms[named & self._is_reported].sum())
        self._is_reported |= named
        self._spread(~self._is_reported, self._total - self._terms[self._is_reported].sum())

    def placement(self) -> Placement:
        """Give the shares with their pieces sized by their time. The median share has the size 1."""
        sizes = self._by_nonzeros + self._terms / self._overhead
        shares = np.diff(np.concatenate([[0], np.cumsum(sizes)])[list(self._placed.cuts)])
        if not shares.any():  # The matrix has no columns.
            return self._placed
        return self._placed._replace(sizes=(sizes / np.median(shares[shares > 0])).tolist())

    def _spread(self, chosen: Array, terms: float) -> None:
        if (whole := self._by_nonzeros[chosen].sum()) > 0:
            self._terms[chosen] = max(0.0, terms) * self._by_nonzeros[chosen] / whole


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

    def size(self, worker: int, pieces: Sequence[int]) -> float:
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
