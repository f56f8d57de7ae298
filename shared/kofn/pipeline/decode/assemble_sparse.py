"""Putting a sparse product together from decoded result tiles."""

import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import groupby
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR
from kofn.coding.scaling import shift
from kofn.coding.sparse import fill_rows, with_room
from kofn.pipeline.decode.answers import SparseAnswer
from kofn.pipeline.decode.assemble import Assembly
from kofn.storage.parallel import in_parallel


class SparseAssembly(Assembly):
    """One attempt at a sparse product, put together one column panel at a time."""

    _stripes_at_once = 1

    def whole(self) -> Any:
        """The product, in memory."""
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

    @property
    def _sparse_answers(self) -> Sequence[SparseAnswer]:
        return cast("Sequence[SparseAnswer]", self._answers)

    def _row_panel(self, numbers: list[int], panel: int) -> CSR:
        tiles = list(in_parallel(lambda number: self._tile(number, panel), numbers, self._stripes_at_once))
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
