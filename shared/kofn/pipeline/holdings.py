"""What workers hold, and so what an order amounts to: a coded block, or a share and copies of pieces."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from kofn._types import Array
from kofn.coding import shares
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.plain import Plain
from kofn.pipeline.code import Code, arithmetic_of
from kofn.pipeline.manifest import Stripe
from kofn.pipeline.messages import Order


class Portion(NamedTuple):
    """All that one order names."""

    tasks: list[int]
    """Rows of the generator or, in the hedged scheme, pieces."""
    nnz: int
    needs: list[shares.Range]
    """The ranges of x that it multiplies."""
    heights: list[int]
    """The rows of its result, in each stripe."""
    probe: Callable[[int, Array], Array]
    """Reduces the result of the stripe with this number to a row for each task."""
    size: float = 1.0
    """Its work, where a share is about 1."""
    rows: Sequence[list[slice]] = ()
    """In the hedged scheme, where its result belongs in each stripe."""


class Holdings(Protocol):
    """Of one side of a matrix."""

    arithmetic: Arithmetic
    rows: int
    """Of all the results of a first round together."""
    sizes: list[float]
    """The work in each piece, where a share is about 1. Only a piece with no columns has 0."""
    wanted: frozenset[int]
    """The pieces that have columns."""

    def portion(self, order: Order) -> Portion: ...


def holdings_of(code: Code, stripes: list[Stripe], probes: Callable[[], list[Array]]) -> Holdings:
    """``probes`` gives one for each stripe."""
    return Shares(code, stripes, probes) if code.hedged else CodedBlocks(code, stripes, probes)


class CodedBlocks:
    def __init__(self, code: Code, stripes: list[Stripe], probes: Callable[[], list[Array]]) -> None:
        self.arithmetic = arithmetic_of(code)
        self.rows = len(code.generator) * sum(stripe.height for stripe in stripes)
        self.sizes: list[float] = []
        self.wanted = frozenset[int]()
        self._probes = probes
        needs = shares.merged([stripe.inputs for stripe in stripes])
        heights = [code.tasks * stripe.height for stripe in stripes]
        self._portions = [
            Portion(list(range(i * code.tasks, (i + 1) * code.tasks)), sum(nnz), needs, heights, self._probe)
            for i, nnz in enumerate(zip(*(stripe.block_nnz for stripe in stripes), strict=True))
        ]

    def portion(self, order: Order) -> Portion:
        return self._portions[order.worker]

    def _probe(self, number: int, values: Array) -> Array:
        probe = self._probes()[number]
        return self.arithmetic.inner(probe, values.reshape(-1, len(probe), values.shape[1]))


class Shares:
    def __init__(self, code: Code, stripes: list[Stripe], probes: Callable[[], list[Array]]) -> None:
        self._pieces = [stripe.pieces for stripe in stripes if stripe.pieces]
        least, greatest = zip(*(pieces.exponents for pieces in self._pieces), strict=True)
        self.arithmetic = arithmetic_of(code) if code.exact else Plain(min(least), max(greatest))
        self.rows = sum(stripe.height for stripe in stripes)
        self._placed = shares.placement(code.workers, code.stragglers)
        self._starts = [stripe.inputs[0] for stripe in stripes]
        self._probes = probes
        self._nnz = np.sum([pieces.nnz for pieces in self._pieces], axis=0)
        work = self._nnz + np.sum([np.diff(pieces.cuts) for pieces in self._pieces], axis=0)
        self.sizes: list[float] = (work * code.workers / max(1, work.sum())).tolist()
        self.wanted = frozenset(np.flatnonzero(work).tolist())
        self._portion = lru_cache(2 * code.workers)(self._new_portion)

    def portion(self, order: Order) -> Portion:
        return self._portion(order.worker if order.round == 0 else None, order.copies)

    @cached_property
    def _needs(self) -> Array:
        moved = zip(self._pieces, self._starts, strict=True)
        return np.concatenate([pieces.needs + np.array([0, start, start]) for pieces, start in moved])

    def _new_portion(self, owner: int | None, copies: tuple[int, ...]) -> Portion:
        tasks = [*(() if owner is None else self._placed.share(owner)), *copies]
        spans = self._needs[np.isin(self._needs[:, 0], tasks), 1:].tolist()
        counts = [np.diff(pieces.cuts)[tasks] for pieces in self._pieces]
        rows = [_row_spans(pieces.cuts.tolist(), tasks) for pieces in self._pieces]

        @cache
        def summing(number: int) -> Callable[[Array], Array]:
            parts = [self._probes()[number][span] for span in rows[number]]
            weights = parts[0] if len(parts) == 1 else np.concatenate(parts)
            return self.arithmetic.segments(weights, np.concatenate([[0], np.cumsum(counts[number])]))

        def probe(number: int, values: Array) -> Array:
            return summing(number)(values)

        needs = shares.merged([(start, stop) for start, stop in spans])
        heights, size = [int(own.sum()) for own in counts], sum(self.sizes[piece] for piece in tasks)
        return Portion(tasks, int(self._nnz[tasks].sum()), needs, heights, probe, size, rows)


def _row_spans(cuts: list[int], pieces: list[int]) -> list[slice]:
    """The rows of a stripe that these pieces hold, with neighbours joined."""
    breaks = [i for i in range(1, len(pieces)) if pieces[i] != pieces[i - 1] + 1]
    return [slice(cuts[pieces[a]], cuts[pieces[b - 1] + 1]) for a, b in pairwise([0, *breaks, len(pieces)])]
