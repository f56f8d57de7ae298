"""``Compressed`` holds a CSR or CSC matrix in its stored types, checked once and multiplied many times."""

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from math import isqrt
from typing import Literal

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, CSR, Array
from kofn.errors import DamagedRecord
from kofn.kernels.native import VALUE_TYPES, Arrays, installed, kernel

Layout = Literal["csr", "csc"]

MOST_CHOSEN = 4096
"""The most columns whose Gram matrix multiply.c forms."""

_POINTER_TYPES = {np.dtype("i4"), np.dtype("i8")}
_INDEX_TYPES = {np.dtype("u2"), *_POINTER_TYPES}
_LEAST_TERMS = 1 << 19  # For each thread. Fewer are multiplied in less time than it takes to start one.


def require_well_formed(
    shape: tuple[int, int], layout: Layout, values: Array, indices: Array, pointers: Array
) -> None:
    """Raise ``DamagedRecord`` unless a product with these arrays stays within them, and within X and Y."""
    lines, span = shape if layout == "csr" else shape[::-1]
    if not (values.ndim == indices.ndim == pointers.ndim == 1 and min(shape) >= 0 and max(shape) < 1 << 62):
        cause = "its arrays do not have the form of a sparse matrix"
    elif indices.dtype not in _INDEX_TYPES or pointers.dtype not in _POINTER_TYPES:
        cause = f"its indices are {indices.dtype} and its pointers {pointers.dtype}"
    elif len(pointers) != lines + 1 or pointers[0] != 0 or not pointers[-1] == len(values) == len(indices):
        cause = "its pointers do not fit its shape and its entries"
    elif (pointers[1:] < pointers[:-1]).any():
        cause = "its pointers go backwards"
    elif len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < span:
        cause = "it has an index outside its shape"
    else:
        return
    raise DamagedRecord(cause)


