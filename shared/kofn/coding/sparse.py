"""Building, slicing and multiplying CSR and CSC matrices with fewer copies than scipy makes."""

from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, CSR, Array

C = TypeVar("C", CSR, CSC)

_JOINED_AT_ONCE = 1 << 18  # Entries, so that the copies stay in the cache.
_LEAST_RUN = 512  # Terms.
_MOST_RUN_SUMS = 1 << 22


def padded_rows(A: CSC, count: int) -> CSR:
    """Aᵀ with empty rows added up to ``count``, sharing A's memory."""
    pointers = np.pad(A.indptr, (0, count - A.shape[1]), mode="edge")
    return sp.csr_array((A.data, A.indices, pointers), shape=(count, A.shape[0]))


def selector(coefficients: Array, size: int) -> CSR:
    """Build ``kron(coefficients, I)``, which combines a vertical stack of matrices of ``size`` rows each."""
    chosen = np.flatnonzero(coefficients)
    shape = (size, size * len(coefficients))
    index = sp.get_index_dtype(maxval=shape[1])
    columns = (np.arange(size)[:, None] + size * chosen).astype(index).ravel()
    pointers = np.arange(size + 1, dtype=index) * len(chosen)
    return sp.csr_array((np.tile(coefficients[chosen], size), columns, pointers), shape=shape)


def segment_sums(weights: Array, cuts: Array) -> CSR:
    """Build the matrix whose product with X is the weighted sum of X's rows between each two ``cuts``."""
    index = sp.get_index_dtype(maxval=len(weights))
    places = np.arange(len(weights), dtype=index)
    return _compressed(sp.csr_array, weights, places, cuts.astype(index), (len(cuts) - 1, len(weights)))


def major_range(M: C, start: int, stop: int) -> C:
    """Some rows of a CSR matrix, or some columns of a CSC one, sharing M's memory."""
    held = slice(M.indptr[start], M.indptr[stop])
    pointers = M.indptr[start : stop + 1] - held.start
    shape = (stop - start, M.shape[1]) if M.format == "csr" else (M.shape[0], stop - start)
    return _compressed(type(M), M.data[held], M.indices[held], pointers, shape)


def _compressed(kind: type[C], values: Array, indices: Array, pointers: Array, shape: tuple[int, int]) -> C:
    """Wrap the arrays as they are. scipy's constructor would copy a view that is a small part of its base."""
    M = kind(shape, dtype=values.dtype)
    M.data, M.indices, M.indptr = values, indices, pointers
    return M


def major_sums(M: C, values: Array, combine: np.ufunc = np.add) -> Array:
    """Reduce ``values``, which stand for ``M.data``, over each CSR row or CSC column. Empty ones give 0."""
    sums = np.zeros(len(M.indptr) - 1, values.dtype)
    filled = np.flatnonzero(np.diff(M.indptr))
    sums[filled] = combine.reduceat(values, M.indptr[filled])
    return sums


def with_room(counts: Array, width: int, dtype: Any) -> CSR:
    """Allocate a matrix with ``counts[i]`` entries in row i, for ``fill_rows`` to write."""
    pointers = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    index = sp.get_index_dtype(maxval=max(int(pointers[-1]), len(counts), width))
    values, indices = np.empty(pointers[-1], dtype), np.empty(pointers[-1], index)
    return _compressed(sp.csr_array, values, indices, pointers.astype(index), (len(counts), width))


def fill_rows(M: CSR, first: int, parts: list[CSR]) -> None:
    """Write ``parts``, side by side, to the rows from ``first`` on. ``hstack`` would copy them twice."""
    height = parts[0].shape[0]
    pointers = M.indptr[first : first + height + 1]
    cuts = np.searchsorted(pointers, np.arange(pointers[0], pointers[-1], _JOINED_AT_ONCE))
    for start, stop in pairwise(sorted({*cuts.tolist(), height})):
        joined = sp.hstack([major_range(part, start, stop) for part in parts], format="csr")
        own = slice(pointers[start], pointers[stop])
        M.data[own], M.indices[own] = joined.data, joined.indices


def product_in_runs(A: CSR, B: CSR) -> CSR:
    """``A @ B``, with A's long rows summed in runs.

    The rounding errors of many equal terms line up, and decoding magnifies them. Runs are made longer where
    their sums would otherwise take much memory.
    """
    run = max(_LEAST_RUN, A.nnz * B.shape[1] // _MOST_RUN_SUMS)
    counts = -(-np.diff(A.indptr) // run)
    if B.nnz <= run or counts.max(initial=0) <= 1:
        return A @ B
    cuts = np.concatenate([[0], np.cumsum(counts)])
    starts = np.repeat(A.indptr[:-1] - run * cuts[:-1], counts) + run * np.arange(cuts[-1])
    pointers = np.append(starts, A.nnz).astype(A.indptr.dtype)
    runs = _compressed(sp.csr_array, A.data, A.indices, pointers, (len(starts), A.shape[1]))
    return segment_sums(np.ones(len(starts)), cuts) @ (runs @ B)


def compressed_bytes(M: CSR | CSC) -> int:
    return int(M.data.nbytes + M.indices.nbytes + M.indptr.nbytes)
