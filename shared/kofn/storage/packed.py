"""A matrix as the fields of a record."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, Self

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import Array, Matrix


class Packed(Struct, frozen=True):
    """A dense or compressed matrix, with the narrowest indices that hold it."""

    shape: tuple[int, int]
    layout: Literal["dense", "csr", "csc"]
    arrays: list[Array]

    @classmethod
    def of(cls, M: Matrix) -> Self:
        shape = (int(M.shape[0]), int(M.shape[1]))
        if isinstance(M, np.ndarray):
            return cls(shape, "dense", [M])
        layout: Literal["csr", "csc"] = "csr" if M.format == "csr" else "csc"
        span = shape[1] if layout == "csr" else shape[0]
        index = np.dtype("u2" if span <= 1 << 16 else "i4" if span < 1 << 31 else "i8")
        pointers = M.indptr.astype("i4" if M.nnz < 1 << 31 else "i8", copy=False)
        if M.nnz * (M.data.itemsize + index.itemsize) > shape[0] * shape[1] * M.data.itemsize:
            return cls.of(M.toarray(order="C"))
        return cls(shape, layout, [M.data, M.indices.astype(index, copy=False), pointers])

    @property
    def nnz(self) -> int:
        return int(np.count_nonzero(self.arrays[0]) if self.layout == "dense" else self.arrays[0].size)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def matrix(self) -> Matrix:
        if self.layout == "dense":
            return self.arrays[0]
        values, indices, pointers = self.arrays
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