class Compressed:
    """A sparse matrix that multiplies dense ones, with the kernel that ``kofn.kernel()`` names.

    The C kernel reads the arrays as they are. scipy, which also takes all complex matrices, needs a copy of
    them in doubles.

    Args:
        shape: Rows and columns.
        layout: "csr" or "csc".
        values: Complex doubles, real ones, or a narrower real type that stands for doubles.
        indices: The column (CSR) or the row (CSC) of each value.
        pointers: Where each row (CSR) or column (CSC) starts, and then the number of values.
    """

    def __init__(
        self, shape: tuple[int, int], layout: Layout, values: Array, indices: Array, pointers: Array
    ) -> None:
        require_well_formed(shape, layout, values, indices, pointers)
        if values.dtype not in VALUE_TYPES and values.dtype != complex:
            raise DamagedRecord(f"its values are {values.dtype}")
        if values.dtype == np.float16 and not np.isfinite(values).all():
            raise DamagedRecord("it has a value that is not finite")
        self.shape = shape
        self.dtype = np.result_type(values.dtype, float)
        self.kernel = "scipy" if self.dtype == complex else kernel()
        self._is_csc = layout == "csc"
        self.arrays = [np.require(array, requirements=["C", "A"]) for array in (values, indices, pointers)]
        if self.kernel == "scipy":
            self._scipy = self.to_scipy()
            self.arrays = [self._scipy.data, self._scipy.indices, self._scipy.indptr]
        else:
            self._variant, self._native = installed().variants[self.kernel], Arrays.of(*self.arrays)

    def to_scipy(self) -> CSR | CSC:
        """Give the matrix as scipy's, in doubles. It shares the arrays that need no widening."""
        values, indices, pointers = self.arrays
        kind = sp.csc_array if self._is_csc else sp.csr_array
        return kind((values.astype(self.dtype, copy=False), indices, pointers), shape=self.shape)

    def rows(self, start: int, stop: int) -> "Compressed":
        """Some rows of a CSR matrix, for multiplying only. The C kernel reads them where they lie."""
        part = copy(self)
        part.shape = (stop - start, self.shape[1])
        part.arrays = [*self.arrays[:2], self.arrays[2][start : stop + 1]]
        if len(part.arrays[2]) != stop - start + 1 or self._is_csc:
            raise ValueError(f"a matrix of shape {self.shape} has no rows {start} to {stop}")
        if self.kernel == "scipy":
            part._scipy = self._scipy[start:stop]
        else:
            part._native = Arrays.of(*part.arrays)
        return part

    def add_transposed(self, X: Array, Y: Array, touched: slice) -> None:
        """Add this CSR matrix's transpose times ``X`` to the ``touched`` rows of ``Y``, which hold zeros."""
        if (len(X), len(Y)) != self.shape or X.shape[1:] != Y.shape[1:] or not Y.flags.carray or self._is_csc:
            raise ValueError(f"a matrix of shape {self.shape} cannot take shape {X.shape} to {Y.shape}")
        X, Y = np.require(X, Y.dtype, ["C", "A"]).view(self.dtype), Y.view(self.dtype)
        if self.kernel == "scipy":
            Y[touched] = (self._scipy.T @ X)[touched]
        elif Y.size:
            self._variant(self._native, True, 0, len(X), X.ctypes.data, Y.ctypes.data, X.shape[1])

    def add_gram_matrix(self, places: Array, triangle: Array) -> None:
        """Add the Gram matrix of some columns of this real CSR matrix to ``triangle``, which holds zeros.

        Args:
            places: For each column with entries, its place among the chosen ones, counting from 1, or else 0.
            triangle: The lower triangle of the Gram matrix, row after row.
        """
        chosen, places = isqrt(2 * len(triangle)), np.require(places, float, ["C", "A"])
        fits = len(triangle) == chosen * (chosen + 1) // 2 and chosen <= MOST_CHOSEN
        is_writable = triangle.dtype == float and triangle.flags.carray
        if not (fits and is_writable and places.shape == self.shape[1:]) or self._is_csc:
            raise ValueError(f"a matrix of shape {self.shape} has no Gram matrix of {len(triangle)} entries")
        if self.kernel != "scipy" and (function := installed().gram_matrix):
            function(self._native, self.shape[0], places.ctypes.data, chosen, triangle.ctypes.data)
            return
        entries = self._scipy.tocoo()
        kept = (at := places[entries.col].astype(np.int64) - 1) >= 0
        S = sp.csr_array((entries.data[kept], (entries.row[kept], at[kept])), shape=(self.shape[0], chosen))
        lower = sp.tril(S.T.tocsr() @ S, format="coo")
        triangle[lower.row.astype(np.int64) * (lower.row + 1) // 2 + lower.col] = lower.data

    def times(self, X: Array, out: Array | None = None, threads: int = 1) -> Array:
        """The product with ``X``, which has a vector in each column.

        It has scipy's bits, except that several threads on a CSC matrix add up sums of their own.

        Args:
            X: Real or complex, with as many rows as this matrix has columns.
            out: An array for the product, stored by rows. By default a new one.
            threads: The most that may share the work.
        """
        X = np.require(X, complex if X.dtype.kind == "c" else float, ["C", "A"])
        if X.ndim != 2 or len(X) != self.shape[1]:
            raise ValueError(f"a matrix of shape {self.shape} cannot multiply one of shape {X.shape}")
        shape, dtype = (self.shape[0], X.shape[1]), np.result_type(self.dtype, X.dtype)
        if out is not None and not (out.shape == shape and out.dtype == dtype and out.flags.carray):
            raise ValueError(f"the product needs a writable {dtype} array of shape {shape}, stored by rows")
        if out is not None and np.may_share_memory(X, out):
            raise ValueError("the product cannot be written over X")
        # To a real matrix, a complex vector is two real ones.
        X = X.view(self.dtype) if self.dtype != complex else X
        if self.kernel == "scipy":
            product: Array = (self._scipy @ X).view(dtype)
            if out is None:
                return product
            out[:] = product
            return out
        out = np.empty(shape, dtype) if out is None else out
        if out.size:
            self._multiply(X, out.view(float), threads)
        return out

    def _multiply(self, X: Array, Y: Array, threads: int) -> None:
        """Threads take ranges of lines with equal nonzeros. ctypes releases the GIL for them."""
        pointers, width = self.arrays[2], X.shape[1]
        nnz, lines = int(pointers[-1] - pointers[0]), len(pointers) - 1

        def multiply(first: int, stop: int, into: Array) -> None:
            if self._is_csc:
                into.fill(0)
            self._variant(self._native, self._is_csc, first, stop, X.ctypes.data, into.ctypes.data, width)

        # For CSC, every thread fills a Y of its own, which must be little work beside its share of the terms.
        threads = min(threads, nnz * width // _LEAST_TERMS, nnz // (8 * len(Y)) if self._is_csc else lines)
        if threads <= 1:
            multiply(0, lines, Y)
            return
        starts = pointers[0] + np.arange(1, threads) * nnz // threads
        cuts = [0, *np.searchsorted(pointers, starts).tolist(), lines]
        others = [np.empty_like(Y) if self._is_csc else Y for _ in range(threads - 1)]
        with ThreadPoolExecutor(threads - 1) as pool:
            working = pool.map(multiply, cuts[1:-1], cuts[2:], others)
            multiply(0, cuts[1], Y)
            list(working)
        for part in others if self._is_csc else ():
            Y += part
