"""What an order amounts to: the rows of its result, the entries of x that it needs, and its projection."""

from collections.abc import Callable, Container, Mapping, Sequence
from functools import cache, lru_cache
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from kofn._types import Array
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.ranges import Range, merged, subtrees
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import Stripe
from kofn.pipeline.model.messages import Order
from kofn.pipeline.model.pieces import Part, PieceMap


class Span(NamedTuple):
    """Some rows of a result, and the row of the stripe at which they belong."""

    start: int
    stop: int
    place: int


class Assignment(NamedTuple):
    """All that one order names."""

    tasks: list[int]
    """Rows of the generator or, in the hedged scheme, the pieces that have columns."""
    nnz: int
    needs: list[Range]
    """The ranges of x that it multiplies."""
    heights: dict[int, int]
    """The rows of each array of its result, by the number of its stripe or of its subtree."""
    project: Callable[[int, Array, Array], Array]
    """Given an array's number, its Freivalds vector and the array, gives a row for each task or node."""
    nodes: Sequence[Range] = ()
    """In the hedged scheme, the runs of pieces that are projected one by one: single pieces, or subtrees."""
    parts: Mapping[int, list[Part]] = {}
    """Where pieces are joined, what the result has of each stripe."""
    spans: Mapping[int, list[Span]] = {}
    """The rows of those parts."""


class Assignments(Protocol):
    """Says what any order for one product amounts to."""

    def assignment(self, order: Order) -> Assignment: ...


class CodedBlocks:
    """The assignments of the paper's schemes, in which a worker has one block of every stripe."""

    def __init__(self, code: Code, arithmetic: Arithmetic, stripes: list[Stripe]) -> None:
        self._arithmetic = arithmetic
        needs = merged([stripe.inputs for stripe in stripes])
        heights = {number: code.tasks * stripe.height for number, stripe in enumerate(stripes)}
        self._assignments = [
            Assignment(
                list(range(i * code.tasks, (i + 1) * code.tasks)), sum(nnz), needs, heights, self._project
            )
            for i, nnz in enumerate(zip(*(stripe.block_nnz for stripe in stripes), strict=True))
        ]

    def assignment(self, order: Order) -> Assignment:
        return self._assignments[order.worker]

    def _project(self, number: int, u: Array, values: Array) -> Array:
        return self._arithmetic.inner(u, values.reshape(-1, len(u), values.shape[1]))


class JoinedPieces:
    """The assignments of the hedged scheme, where each piece gives entries of y of its own."""

    def __init__(self, pieces: PieceMap, arithmetic: Arithmetic, workers: int) -> None:
        self._pieces = pieces
        self._arithmetic = arithmetic
        self._of_runs = lru_cache(4 * workers)(self._new)

    def assignment(self, order: Order) -> Assignment:
        return self._of_runs((order.share, *order.copies))

    def _new(self, runs: tuple[Range, ...]) -> Assignment:
        pieces = self._pieces
        tasks, parts = pieces.within(runs), pieces.by_stripe(runs)
        spans = {number: spans_of(own) for number, own in parts.items()}
        summers: dict[int, Callable[[Array], Array]] = {}

        def project(number: int, u: Array, values: Array) -> Array:
            if number not in summers:
                rows = {part.piece: part.stop - part.start for part in parts[number]}
                weights = [u[span.place :][: span.stop - span.start] for span in spans[number]]
                cuts = np.array([0, *accumulate(rows.get(piece, 0) for piece in tasks)])
                summers[number] = self._arithmetic.segments(
                    weights[0] if len(weights) == 1 else np.concatenate(weights), cuts
                )
            return summers[number](values)

        return Assignment(
            tasks=tasks,
            nnz=sum(pieces.nnz[piece] for piece in tasks),
            needs=merged([span for piece in tasks for span in pieces.needs[piece]]),
            heights={number: sum(part.stop - part.start for part in own) for number, own in parts.items()},
            project=project,
            nodes=[(piece, piece + 1) for piece in tasks],
            parts=parts,
            spans=spans,
        )


class SummedPieces(JoinedPieces):
    """The assignments of a summed product, whose result has the sum of each subtree that an order names."""

    def __init__(self, pieces: PieceMap, arithmetic: Arithmetic, workers: int, *, is_gram: bool) -> None:
        super().__init__(pieces, arithmetic, workers)
        self._is_gram = is_gram
        self._reach = cache(pieces.reach)

    def _new(self, runs: tuple[Range, ...]) -> Assignment:
        pieces, nodes = self._pieces, [node for run in runs for node in subtrees(*run)]
        tasks, reaches = pieces.within(runs), [self._reach(node) for node in nodes]

        def project(number: int, p: Array, values: Array) -> Array:
            rows = np.zeros((len(nodes), values.shape[1]), values.dtype)
            rows[number] = self._arithmetic.inner(p[reaches[number]], values[None])[0]
            return rows

        needs = (pieces.needs[p] if self._is_gram else map(pieces.outputs, pieces.parts[p]) for p in tasks)
        return Assignment(
            tasks=tasks,
            nnz=sum(pieces.nnz[piece] for piece in tasks),
            needs=merged([span for own in needs for span in own]),
            heights={number: reach.stop - reach.start for number, reach in enumerate(reaches)},
            project=project,
            nodes=nodes,
        )


def spans_of(parts: Sequence[Part], taken: Container[int] | None = None) -> list[Span]:
    """The rows of a result's ``parts``, or of those whose pieces are ``taken``. Neighbours are joined."""
    spans, row = list[Span](), 0
    for piece, _, start, stop in parts:
        if taken is None or piece in taken:
            last = spans[-1] if spans else None
            if last and (row, start) == (last.stop, last.place + last.stop - last.start):
                spans[-1] = Span(last.start, row + stop - start, last.place)
            else:
                spans.append(Span(row, row + stop - start, start))
        row += stop - start
    return spans
