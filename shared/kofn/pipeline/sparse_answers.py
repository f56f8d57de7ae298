"""A worker's result for a sparse B. It lies in the store, a cell at a time."""

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array
from kofn.coding.sparse import compressed_bytes
from kofn.errors import DamagedRecord
from kofn.kernels.compressed import require_well_formed
from kofn.pipeline.answers import Answer, WrongResult
from kofn.pipeline.holdings import Portion
from kofn.pipeline.job import Job
from kofn.pipeline.messages import Result, Sparse
from kofn.pipeline.side import Side
from kofn.storage.packed import Packed


class SparseAnswer(Answer):
    """``by_cell`` has what the probe makes of each cell times w, by the numbers of its stripe and slab."""

    def __init__(self, side: Side, job: Job, portion: Portion, result: Result) -> None:
        self.by_cell: dict[tuple[int, int], Array] = {}
        self.row_nnz: list[Array] = []
        """For each stripe, over all slabs."""
        super().__init__(side, job, portion, result)

    def cell(self, number: int, slab: int) -> CSR:
        """One cell of the result, as it was when it was probed."""
        cell = self._read_cell(number, slab)
        cell.data = cell.data.copy()  # A record's arrays are read-only.
        with np.errstate(all="ignore"):
            self._require_same(self._probe(number, slab, cell), self.by_cell[number, slab])
        return cell

    def cells(self, number: int) -> list[CSR]:
        """Those of one stripe."""
        cells = [self.cell(number, slab) for slab in range(len(self._job.brief.slabs))]
        self._require_same(np.sum([np.diff(cell.indptr) for cell in cells], axis=0), self.row_nnz[number])
        return cells

    def _first_look(self, number: int) -> Array:
        slabs = range(len(self._job.brief.slabs))
        self.row_nnz.append(np.zeros(self.portion.heights[number], np.int64))
        for slab in slabs:
            cell = self._read_cell(number, slab)
            self.row_nnz[number] += np.diff(cell.indptr)
            self.nbytes += compressed_bytes(cell)
            self.by_cell[number, slab] = self._probe(number, slab, cell)
        return np.asarray(sum(self.by_cell[number, slab] for slab in slabs))

    def _probe(self, number: int, slab: int, cell: CSR) -> Array:
        assert self._job.columns is not None
        own = self._job.brief.slabs[slab]
        return self.portion.probe(number, cell @ self._job.columns.w[own.start : own.stop, None])

    def _read_cell(self, number: int, slab: int) -> CSR:
        packed, own = (
            self._spilled(self._job.brief.cell(number, slab), Sparse).matrix,
            self._job.brief.slabs[slab],
        )
        if (cell := _well_formed(packed)) is None:
            raise WrongResult(self.worker, "its result is not a sparse matrix")
        self._require_form(cell.dtype, cell.shape, (self.portion.heights[number], own.stop - own.start))
        if not self._side.code.hedged:
            # Huge entries that cancel each other would pass the probe, and drown other workers' in decoding.
            assert self._job.columns is not None
            largest = 2 * self._side.widest * self._job.columns.peaks[own.start : own.stop]
            if (abs(cell.data) > largest[cell.indices]).any():
                raise WrongResult(self.worker, "its result has an entry larger than any can be")
        return cell


def _well_formed(packed: Packed) -> CSR | None:
    """scipy's kernels trust indices, so these are checked."""
    if packed.layout != "csr" or len(packed.arrays) != 3 or packed.arrays[0].dtype not in (float, complex):
        return None
    values, indices, pointers = packed.arrays
    try:
        require_well_formed(packed.shape, "csr", values, indices, pointers)
    except DamagedRecord:
        return None
    index = sp.get_index_dtype(maxval=max(len(values), *packed.shape))
    return sp.csr_array((values, indices.astype(index), pointers.astype(index)), shape=packed.shape)
