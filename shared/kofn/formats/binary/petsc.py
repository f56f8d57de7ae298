"""The reader of PETSc's binary files, which hold big-endian matrices and vectors one after another.

A file does not say how wide its numbers are. The first word shows the width of the integers, and the scalars
are those with which the objects fill the file exactly.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.formats.arrays import doubles
from kofn.formats.binary.separate_arrays import checked
from kofn.formats.source import Source

_VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1
_SCALARS = {">f8": "real doubles", ">c16": "complex doubles", ">f4": "real numbers in single precision"}
_EXPORT = "read it with PETSc's PetscBinaryIO, and save it with scipy.sparse.save_npz or numpy.save"


class _Object(NamedTuple):
    """A matrix or a vector, held as views of the file."""

    shape: tuple[int, ...]
    values: Array
    row_lengths: Array | None = None
    columns: Array | None = None


class _Attempt:
    """An attempt to split the file into objects, supposing that its numbers have given types."""

    def __init__(self, data: bytes, integer: str, scalar: str) -> None:
        self._data, self._offset, self._integer, self.scalar = data, 0, integer, scalar
        self.objects: list[_Object] = []
        self.headers = 0
        self.fault: str | None = None
        try:
            while self._offset < len(self._data):
                self._read_object()
        except ValueError as error:
            self.fault = str(error)

    def _read_object(self) -> None:
        (kind,) = self._take(self._integer, 1).tolist()
        if kind not in (_VECTOR, _MATRIX, _INDEX_SET):
            raise ValueError(f"an object of class {kind} is neither a matrix nor a vector")
        self.headers += 1
        (rows,) = self._take(self._integer, 1).tolist()
        if kind == _INDEX_SET:
            self._take(self._integer, rows)
        elif kind == _VECTOR:
            self.objects.append(_Object((rows,), self._take(self.scalar, rows)))
        else:
            self.objects.append(self._matrix(rows, *self._take(self._integer, 2).tolist()))

    def _matrix(self, rows: int, columns: int, nnz: int) -> _Object:
        if min(rows, columns) < 0:
            raise ValueError(f"a matrix has the shape {rows} × {columns}")
        if nnz == _DENSE:
            return _Object((rows, columns), self._take(self.scalar, rows * columns))
        lengths, indices = self._take(self._integer, rows), self._take(self._integer, nnz)
        return _Object((rows, columns), self._take(self.scalar, nnz), lengths, indices)

    def _take(self, dtype: str, count: int) -> Array:
        start, size = self._offset, count * np.dtype(dtype).itemsize
        if not 0 <= size <= (left := len(self._data) - start):
            raise ValueError(f"at byte {start:,} it promises {size:,} bytes, and {left:,} follow")
        self._offset += size
        return np.frombuffer(self._data, dtype, count, start)


def read(source: Source) -> Any:
    """Read one matrix or vector, dense or sparse. The option ``variable`` chooses among several."""
    with source.blaming("a PETSc binary file"):
        objects = _objects(source)
        matrices = _named("matrix", [found for found in objects if len(found.shape) == 2])
        vectors = _named("vector", [found for found in objects if len(found.shape) == 1])
        wanted = vectors if source.is_vector else matrices
        return _array(source, source.choose(matrices | vectors, "object", lambda name: name in wanted))


def _named(kind: str, objects: list[_Object]) -> dict[str, _Object]:
    return {kind if len(objects) == 1 else f"{kind}{i}": found for i, found in enumerate(objects, 1)}


def _objects(source: Source) -> list[_Object]:
    data = source.data[:]
    integer = ">i4" if any(data[:4]) else ">i8"
    attempts = [_Attempt(data, integer, scalar) for scalar in _SCALARS]
    # Scalars that are too wide can swallow a header and still fit. No value looks like a header by chance.
    most = max(attempt.headers for attempt in attempts)
    attempts = [attempt for attempt in attempts if attempt.headers == most]
    fitting = [attempt for attempt in attempts if not attempt.fault]
    if not fitting:
        raise ValueError(attempts[0].fault)
    scalar, objects = fitting[0].scalar, fitting[0].objects
    if not any(found.values.size for found in objects):
        return objects
    if len(fitting) > 1:
        raise source.error(f"its length does not show how wide its numbers are; {_EXPORT}")
    if scalar == ">f4" and len(objects) == 1 and _are_halves_of_doubles(objects[0].values):
        raise source.error(
            f"it looks like doubles, truncated after half of them; if it is in single precision, {_EXPORT}"
        )
    source.assume(f"took its values for {_SCALARS[scalar]}, from its length")
    return objects


def _are_halves_of_doubles(values: Array) -> bool:
    """The second half of a double is its last digits, which read as 0 or as a number of any size."""

    def is_ordinary(some: Array) -> bool:
        sizes = abs(some[some != 0])
        return bool(len(sizes) and ((sizes > 1e-15) & (sizes < 1e15)).all())

    with np.errstate(invalid="ignore"):
        return len(values) > 1 and is_ordinary(values[::2]) and not is_ordinary(values[1::2])


def _array(source: Source, found: _Object) -> Any:
    source.require_length(found.shape)
    source.require_shape(found.shape)
    values = doubles(found.values)
    if found.row_lengths is None or found.columns is None:
        return values.reshape(found.shape)
    pointers = np.concatenate([[0], found.row_lengths.cumsum(dtype=np.int64)])
    if pointers[-1] != len(values):
        raise ValueError(f"its rows hold {pointers[-1]:,} entries, and its header promises {len(values):,}")
    rows, columns = found.shape
    return checked(sp.csr_array((values, found.columns.astype(np.int64), pointers), shape=(rows, columns)))
