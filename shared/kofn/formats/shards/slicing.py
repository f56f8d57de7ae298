"""The reader of objects that give a matrix when sliced, such as anndata's backed X or a Dask array."""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn.errors import InputError
from kofn.formats.arrays import as_sparse
from kofn.formats.chunk import Chunk, Extent

_MOST_GROWTH = 8  # From one slice to the next, since the rows so far may have been unusually sparse.


def is_lazy(value: Any) -> bool:
    """Whether to slice ``value``. numpy's, scipy's and pandas's objects are in memory already."""
    in_memory = isinstance(value, np.ndarray) or sp.issparse(value) or hasattr(value, "iloc")
    return not in_memory and hasattr(value, "__getitem__") and has_two_sides(value)


def has_two_sides(value: Any) -> bool:
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and len(shape) == 2


def computed(value: Any) -> Any:
    """What a delayed value of Dask's stands for. Any other is given back."""
    return value.compute() if hasattr(value, "compute") else value


def slices(value: Any, name: str, most_nnz: int) -> Iterator[Chunk]:
    """Ranges of rows with about so many nonzeros, or of columns if that is how ``value`` is stored."""
    if hasattr(value, "obs_names") or (hasattr(value, "obs") and hasattr(value, "layers")):
        raise InputError(f"{name} is an AnnData object: give its X, or one of its layers")
    if not all(isinstance(side, Integral) for side in value.shape):
        raise InputError(f"{name} has the shape {value.shape}: work out its size first")
    extent = Extent(name, (int(value.shape[0]), int(value.shape[1])))
    axis = int(getattr(value, "format", None) == "csc")
    length, breadth = extent.shape[axis], extent.shape[1 - axis]

    own_cuts = getattr(value, "chunks", None)
    if own_cuts and isinstance(own_cuts[0], tuple):  # Dask computes a whole block for any part of it.
        for start, stop in pairwise(accumulate(own_cuts[axis], initial=0)):
            yield _slice(value, extent, axis, start, stop)
        return
    start, step = 0, max(1, most_nnz // max(1, breadth))
    while True:
        stop = min(length, start + step)
        chunk = _slice(value, extent, axis, start, stop)
        start, step = stop, max(1, min(_MOST_GROWTH * step, step * most_nnz // max(1, chunk.matrix.nnz)))
        yield chunk
        if start == length:
            return


def _slice(value: Any, extent: Extent, axis: int, start: int, stop: int) -> Chunk:
    part = value[:, start:stop] if axis else value[start:stop]
    what = f"{extent.name}, from its {('row', 'column')[axis]} {start:,} on,"
    matrix = as_sparse(computed(part), what)
    expected = (extent.shape[0], stop - start) if axis else (stop - start, extent.shape[1])
    if matrix.shape != expected:
        raise InputError(f"{what} gave a slice of shape {matrix.shape}, and not {expected}")
    return Chunk(matrix, extent, (0, start) if axis else (start, 0))
