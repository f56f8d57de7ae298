"""Putting a sparse product together from decoded result tiles."""

import operator
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import groupby
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR
from kofn.coding.scaling import shift
from kofn.coding.sparse import fill_rows, major_range, with_room
from kofn.pipeline.decode.answers import SparseAnswer
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.assignments import Span
from kofn.pipeline.decode.join import Joiner
from kofn.storage.parallel import READERS, in_parallel

_WRITERS = 2  # Most of their time goes to copying and to fresh memory, without the GIL.


class SparseAssembly(Assembly):
    """One attempt at a sparse product, put together one column panel at a time."""

    def whole(self) -> Any:
        """The product, in memory."""
        if isinstance(self._decoder, Joiner) and self._is_plain and not self._view.overlaps:
            return self._joined_in_place(self._decoder)
        (_, width), dtype = self._job.output
        panels = list(self.panels())
        if len(panels) == 1:
            return panels[0]
        counts = reduce(np.add, (np.diff(panel.indptr).astype(np.int64) for panel in panels))
        y = with_room(counts, width, dtype)
        fill_rows(y, 0, panels)
        return y

    def panels(self) -> Iterator[CSR]:
        """The product, a range of columns at a time. The last step checks the whole."""
        stripes = self._view.stripes
        groups = groupby(range(len(stripes)), lambda number: stripes[number].inputs)
        row_panels = [list(own) for _, own in groups]
        for panel in range(len(self._job.spec.panels)):
            product = reduce(operator.add, (self._row_panel(numbers, panel) for numbers in row_panels))
            if not self._is_plain:
                self._watch_range(product.data)
            yield product
        self._check()

    def _joined_in_place(self, joiner: Joiner) -> CSR:
        """Plain pieces need no decoding, so their sizes are known, and each can go straight to its place."""
        answers, ((height, width), dtype) = self._sparse_answers, self._job.output
        takings = [
            (number, stripe.outputs[0], answer, spans)
            for number, stripe in enumerate(self._view.stripes)
            for answer, spans in joiner.takings(answers, number)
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

        with ThreadPoolExecutor(_WRITERS) as pool:
            list(pool.map(lambda taking: write(*taking), takings))
        if self._job.manifest.conjugates(self._job.product):
            np.conjugate(y.data, out=y.data)
        self._check()
        return y

    @property
    def _sparse_answers(self) -> Sequence[SparseAnswer]:
        return cast("Sequence[SparseAnswer]", self._answers)

    def _row_panel(self, numbers: list[int], panel: int) -> CSR:
        # A hedged stripe lies with a worker or two, so it takes several stripes to keep the store busy.
        readers = READERS if self._view.pieces else 1
        tiles = list(in_parallel(lambda number: self._tile(number, panel), numbers, readers))
        row_panel = tiles[0] if len(tiles) == 1 else sp.vstack(tiles, format="csr")
        return row_panel.astype(self._job.output[1], copy=False)

    def _tile(self, number: int, panel: int) -> CSR:
        view, job, own = self._view, self._job, self._job.spec.panels[panel]
        tile, projected = self._decoder.tile(self._sparse_answers, number, panel)
        self._projected += projected
        if not self._is_plain:
            exponents = job.exponents[own.start : own.stop][tile.indices]
            if view.arithmetic.scales_columns:
                exponents += np.repeat(view.norms(view.stripes[number]), np.diff(tile.indptr))
            tile.data = shift(tile.data, exponents)
            tile.eliminate_zeros()
        if job.manifest.conjugates(job.product):
            np.conjugate(tile.data, out=tile.data)
        return tile
