"""Making y from the pieces of the hedged scheme: side by side, or added up. Nothing is solved."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array
from kofn.coding.ranges import along_tree, root
from kofn.coding.scaling import shift
from kofn.coding.sparse import fill_rows, major_range, with_room
from kofn.pipeline.decode.answers import Answer, SparseAnswer
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.assemble_sparse import SparseAssembly
from kofn.pipeline.decode.assignments import Span, spans_of
from kofn.pipeline.decode.piece_view import PieceView
from kofn.pipeline.decode.stored_sums import TrustingVoter, stored_sum
from kofn.pipeline.decode.vote import Voter
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Stripe
from kofn.pipeline.model.messages import Adder, Addition
from kofn.storage.parallel import READERS, in_parallel

A = TypeVar("A", bound=Answer)

_WRITERS = 2  # Most of their time goes to copying and to fresh memory, without the GIL.

_Sum = tuple[slice, Array]
"""The rows of y that a subtree reaches, and what it adds to them."""


class Joiner:
    """The decoder of the hedged scheme. It takes what ``voter`` has chosen; see ``Decoder``."""

    has_cleared_true_entries = False

    def __init__(self, view: PieceView, job: Job, voter: Voter) -> None:
        self._view = view
        self._job = job
        self._voter = voter

    def condition(self, answers: Sequence[Answer]) -> float:
        return 1.0

    def stripe(self, answers: Sequence[Answer], number: int, out: Array) -> list[Array]:
        view, job = self._view, self._job
        for values, place in self.chosen_rows(answers, number):
            if view.code.exact:
                self.restore(view.stripes[number], values, place, out)
            else:  # numpy copies nothing where the result has landed in its place.
                out[place : place + len(values)] = values
        if not view.code.exact and job.exponents.any():
            out[:] = shift(out, job.exponents)
        return []

    def chosen_rows(self, answers: Sequence[Answer], number: int) -> Iterator[tuple[Array, int]]:
        """Read the runs of rows that make up a stripe, each with the row at which it belongs."""
        takings = self.takings(answers, number)
        found = in_parallel(lambda taking: taking[0].values(number), takings, self._job.readers)
        for values, (_, spans) in zip(found, takings, strict=True):
            yield from ((values[start:stop], place) for start, stop, place in spans)

    def restore(self, stripe: Stripe, rows: Array, place: int, out: Array) -> None:
        """Write to ``out`` the doubles that the residues in a stripe's rows from ``place`` on stand for."""
        view, job, planes = self._view, self._job, stripe.height // len(out)  # A complex column has two rows.
        columns = slice(place // planes, (place + len(rows)) // planes)
        assert stripe.pieces is not None
        exponents = view.key(stripe).exponents[columns, None] * stripe.pieces.is_scaled
        by_column = rows.reshape(-1, planes, rows.shape[1])
        out[columns] = view.arithmetic.restore(by_column, exponents, job.exponents, job.complex_x)[:, 0]

    def tile(self, answers: Sequence[SparseAnswer], number: int, panel: int) -> tuple[CSR, list[Array]]:
        found, takings = dict[int, CSR](), self.takings(answers, number)
        tiles = in_parallel(lambda taking: taking[0].tile(number, panel), takings)
        for tile, (_, spans) in zip(tiles, takings, strict=True):
            found |= {span.place: major_range(tile, span.start, span.stop) for span in spans}
        own = self._job.spec.panels[panel]
        parts = [found[place] for place in sorted(found)] or [sp.csr_array((0, own.stop - own.start))]
        return sp.vstack(parts, format="csr"), []

    def takings(self, answers: Sequence[A], number: int) -> list[tuple[A, list[Span]]]:
        """The answers from which a stripe is taken, each with its rows that are."""
        chosen = self._voter.chosen or {}

        def spans(answer: A) -> list[Span]:
            assignment, numbers = answer.assignment, chosen.get(answer, ())
            if len(numbers) == len(assignment.tasks):
                return assignment.spans[number]
            return spans_of(assignment.parts[number], {assignment.tasks[i] for i in numbers})

        return [(a, own) for a in answers if number in a.assignment.parts and (own := spans(a))]

    def add_up(self, y: Array, adder: Adder | None) -> None:
        """Add the chosen sums to ``y``, which holds zeros, along the tree that the workers went by.

        Sums that the workers have shared are left to the ``adder``, and only their total is checked.
        """
        pieces, job = self._view.pieces, self._job
        chosen = {
            answer.assignment.nodes[number]: (answer, number)
            for answer, numbers in (self._voter.chosen or {}).items()
            for number in numbers
            if answer.assignment.heights[number]
        }
        if not (nodes := sorted(chosen)):
            return
        if isinstance(self._voter, TrustingVoter):
            assert adder is not None
            reach, terms = slice(0, len(y)), [stored_sum(job, pieces, *chosen[node]) for node in nodes]
            total = self._voter.checked(
                adder(Addition((0, len(y)), y.shape[1], root(len(pieces.parts)), terms))
            )
        else:
            sums = in_parallel(lambda node: chosen[node][0].values(chosen[node][1]), nodes, job.readers)
            placed = zip(map(pieces.reach, nodes), sums, strict=True)
            reach, total = along_tree(root(len(pieces.parts)), nodes, placed, _added)
            next(sums, None)  # Running it out ends its threads.
        y[reach] = shift(total, job.exponents) if job.exponents.any() else total


class SumAssembly(Assembly):
    """One attempt at a summed product, to all of which every piece adds."""

    _decoder: Joiner

    def whole(self) -> Array:
        shape, dtype = self._job.output
        y: Array = np.zeros((shape[0], len(self._job.exponents)), dtype)
        self._decoder.add_up(y, self.adder)
        if not self._is_plain:
            self._watch_range(y)
        self._check()
        return y.reshape(shape)

    def rows(self) -> Iterator[Array]:
        yield self.whole()


class JoinedSparseAssembly(SparseAssembly):
    """One attempt at a sparse product whose pieces need no decoding, and go straight to their places."""

    _decoder: Joiner
    _stripes_at_once = READERS  # A stripe lies with a worker or two, so one alone would leave the store idle.

    def whole(self) -> Any:
        if self._view.overlaps or not self._is_plain:
            return super().whole()
        answers, ((height, width), dtype) = self._sparse_answers, self._job.output
        takings = [
            (number, stripe.outputs[0], answer, spans)
            for number, stripe in enumerate(self._view.stripes)
            for answer, spans in self._decoder.takings(answers, number)
        ]
        counts = np.zeros(height, np.int64)
        for number, first, answer, spans in takings:
            for start, stop, place in spans:
                counts[first + place :][: stop - start] = answer.row_nnz[number][start:stop]
        y = with_room(counts, width, dtype)

        def write(number: int, first: int, answer: SparseAnswer, spans: list[Span]) -> None:
            tiles = answer.tiles(number)
            for start, stop, place in spans:
                fill_rows(y, first + place, [major_range(tile, start, stop) for tile in tiles])

        list(in_parallel(lambda taking: write(*taking), takings, _WRITERS))
        if self._job.manifest.conjugates(self._job.product):
            np.conjugate(y.data, out=y.data)
        self._check()
        return y


def _added(left: _Sum, right: _Sum) -> _Sum:
    """Add two sums, writing over the left one where that is allowed: the answers are not needed again."""
    (reach, total), (other, term) = left, right
    both = slice(min(reach.start, other.start), max(reach.stop, other.stop))
    if both != reach or not total.flags.writeable or total.dtype != term.dtype:
        wider = np.zeros((both.stop - both.start, total.shape[1]), np.result_type(total, term))
        wider[reach.start - both.start : reach.stop - both.start] = total
        total = wider
    with np.errstate(all="ignore"):
        total[other.start - both.start : other.stop - both.start] += term
    return both, total
