"""The reader of AnnData's .h5ad files and Zarr stores, and 10x's .h5 files, whole or a chunk at a time."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.annotated.frames import annotations_at, index_of, names_at
from kofn.formats.annotated.tables import AnnotatedNames, chosen, tables_of
from kofn.formats.arrays import doubles, require_finite
from kofn.formats.binary import zarr_datasets, zarr_files
from kofn.formats.binary.hdf5_datasets import Datasets, attribute, opened
from kofn.formats.chunk import NO_LABELS, Chunk, Extent, Labels
from kofn.formats.counts import are_counts, note_origin
from kofn.formats.dropping import Features, chosen_features
from kofn.formats.source import Source

_CELLS_AT_ONCE = 1 << 22
_SAMPLED = 10_000  # Values that show whether an array holds counts.
_COLLECTIONS = ("layers", "obsp", "varp", "obsm", "varm")
_LAYOUTS = {"csr_matrix": "csr", "csc_matrix": "csc", "csr": "csr", "csc": "csc"}
_TENX_PARTS = {"barcodes", "data", "indices", "indptr", "shape"}
_TENX_ANNOTATIONS = {
    "gene_symbols": "features/name",
    "feature_types": "features/feature_type",
    "genome": "features/genome",
}
# Each is known by a member of its root.
_OTHER_KINDS = {
    "row_attrs": "a loom file; convert it with anndata.io.read_loom(path).write_h5ad('A.h5ad')",
    "mod": "a MuData file; save one modality with mudata.read(path)[name].write_h5ad('A.h5ad')",
    "assays": "an h5Seurat file; in R, export its matrix with Matrix::writeMM",
    "umi": "10x's list of molecules, not a matrix; use the feature_bc_matrix.h5 of the same run",
}
_UNKNOWN_KIND = (
    "an HDF5 file, but not h5ad, 10x or MATLAB's, so it does not show which way its matrix lies; "
    "load the matrix with h5py, and save it with scipy.sparse.save_npz or numpy.save"
)

_FRAMES = {"obsp": ("obs", "obs"), "varp": ("var", "var"), "obsm": ("obs", None), "varm": ("var", None)}
_FRAMES |= {"raw": ("obs", "raw/var"), "raw.X": ("obs", "raw.var")}
"""By where an array of AnnData's lies, the frames of its rows and columns, if they are not obs and var."""


def read(source: Source) -> Any:
    """Read the whole matrix: cells × genes from .h5ad, or genes × cells from 10x."""
    content = zarr_files.loaded(source) if source.is_zarr else source.stream()
    with content as file, _matrix(source, file) as (stored, labels, extent):
        if not (source.is_vector or source.is_right_side):
            rows, columns = (names and AnnotatedNames(tables_of(names)) for names in labels)
            source.labels = rows, columns
        if source.is_shard:
            source.extent = extent
        return stored.whole()


