"""Putting the pieces of the hedged scheme side by side. Nothing is solved, so no digit changes."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array
from kofn.coding import field
from kofn.coding.scaling import shift
from kofn.coding.sparse import major_range
from kofn.pipeline.decode.answers import Answer, SparseAnswer
from kofn.pipeline.decode.decoder import Inferred
from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.model.job import Job


class Span(NamedTuple):
    """Some rows of an answer, and the row of the stripe at which they belong."""

    start: int
    stop: int
    place: int


class Joiner:
    """The decoder of the hedged scheme. Of two answers with the same piece, it takes the later one.

    ``Decoder`` describes each method.
    """

    def __init__(self, view: DecoderView, job: Job) -> None:
        self._view = view
        self._job = job
        self._wanted = view.assignments.wanted

    def enough(self, answers: Sequence[Answer]) -> bool:
        pieces = [answer.assignment.tasks for answer in answers]
        return sum(map(len, pieces)) >= len(self._wanted) and not self._wanted.difference(*pieces)

    def condition(self, answers: Sequence[Answer]) -> float:
        return 1.0

    def infer(self, answers: Sequence[Answer]) -> Inferred:
        slack = float(self._view.slacks[0])  # It is the same for all pieces.
        # A lie counts in the whole check with its piece's weight, which is at least a half.
        return Inferred(self.projected(answers), slack / 2, 3 * slack)

    def predict(self, answers: Sequence[Answer], targets: Array) -> tuple[Array, Array]:
        predicted = targets[_pieces(answers)]
        return predicted, np.full(len(predicted), self._view.slacks[0])

    def stripe(self, answers: Sequence[Answer], number: int, out: Array) -> Array:
        view, job = self._view, self._job
        stripe = view.stripes[number]
        rows = np.empty((stripe.height, job.spec.shape[1]), np.int64) if view.code.exact else out
        for answer in answers:
            values, taken = answer.values(number), 0
            for span in answer.assignment.rows[number]:
                # numpy copies nothing where the result has landed in its place.
                rows[span] = values[taken : taken + span.stop - span.start]
                taken += span.stop - span.start
        if view.code.exact and len(out):
            columns = field.reduce(rows).reshape(len(out), -1, rows.shape[1])
            exponents = view.key(stripe).exponents[:, None]
            out[:] = view.arithmetic.restore(columns, exponents, job.exponents, job.complex_x)[:, 0]
        elif job.exponents.any():
            out[:] = shift(out, job.exponents)
        return self._by_piece(answers, [answer.by_stripe[number] for answer in answers])

    def tile(self, answers: Sequence[SparseAnswer], number: int, panel: int) -> tuple[CSR, Array]:
        found: dict[int, CSR] = {}
        for answer, spans in self.takings(answers, number):
            tile = answer.tile(number, panel)
            found |= {span.place: major_range(tile, span.start, span.stop) for span in spans}
        own = self._job.spec.panels[panel]
        parts = [found[place] for place in sorted(found)] or [sp.csr_array((0, own.stop - own.start))]
        projected = self._by_piece(answers, [answer.by_tile[number, panel] for answer in answers])
        return sp.vstack(parts, format="csr"), projected

    def takings(self, answers: Sequence[SparseAnswer], number: int) -> list[tuple[SparseAnswer, list[Span]]]:
        """The answers from which a stripe is taken, each with its rows that are."""
        pieces = self._view.stripes[number].pieces
        assert pieces is not None
        cuts, heights = pieces.cuts.tolist(), np.diff(pieces.cuts).tolist()
        takings, taken = [], set[int]()
        for answer in reversed(answers):
            tasks = answer.assignment.tasks
            rows = pairwise(accumulate((heights[piece] for piece in tasks), initial=0))
            spans = _joined(
                Span(start, stop, cuts[piece])
                for piece, (start, stop) in zip(tasks, rows, strict=True)
                if start < stop and piece not in taken
            )
            taken.update(tasks)
            if spans:
                takings.append((answer, spans))
        return takings

    def projected(self, answers: Sequence[Answer]) -> Array:
        """The pieces' projected products, over all stripes."""
        return self._by_piece(answers, [answer.projected for answer in answers])

    def _by_piece(self, answers: Sequence[Answer], projected: list[Array]) -> Array:
        target = self._job.target
        found = np.zeros((self._view.code.blocks, target.shape[1]), target.dtype)
        found[_pieces(answers)] = np.concatenate(projected)
        return found


def _joined(spans: Iterable[Span]) -> list[Span]:
    """With neighbours as one, so that a whole share is copied at once."""
    joined: list[Span] = []
    for span in spans:
        last = joined[-1] if joined else None
        if last and (span.start, span.place) == (last.stop, last.place + last.stop - last.start):
            joined[-1] = last._replace(stop=span.stop)
        else:
            joined.append(span)
    return joined


def _pieces(answers: Sequence[Answer]) -> Array:
    return np.fromiter(chain.from_iterable(answer.assignment.tasks for answer in answers), np.intp)
