"""``Packed`` holds a dense or sparse matrix as plain arrays, so that it can be a field of a record."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import CSC, CSR, Array
from kofn.coding.arithmetic import AnyMatrix
from kofn.kernels.residues import NUMBER, ResidueMatrix

_NARROW_FIRST = ("u1", "i1", "u2", "i2", "f2", "f4", "u4", "i4")
_IN_CACHE = 1 << 16  # Values.


class Packed(Struct, frozen=True):
    """A dense, CSR or CSC matrix as plain arrays, with the narrowest indices that hold it.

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

        It stays sparse, so that products add their terms in scipy's order. Integers stand for their residues.
        """
        packed = cls.compressed(M)
        values, *places = packed.arrays
        parts = values.view(float).reshape(-1, 2) if values.dtype.kind == "c" else values
        stands_for = NUMBER if values.dtype.kind == "i" else values.dtype
        return cls(packed.shape, packed.layout, [narrowed(parts), *places], stands_for.str)

    @classmethod
    def of(cls, M: AnyMatrix) -> Self:
        """Pack M, as a dense array if it is one or if that takes less room."""
        shape = (int(M.shape[0]), int(M.shape[1]))
        if isinstance(M, np.ndarray):
            return cls(shape, "dense", [M])
        packed = cls.compressed(M)
        if packed.arrays[0].nbytes + packed.arrays[1].nbytes > shape[0] * shape[1] * M.data.itemsize:
            return cls.of(_dense(M))
        return packed

    @classmethod
    def of_rows(cls, rows: Sequence[tuple[Array, Array]], width: int) -> Self:
        """Pack the matrix that has, for each row, these values in these columns."""
        indices, values = map(np.concatenate, zip(*rows, strict=True))
        pointers = np.cumsum([0, *(len(own) for own, _ in rows)])
        M = ResidueMatrix((len(rows), width), "csr", values, indices, pointers)
        return cls.of(M if values.dtype.kind == "V" else M.with_values(values))

    @classmethod
    def compressed(cls, M: CSR | CSC | ResidueMatrix) -> Self:
        """Pack M in its own sparse format, with its values as they are."""
        shape, layout = (int(M.shape[0]), int(M.shape[1])), ResidueMatrix.of(M).layout
        index = index_type(shape[1] if layout == "csr" else shape[0])
        pointers = M.indptr.astype("i4" if len(M.data) < 1 << 31 else "i8", copy=False)
        return cls(shape, layout, [M.data, M.indices.astype(index, copy=False), pointers])

    @property
    def nnz(self) -> int:
        return int(
            np.count_nonzero(is_nonzero(self.arrays[0])) if self.layout == "dense" else self.arrays[1].size
        )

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

    def matrix(self) -> Any:
        """Unpack the matrix, as a numpy array, a scipy sparse array or a ``ResidueMatrix``."""
        if self.layout == "dense":
            return self.arrays[0]
        if self.dtype.kind == "V":
            return ResidueMatrix(self.shape, self.layout, *self.arrays)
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


def is_nonzero(values: Array) -> Array:
    """Mark the values other than 0. numpy's own test is slow on residues."""
    if values.dtype.kind != "V":
        return np.asarray(values != 0)
    words = np.moveaxis(values[..., None].view(np.uint64), -1, 0)
    return np.asarray(reduce(np.bitwise_or, words) != 0)


def _dense(M: CSR | CSC | ResidueMatrix) -> Array:
    if not isinstance(M, ResidueMatrix):
        return M.toarray(order="C")
    whole = np.zeros(M.shape, M.data.dtype)
    whole[M.with_values(np.ones(M.size, bool)).tocoo().coords] = M.data
    return whole


def index_type(span: int) -> np.dtype[Any]:
    """The narrowest type for indices below ``span``."""
    return np.dtype("u2" if span <= 1 << 16 else "i4" if span < 1 << 31 else "i8")


def narrowed(values: Array) -> Array:
    """Real ``values`` in the narrowest type that holds them exactly. The first few rule out most types."""
    if values.dtype.kind in "cV":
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
