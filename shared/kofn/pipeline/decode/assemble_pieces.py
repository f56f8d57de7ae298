"""The two products that are put together otherwise when they come in plain pieces: sums, and sparse ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.coding.sparse import fill_rows, major_range, with_room
from kofn.pipeline.decode.answers import SparseAnswer
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.assemble_sparse import SparseAssembly
from kofn.pipeline.decode.assignments import Span
from kofn.pipeline.decode.join import Joiner
from kofn.storage.parallel import READERS, in_parallel

_WRITERS = 2  # Most of their time goes to copying and to fresh memory, without the GIL.


class SumAssembly(Assembly):
    """One attempt at a summed product, to all of which every piece adds."""

    _decoder: Joiner

    def whole(self) -> Array:
        shape, dtype = self._job.output
        y: Array = np.zeros((shape[0], len(self._job.exponents)), dtype)
        self._decoder.add_up(y)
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