def chunks(source: Source, file: Any, most_nnz: int, part: tuple[int, int] = (0, 1)) -> Generator[Chunk]:
    """The matrix in ``file``, in ranges of the rows or columns by which it is stored.

    ``file`` is a seekable binary file, or a Zarr store's ``StoreFiles``. Each chunk has at most ``most_nnz``
    stored values, or else is one row or column. With ``part=(i, n)``, the chunks are dealt into n
    consecutive runs, and only the i-th is read.
    """
    with _matrix(source, file) as (stored, labels, extent):
        bounds = stored.bounds(max(most_nnz, 1))
        index, parts = part
        # Rounding up gives a lone chunk to the first part.
        first, last = (-(-(len(bounds) - 1) * i // parts) for i in (index, index + 1))
        for start, stop in pairwise(bounds[first : last + 1]):
            A = stored.between(start, stop)
            if 0 not in A.shape or 0 in stored.shape:  # All its features may have been left out.
                yield Chunk(A, extent, stored.corner(start), labels)


class _SparseGroup:
    """A group of ``data``, ``indices`` and ``indptr``. A *line* is a CSR row or a CSC column."""

    def __init__(self, file: Datasets, path: str, layout: str, shape: Any) -> None:
        self._file, self._by_rows = file, layout == "csr"
        if np.shape(shape) != (2,) or any(side < 0 or side != int(side) for side in shape):
            raise ValueError(f"the shape of {path} is {shape}")
        self.shape = int(shape[0]), int(shape[1])
        file.source.require_shape(self.shape)
        self._lines, self._width = self.shape if self._by_rows else self.shape[::-1]
        self.values, self._indices, self._indptr = (
            file.dataset(f"{path}/{name}") for name in ("data", "indices", "indptr")
        )
        if self._indices.dtype.kind not in "iu" or self._indptr.dtype.kind not in "iu":
            raise ValueError(f"the indices of {path} are not integers")
        if self.values.ndim != 1 or self.values.shape != self._indices.shape:
            raise ValueError(f"{path} has {self.values.size:,} values and {self._indices.size:,} indices")
        if self._indptr.shape != (self._lines + 1,):
            raise ValueError(f"{path} has {self._indptr.size:,} index pointers, not {self._lines + 1:,}")

    @cached_property
    def _pointers(self) -> Array:
        pointers = self._file.read(self._indptr).astype(np.int64, copy=False)
        if pointers[0] != 0 or pointers[-1] != self.values.size or (pointers[1:] < pointers[:-1]).any():
            raise ValueError(f"the index pointers do not rise from 0 to its {self.values.size:,} values")
        return pointers

    def corner(self, line: int) -> tuple[int, int]:
        return (line, 0) if self._by_rows else (0, line)

    def bounds(self, most: int) -> list[int]:
        bounds = [0]
        while (start := bounds[-1]) < self._lines:
            limit = min(int(self._pointers[start]) + most, self.values.size)
            bounds.append(max(int(np.searchsorted(self._pointers, limit, side="right")) - 1, start + 1))
        return bounds if self._lines else [0, 0]

    def between(self, start: int, stop: int) -> Any:
        first, last = int(self._pointers[start]), int(self._pointers[stop])
        indices = self._file.read(self._indices, first, last)
        if len(indices) and not 0 <= indices.min() <= indices.max() < self._width:
            raise ValueError(f"its indices are not all from 0 to {self._width - 1:,}")
        index = sp.get_index_dtype(maxval=max(*self.shape, last - first))
        indices = indices.astype(index, copy=False)
        pointers = (self._pointers[start : stop + 1] - first).astype(index)
        arrays = doubles(self._file.read(self.values, first, last)), indices, pointers
        lines = sp.csr_array(arrays, shape=(stop - start, self._width))
        A = lines if self._by_rows else lines.T
        require_finite(A, self._file.source.name, self.corner(start))
        return A

    def whole(self) -> Any:
        return self.between(0, self._lines)


class _DenseDataset:
    """A dataset that holds every value, and is read by rows."""

    def __init__(self, file: Datasets, path: str) -> None:
        self._file, self.values = file, file.dataset(path)
        self.shape: tuple[int, int] = self.values.shape
        file.source.require_shape(self.shape)

    def corner(self, line: int) -> tuple[int, int]:
        return line, 0

    def bounds(self, most: int) -> list[int]:
        rows, columns = self.shape
        step = max(most // columns if columns else rows, 1)
        if self.values.chunks and step > self.values.chunks[0]:  # Then no tile is inflated twice.
            step -= step % self.values.chunks[0]
        return [0, *range(step, rows, step), rows]

    def between(self, start: int, stop: int) -> Any:
        cells = self._file.read(self.values, start, stop)
        kept = cells != 0
        index = sp.get_index_dtype(maxval=max(cells.size, *cells.shape))
        pointers = np.concatenate([[0], kept.sum(axis=1).cumsum()]).astype(index)
        indices = np.broadcast_to(np.arange(self.shape[1], dtype=index), cells.shape)[kept]
        A = sp.csr_array((doubles(cells[kept]), indices, pointers), shape=cells.shape)
        require_finite(A, self._file.source.name, self.corner(start))
        return A

    def whole(self) -> Any:
        slabs, held = [], 0
        for start, stop in pairwise(self.bounds(_CELLS_AT_ONCE)):
            slabs.append(self.between(start, stop))
            held += slabs[-1].nnz * self.values.dtype.itemsize
            self._file.require_room(held)
        return sp.vstack(slabs, format="csr")


class _SomeFeatures:
    """A stored matrix with only the rows (``axis`` 0) or the columns that are marked as ``kept``."""

    def __init__(self, stored: _SparseGroup | _DenseDataset, axis: int, kept: Array) -> None:
        self._stored, self._axis, self._kept = stored, axis, kept
        self.values, self.bounds = stored.values, stored.bounds
        self.shape = self._among_kept(stored.shape)

    def _among_kept(self, place: tuple[int, int]) -> tuple[int, int]:
        before = int(self._kept[: place[self._axis]].sum())
        return (place[0], before) if self._axis else (before, place[1])

    def _cut(self, A: Any, line: int) -> Any:
        kept = self._kept[self._stored.corner(line)[self._axis] :][: A.shape[self._axis]]
        return A[:, kept] if self._axis else A[kept]

    def corner(self, line: int) -> tuple[int, int]:
        return self._among_kept(self._stored.corner(line))

    def between(self, start: int, stop: int) -> Any:
        return self._cut(self._stored.between(start, stop), start)

    def whole(self) -> Any:
        return self._cut(self._stored.whole(), 0)


_Stored = _SparseGroup | _DenseDataset | _SomeFeatures


@contextmanager
def _matrix(source: Source, file: Any) -> Iterator[tuple[_Stored, Labels, Extent]]:
    source.heed("variable")
    is_zarr = isinstance(file, zarr_files.StoreFiles)
    opening = zarr_datasets.opened(source, file) if is_zarr else opened(source, file, "an h5ad or 10x file")
    with opening as datasets:
        stored, labels = _find(datasets)
        if stored.values.dtype.kind not in "biufc":
            raise source.error(f"{stored.values.name[1:]} holds {stored.values.dtype}, not numbers")
        yield stored, labels, Extent(source.name, stored.shape, cells_are_rows=_is_anndata(datasets))


def _is_anndata(file: Datasets) -> bool:
    return {"obs", "var"} <= set(file.root) or attribute(file.root, "encoding-type") == "anndata"


def _find(file: Datasets) -> tuple[_Stored, Labels]:
    source, members = file.source, list(file.root)
    for member, kind in _OTHER_KINDS.items():
        if member in members:
            raise source.error(f"it is {kind}")
    if _is_anndata(file):
        return _anndata(file)
    if genomes := {name: name for name in members if set(file.names(name)) >= _TENX_PARTS}:
        return _tenx(file, genomes)
    # A group that states its layout cannot be misread, whatever wrote it.
    if marked := {name: name for name in members if _layout(file.node(name))}:
        return _element(file, source.choose(marked, "sparse array")), NO_LABELS
    raise source.error(f"it is {_UNKNOWN_KIND}")


def _anndata(file: Datasets) -> tuple[_Stored, Labels]:
    paths = [name for name in ("X", "raw.X") if name in list(file.root)]
    paths += [f"{group}/{name}" for group in _COLLECTIONS for name in file.names(group)]
    if "X" in file.names("raw"):
        paths.append("raw/X")
    stored = _element(file, path := _choose_element(file, paths))
    rows, columns = _FRAMES.get(path.partition("/")[0], ("obs", "var"))
    labels = index_of(file, rows, stored.shape[0]), index_of(file, columns, stored.shape[1])
    if rows != "obs" or columns in ("obs", None):
        return stored, labels
    if not _holds_counts(file, path):
        others = [other for other in paths if other.startswith(("X", "layers/", "raw")) and other != path]
        holders = [other for other in others if _holds_counts(file, other)]
        note_origin(file.source, holders, is_marked=path == "X" and "log1p" in file.names("uns"))
    file.source.options = replace(file.source.options, variable=None)
    types = (
        names_at(file, f"{columns}/{name}", stored.shape[1]) for name in ("feature_types", "feature_type")
    )
    kinds = (next(filter(None, types), None) or ())[:]
    return _chosen(file.source, stored, labels, 1, kinds)


def _tenx(file: Datasets, groups: dict[str, str]) -> tuple[_Stored, Labels]:
    """Open the matrix of a 10x file. Version 2 has a group for each genome, and version 3 one for all."""
    source = file.source
    is_for_all = (
        list(groups) == ["matrix"] and source.options.variable != "matrix" and file.names("matrix/features")
    )
    path = "matrix" if is_for_all else source.descend(groups, "genome")
    stored = _SparseGroup(file, path, "csc", file.read(file.dataset(f"{path}/shape")))
    ids, old_ids, types, genomes = (
        names_at(file, f"{path}/{name}", stored.shape[0])
        for name in ("features/id", "genes", "features/feature_type", "features/genome")
    )
    labels = (
        ids or old_ids,
        names_at(file, f"{path}/barcodes", stored.shape[1]),
    )  # Unlike symbols, ids never repeat.
    if labels[0]:
        parts = _TENX_ANNOTATIONS if ids else {"gene_symbols": "gene_names"}
        paths = {name: f"{path}/{part}" for name, part in parts.items()}
        labels[0].annotations = annotations_at(file, paths, stored.shape[0])
    if source.options.variable is not None and not (types or genomes):
        source.choose(groups, "genome")
    return _chosen(source, stored, labels, 0, (types or ())[:], (genomes or ())[:])


def _chosen(
    source: Source, stored: _SparseGroup | _DenseDataset, labels: Labels, axis: int, *kinds: Sequence[str]
) -> tuple[_Stored, Labels]:
    """Keep the wanted features, which lie along ``axis``. ``kinds`` are their types and their genomes."""
    ids = labels[axis]
    if not ids or (kept := chosen_features(source, Features(ids, *kinds))) is None:
        return stored, labels
    left = AnnotatedNames(chosen(tables_of(ids), kept))
    return _SomeFeatures(stored, axis, kept), (labels[0], left) if axis else (left, labels[1])


def _holds_counts(file: Datasets, path: str) -> bool:
    """Whether the first values of an array are counts. An array that cannot be read holds none."""
    with suppress(InputError, ValueError):
        values = _element(file, path).values
        lines = max(1, _SAMPLED // max(1, values.shape[1])) if values.ndim == 2 else _SAMPLED
        return are_counts(file.read(values, 0, min(lines, len(values))))
    return False


def _choose_element(file: Datasets, paths: list[str]) -> str:
    """Give the path of X, or of what ``variable`` names by its path or by the last part of it."""
    source, wanted = file.source, file.source.options.variable
    if wanted is None and "X" not in paths and paths:
        raise source.error(f"it has no X; choose one of {', '.join(paths)} with {source.option('variable')}")
    if wanted not in paths:
        if f"layers/{wanted}" in paths:
            return f"layers/{wanted}"
        namesakes = [path for path in paths if path.partition("/")[2] == wanted != "X"]
        if len(namesakes) == 1:
            return namesakes[0]
    return source.choose({path: path for path in paths}, "array", lambda path: path == "X")


def _layout(node: Any) -> str | None:
    return _LAYOUTS.get(str(attribute(node, "encoding-type", "h5sparse_format")))


def _element(file: Datasets, path: str) -> _SparseGroup | _DenseDataset:
    node = file.node(path)
    if layout := _layout(node):
        return _SparseGroup(file, path, layout, attribute(node, "shape", "h5sparse_shape"))
    if getattr(node, "ndim", None) != 2:
        raise file.source.error(
            f"{path} is not a CSR, CSC or dense matrix; choose another with {file.source.option('variable')}"
        )
    return _DenseDataset(file, path)
