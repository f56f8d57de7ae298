"""Leaving rows, columns and values of a staged matrix out of its stripes."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import Array


class Selection(Struct, frozen=True):
    """What is encoded of a staged matrix. The arrays have an entry for each of its rows or columns."""

    rows: Array
    columns: Array
    """``rows`` and ``columns`` mark what is kept."""
    filled: Array
    """Marks the columns that also keep their values. The others are left empty."""
    row_sums: Array
    """Over the columns that are kept."""
    nnz: int
    """The nonzeros that are left, at most."""

    def among_kept(self, axis: int, span: tuple[int, int]) -> tuple[int, int]:
        """Give what a range of the staged rows (``axis`` 0) or columns becomes."""
        kept = self.columns if axis else self.rows
        start = int(np.count_nonzero(kept[: span[0]]))
        return start, start + int(np.count_nonzero(kept[slice(*span)]))

    def of(self, part: Any, rows: tuple[int, int], columns: tuple[int, int]) -> tuple[Any, Array]:
        """Give what is left of the CSR or CSC matrix at these rows and columns, and its rows' whole sums."""
        own_rows, own_columns = self.rows[slice(*rows)], self.columns[slice(*columns)]
        if not (filled := self.filled[slice(*columns)]).all():
            part = spread(part[:, np.flatnonzero(filled)], filled[own_columns])
        sums = self.row_sums[slice(*rows)][own_rows]
        return part if own_rows.all() else part[np.flatnonzero(own_rows)], sums


def spread(A: Any, filled: Array) -> Any:
    """Put the columns of a CSR or CSC matrix at the places that ``filled`` marks, among empty ones."""
    shape = A.shape[0], len(filled)
    if A.format == "csr":
        return sp.csr_array(
            (A.data, np.flatnonzero(filled).astype(A.indices.dtype)[A.indices], A.indptr), shape
        )
    return sp.csc_array((A.data, A.indices, A.indptr[np.r_[0, np.cumsum(filled)]]), shape)
