"""A worker's result once its form has been checked, and its projection on the Freivalds vector."""

from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array
from kofn.coding.sparse import compressed_bytes
from kofn.errors import DamagedRecord, NotFound
from kofn.kernels.compressed import require_well_formed
from kofn.pipeline.decode.assignments import Assignment
from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.messages import Result, ResultTile, Sparse
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.parallel import in_parallel


class WrongResult(Exception):
    """Raised when a worker's result cannot be used, with the cause."""

    def __init__(self, worker: int, cause: str) -> None:
        super().__init__(cause)
        self.worker = worker


class Answer:
    """A worker's result that has the right form, with its projection on the Freivalds vector.

    ``projected`` has a row for each of the order's tasks or nodes, and a column for each vector.
    """

    def __init__(self, view: DecoderView, job: Job, assignment: Assignment, result: Result) -> None:
        self.worker, self.round = result.worker, result.round
        self.assignment = assignment
        self.sound = False
        """Whether it has passed a check."""
        self._view = view
        self._job = job
        self._result = result
        numbers = [number for number, height in assignment.heights.items() if height]
        if not job.spec.tiled and len(result.values) != len(numbers):
            raise WrongResult(self.worker, f"its result has {len(result.values)} stripes, not {len(numbers)}")
        self._arrays = dict(zip(numbers, result.values, strict=False))
        self._sizes: list[int] = []
        self.by_stripe = dict(zip(numbers, self._first_looks(numbers), strict=True))
        rows = len(assignment.nodes or assignment.tasks)
        with np.errstate(all="ignore"):  # A wrong result may overflow.
            terms = list(self.by_stripe.values()) or [np.zeros((rows, job.target.shape[1]), job.target.dtype)]
            self.projected = reduce(view.arithmetic.add, terms)
        self.nbytes = sum(self._sizes)

    def values(self, number: int) -> Array:
        """One array of the result, as it was when it was projected."""
        if number not in self.by_stripe:
            return np.zeros((0, self._job.target.shape[1]), self._job.result_type)
        if not self._job.spec.tiled:
            return self._arrays[number]
        values = self._read(number)
        self._require_same(self._project(number, values), self.by_stripe[number])
        return values

    def project_on(self, vector: Array) -> None:
        """Replace ``projected`` by the projection on another vector, which the worker may know by now."""
        with np.errstate(all="ignore"):
            parts = [self.assignment.project(n, vector, self.values(n)) for n in self.by_stripe]
            self.projected = sum(parts, np.zeros_like(self.projected))

    def _first_looks(self, numbers: list[int]) -> list[Array]:
        """Read these arrays, and project each on its Freivalds vector."""

        def look(number: int) -> Array:
            values = self._read(number)
            self._sizes.append(values.nbytes)
            return self._project(number, values)

        return list(in_parallel(look, numbers, self._job.readers))

    def _project(self, number: int, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.assignment.project(number, self._view.freivalds_vector(number), values)

    def _read(self, number: int) -> Array:
        tiled = self._job.spec.tiled
        values = self._stored_tile(number, ResultTile).values if tiled else self._arrays[number]
        expected = self.assignment.heights[number], self._job.target.shape[1]
        self._require_form(values.dtype, values.shape, expected)
        if not self._view.arithmetic.admits(values):
            raise WrongResult(self.worker, "its result has a residue larger than any can be")
        return values

    def _stored_tile(self, number: int, kind: type[records.R]) -> records.R:
        key = keys.answer(keys.tiles(self._job.id, number), self.worker, self._result.round)
        try:
            return records.load(self._view.store, key, kind)
        except (DamagedRecord, NotFound) as error:
            raise WrongResult(self.worker, str(error)) from None

    def _require_form(self, dtype: np.dtype[Any], shape: tuple[int, ...], expected: tuple[int, int]) -> None:
        wanted = self._job.result_type
        # A real stripe of a complex matrix may give real values.
        if shape != expected or not (dtype == wanted or (dtype == np.float64 and wanted.kind == "c")):
            cause = f"its result is {dtype} of shape {shape}, not {wanted} of shape {expected}"
            raise WrongResult(self.worker, cause)

    def _require_same(self, projected: Array, before: Array) -> None:
        if not np.array_equal(projected, before):
            raise WrongResult(self.worker, "it changed its result after the check")


class SparseAnswer(Answer):
    """A worker's result for a sparse B, which lies in the store as tiles.

    ``by_tile`` has the projection of each tile times w, by the numbers of its stripe and column panel.
    """

    def __init__(self, view: DecoderView, job: Job, assignment: Assignment, result: Result) -> None:
        self.by_tile: dict[tuple[int, int], Array] = {}
        self.row_nnz: dict[int, Array] = {}
        """For each stripe, over all column panels."""
        super().__init__(view, job, assignment, result)

    def tile(self, number: int, panel: int) -> CSR:
        """Read one tile again, and make sure that it has not changed since it was projected."""
        if number not in self.row_nnz:
            own = self._job.spec.panels[panel]
            return sp.csr_array((0, own.stop - own.start))
        tile = self._read_tile(number, panel)
        tile.data = tile.data.copy()  # A record's arrays are read-only.
        self._require_same(self._project_tile(number, panel, tile), self.by_tile[number, panel])
        return tile

    def tiles(self, number: int) -> list[CSR]:
        """Read all the tiles of one stripe."""
        tiles = list(in_parallel(partial(self.tile, number), range(len(self._job.spec.panels))))
        self._require_same(np.sum([np.diff(tile.indptr) for tile in tiles], axis=0), self.row_nnz[number])
        return tiles

    def _first_looks(self, numbers: list[int]) -> list[Array]:
        def look(place: tuple[int, int]) -> tuple[Array, int, Array]:
            tile = self._read_tile(*place)
            return np.diff(tile.indptr), compressed_bytes(tile), self._project_tile(*place, tile)

        panels = range(len(self._job.spec.panels))
        places = [(number, panel) for number in numbers for panel in panels]
        for place, (counts, size, projected) in zip(places, in_parallel(look, places), strict=True):
            self.row_nnz[place[0]] = self.row_nnz.get(place[0], np.int64(0)) + counts.astype(np.int64)
            self._sizes.append(size)
            self.by_tile[place] = projected
        with np.errstate(all="ignore"):
            return [np.asarray(sum(self.by_tile[number, panel] for panel in panels)) for number in numbers]

    def _project_tile(self, number: int, panel: int, tile: CSR) -> Array:
        assert self._job.columns is not None
        own = self._job.spec.panels[panel]
        return self._project(number, tile @ self._job.columns.w[own.start : own.stop, None])

    def _read_tile(self, number: int, panel: int) -> CSR:
        packed = self._stored_tile(self._job.spec.tile(number, panel), Sparse).matrix
        own = self._job.spec.panels[panel]
        if (tile := _well_formed(packed)) is None:
            raise WrongResult(self.worker, "its result is not a sparse matrix")
        self._require_form(tile.dtype, tile.shape, (self.assignment.heights[number], own.stop - own.start))
        if self._view.arithmetic.scales_columns:
            # Huge entries that cancel each other would pass the check, and drown other results in decoding.
            assert self._job.columns is not None
            largest = 2 * self._view.widest * self._job.columns.peaks[own.start : own.stop]
            if (abs(tile.data) > largest[tile.indices]).any():
                raise WrongResult(self.worker, "its result has an entry larger than any can be")
        return tile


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
