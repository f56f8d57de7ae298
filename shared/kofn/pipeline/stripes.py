"""Cutting a matrix into stripes small enough to code in memory."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from kofn._types import CSC, Array
from kofn.coding.sparse import major_range
from kofn.pipeline.code import Code
from kofn.pipeline.manifest import Encoding

STRIPE_NNZ = 1 << 24
"""The most nonzeros in a stripe, unless a backend has less memory."""


def column_cost(code: Code, density: float, rows: int) -> float:
    """The memory, in nonzeros, that even an empty column takes: its keys and its share of the masks."""
    return 4.0 + density * rows * code.tasks / code.blocks * (2 + code.masks / 4)


class Shard(Struct, frozen=True):
    """What is known of a matrix, or of one of its column shards, once it has been read."""

    source: str
    shape: tuple[int, int]
    nnz: int
    is_complex: bool
    symmetry: str | None

    @classmethod
    def of(cls, A: CSC, source: str, encoding: Encoding, *, whole: bool) -> "Shard":
        # Sharing blocks between the products would tell a worker that the matrix is symmetric.
        shares_blocks = whole and encoding.settings.product == "both" and not encoding.settings.privacy
        shape = (int(A.shape[0]), int(A.shape[1]))
        return cls(source, shape, int(A.nnz), A.dtype.kind == "c", _symmetry(A) if shares_blocks else None)


class Cut(NamedTuple):
    """Consecutive columns of a shard (for Aᵀx) or of its transpose (for Ax), from ``start`` on."""

    product: str
    start: int
    columns: CSC


def _symmetry(A: CSC) -> str | None:
    if A.shape[0] != A.shape[1]:
        return None
    T = A.T.tocsc()
    if not (np.array_equal(A.indptr, T.indptr) and np.array_equal(A.indices, T.indices)):
        return None
    if np.array_equal(A.data, T.data):
        return "symmetric"
    return "hermitian" if np.array_equal(A.data, T.data.conj()) else None


def cut(A: CSC, shard: Shard, encoding: Encoding, most_nnz: int) -> Iterator[Cut]:
    """The stripes of ``A``, for each product that the encoding serves."""
    wanted = encoding.settings.product
    for product in ("ATx", "Ax"):
        if wanted not in (product, "both") or (product == "Ax" and shard.symmetry):
            continue
        M, code, density = A if product == "ATx" else A.T.tocsc(), encoding.code, encoding.settings.privacy
        cost = column_cost(code, density, M.shape[0]) * np.arange(M.shape[1] + 1)
        if density < 1:  # Under a full mask, even the stripes' widths must depend on the shape alone.
            cost += M.indptr
        for start, columns in split_columns(M, cost, most_nnz, narrowest=code.blocks):
            yield Cut(product, start, columns)


def split_columns(M: CSC, cost: Array, most: int, narrowest: int = 1) -> Iterator[tuple[int, CSC]]:
    """Views of ranges of columns, each with its first column, that share the cumulative ``cost`` evenly."""
    count = max(1, min(-(-int(cost[-1]) // most), M.shape[1] // narrowest))
    inner = np.unique(np.searchsorted(cost, np.arange(1, count) * (cost[-1] / count)))
    for start, stop in pairwise([0, *inner[inner < M.shape[1]].tolist(), M.shape[1]]):
        yield start, major_range(M, start, stop)
