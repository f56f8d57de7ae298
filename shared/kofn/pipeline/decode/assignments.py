"""What workers hold, and so what an order amounts to: a coded block, or a share and copies of pieces."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from kofn._types import Array
from kofn.coding import shares
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.floating import Plain
from kofn.pipeline.model.code import Code, arithmetic_of
from kofn.pipeline.model.manifest import Stripe
from kofn.pipeline.model.messages import Order


class Assignment(NamedTuple):
    """All that one order names."""

    tasks: list[int]
    """Rows of the generator or, in the hedged scheme, pieces."""
    nnz: int
    needs: list[shares.Range]
    """The ranges of x that it multiplies."""
    heights: list[int]
    """The rows of its result, in each stripe."""
    project: Callable[[int, Array, Array], Array]
    """Given a stripe's number, its Freivalds vector and its result, reduces that to a row for each task."""
    size: float = 1.0
    """Its work, where a share is about 1."""
    rows: Sequence[list[slice]] = ()
    """In the hedged scheme, where its result belongs in each stripe."""


class Assignments(Protocol):
    """What each order amounts to, for the stripes of one product."""

    arithmetic: Arithmetic
    rows: int
    """Of all the results of a first round together."""
    sizes: list[float]
    """The work in each piece, where a share is about 1. Only a piece with no columns has 0."""
    wanted: frozenset[int]
    """The pieces that have columns."""

    def assignment(self, order: Order) -> Assignment: ...


class CodedBlocks:
    """The ``Assignments`` of the paper's schemes, where an order names a worker's coded block."""

    def __init__(self, code: Code, stripes: list[Stripe]) -> None:
        self.arithmetic = arithmetic_of(code)
        self.rows = len(code.generator) * sum(stripe.height for stripe in stripes)
        self.sizes: list[float] = []
        self.wanted = frozenset[int]()
        needs = shares.merged([stripe.inputs for stripe in stripes])
        heights = [code.tasks * stripe.height for stripe in stripes]
        self._assignments = [
            Assignment(
                list(range(i * code.tasks, (i + 1) * code.tasks)), sum(nnz), needs, heights, self._project
            )
            for i, nnz in enumerate(zip(*(stripe.block_nnz for stripe in stripes), strict=True))
        ]

    def assignment(self, order: Order) -> Assignment:
        return self._assignments[order.worker]

    def _project(self, number: int, u: Array, values: Array) -> Array:
        return self.arithmetic.inner(u, values.reshape(-1, len(u), values.shape[1]))


class Shares:
    """The ``Assignments`` of the hedged scheme, where an order names a share, copies of pieces, or both."""

    def __init__(self, code: Code, stripes: list[Stripe]) -> None:
        self._pieces = [stripe.pieces for stripe in stripes if stripe.pieces]
        least, greatest = zip(*(pieces.exponents for pieces in self._pieces), strict=True)
        self.arithmetic = arithmetic_of(code) if code.exact else Plain(min(least), max(greatest))
        self.rows = sum(stripe.height for stripe in stripes)
        self._placed = shares.placement(code.workers, code.stragglers)
        self._stripes = stripes
        self._nnz = np.sum([pieces.nnz for pieces in self._pieces], axis=0)
        work = self._nnz + np.sum([np.diff(pieces.cuts) for pieces in self._pieces], axis=0)
        self.sizes: list[float] = (work * code.workers / max(1, work.sum())).tolist()
        self.wanted = frozenset(np.flatnonzero(work).tolist())
        self._cuts: list[list[int]] = [pieces.cuts.tolist() for pieces in self._pieces]
        self._share = cache(self._new_assignment)
        self._with_copies = lru_cache(2 * code.workers)(self._new_assignment)

    def assignment(self, order: Order) -> Assignment:
        kept = self._with_copies if order.copies else self._share
        return kept(order.worker if order.own else None, order.copies)

    @cached_property
    def _needs(self) -> list[list[shares.Range]]:
        """For each piece."""
        needs: list[list[shares.Range]] = [[] for _ in self.sizes]
        for stripe, pieces in zip(self._stripes, self._pieces, strict=True):
            for piece, start, stop in pieces.needs.tolist():
                needs[piece].append((stripe.inputs[0] + start, stripe.inputs[0] + stop))
        return list(map(shares.merged, needs))

    def _new_assignment(self, owner: int | None, copies: tuple[int, ...]) -> Assignment:
        tasks = [*(() if owner is None else self._placed.share(owner)), *copies]
        counts = [[cuts[piece + 1] - cuts[piece] for piece in tasks] for cuts in self._cuts]
        rows = [_row_spans(cuts, tasks) for cuts in self._cuts]
        summers: dict[int, Callable[[Array], Array]] = {}

        def project(number: int, u: Array, values: Array) -> Array:
            if number not in summers:
                parts = [u[span] for span in rows[number]]
                weights = parts[0] if len(parts) == 1 else np.concatenate(parts)
                summers[number] = self.arithmetic.segments(
                    weights, np.array([0, *accumulate(counts[number])])
                )
            return summers[number](values)

        return Assignment(
            tasks=tasks,
            nnz=sum(int(self._nnz[piece]) for piece in tasks),
            needs=shares.merged([span for piece in tasks for span in self._needs[piece]]),
            heights=list(map(sum, counts)),
            project=project,
            size=sum(self.sizes[piece] for piece in tasks),
            rows=rows,
        )


def _row_spans(cuts: list[int], pieces: list[int]) -> list[slice]:
    """The rows of a stripe that these pieces hold, with neighbours joined."""
    breaks = [i for i in range(1, len(pieces)) if pieces[i] != pieces[i - 1] + 1]
    return [slice(cuts[pieces[a]], cuts[pieces[b - 1] + 1]) for a, b in pairwise([0, *breaks, len(pieces)])]
