"""``Packed`` holds a dense or sparse matrix as plain arrays, so that it can be a field of a record."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import CSC, CSR, Array, Matrix

_NARROW_FIRST = ("u1", "i1", "u2", "i2", "f2", "f4", "u4", "i4")
_IN_CACHE = 1 << 16  # Values.


class Packed(Struct, frozen=True):
    """This is a dense, CSR or CSC matrix as plain arrays, with the narrowest indices that hold it.

    ``arrays`` holds the one dense array, or else the values, the indices and the pointers.
    """

    shape: tuple[int, int]
    layout: Literal["dense", "csr", "csc"]
    arrays: list[Array]
    widen_to: str | None = None
    """The type of the values, where they are stored in a narrower one. Complex ones are stored in pairs."""

    @classmethod
    def narrow(cls, M: CSR) -> Self:
        """Pack M with its values in the narrowest exact type.

        It stays sparse, so that products add their terms in scipy's order.
        """
        packed = cls.compressed(M)
        values, *places = packed.arrays
        parts = values.view(float).reshape(-1, 2) if values.dtype.kind == "c" else values
        return cls(packed.shape, packed.layout, [narrowed(parts), *places], values.dtype.str)

    @classmethod
    def of(cls, M: Matrix) -> Self:
        """Pack M, as a dense array if it is one or if that takes less room."""
        shape = (int(M.shape[0]), int(M.shape[1]))
        if isinstance(M, np.ndarray):
            return cls(shape, "dense", [M])
        packed = cls.compressed(M)
        if packed.arrays[0].nbytes + packed.arrays[1].nbytes > shape[0] * shape[1] * M.data.itemsize:
            return cls.of(M.toarray(order="C"))
        return packed

    @classmethod
    def compressed(cls, M: CSR | CSC) -> Self:
        """Pack M in its own sparse format, with its values as they are."""
        shape = (int(M.shape[0]), int(M.shape[1]))
        layout: Literal["csr", "csc"] = "csr" if M.format == "csr" else "csc"
        index = index_type(shape[1] if layout == "csr" else shape[0])
        pointers = M.indptr.astype("i4" if M.nnz < 1 << 31 else "i8", copy=False)
        return cls(shape, layout, [M.data, M.indices.astype(index, copy=False), pointers])

    @property
    def nnz(self) -> int:
        return int(np.count_nonzero(self.arrays[0]) if self.layout == "dense" else self.arrays[1].size)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that the values stand for."""
        return np.dtype(self.widen_to or self.arrays[0].dtype)

    def values(self) -> Array:
        """Real values in their stored type, or complex ones as doubles."""
        if self.widen_to == "<c16":
            return self.arrays[0].astype(float, copy=False).view(complex)[:, 0]
        return self.arrays[0]

    def matrix(self) -> Matrix:
        """Unpack the matrix, as a numpy array or a scipy sparse array."""
        if self.layout == "dense":
            return self.arrays[0]
        values, (_, indices, pointers) = self.values().astype(self.dtype, copy=False), self.arrays
        if self.layout == "csr":
            return sp.csr_array((values, indices, pointers), shape=self.shape)
        return sp.csc_array((values, indices, pointers), shape=self.shape)

    def rows(self) -> Iterator[tuple[Array | slice, Array]]:
        """For each row of a dense or CSR matrix, where its stored values lie, and those values."""
        if self.layout == "dense":
            yield from ((slice(None), row) for row in self.arrays[0])
        else:
            values, indices, pointers = self.arrays
            yield from ((indices[start:stop], values[start:stop]) for start, stop in pairwise(pointers))


def index_type(span: int) -> np.dtype[Any]:
    """The narrowest type for indices below ``span``."""
    return np.dtype("u2" if span <= 1 << 16 else "i4" if span < 1 << 31 else "i8")


def narrowed(values: Array) -> Array:
    """Real ``values`` in the narrowest type that holds them exactly. The first few rule out most types."""
    if values.dtype.kind == "c":
        return values
    with np.errstate(all="ignore"):
        for dtype in _NARROW_FIRST:
            if _converts(values[:32], np.empty(values[:32].shape, dtype)):
                narrow = np.empty(values.shape, dtype)
                parts = (slice(start, start + _IN_CACHE) for start in range(0, len(values), _IN_CACHE))
                if all(_converts(values[part], narrow[part]) for part in parts):
                    return narrow
    return values


def _converts(values: Array, out: Array) -> bool:
    """Copy ``values`` to ``out``, and tell whether they have stayed the same."""
    out[...] = values
    # There and back, because comparing an integer with a float would round the integer.
    return bool((out.astype(values.dtype) == values).all())
