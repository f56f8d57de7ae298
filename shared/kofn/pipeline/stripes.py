"""Cutting a matrix into stripes small enough to code in memory."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import CSC
from kofn.pipeline.manifest import Encoding

STRIPE_NNZ = 1 << 24
"""The most nonzeros in a stripe, unless a backend has less memory."""

COLUMN_COST = 4
"""A column takes as much memory as this many nonzeros, even when it is empty."""


class Shard(Struct, frozen=True):
    """What is known of a matrix, or of one of its column shards, once it has been read."""

    source: str
    shape: tuple[int, int]
    nnz: int
    is_complex: bool
    symmetry: str | None

    @classmethod
    def of(cls, A: CSC, source: str, encoding: Encoding, *, whole: bool) -> "Shard":
        shares_blocks = whole and encoding.settings.product == "both"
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
        for start, columns in split_columns(A if product == "ATx" else A.T.tocsc(), most_nnz):
            yield Cut(product, start, columns)


def split_columns(M: CSC, most_nnz: int) -> Iterator[tuple[int, CSC]]:
    """Ranges of columns of about equal weight, each with its first column. They share M's memory."""
    cost = M.indptr + COLUMN_COST * np.arange(M.shape[1] + 1)
    count = max(1, -(-int(cost[-1]) // most_nnz))
    inner = np.unique(np.searchsorted(cost, np.arange(1, count) * (cost[-1] / count)))
    for start, stop in pairwise([0, *inner[inner < M.shape[1]].tolist(), M.shape[1]]):
        held = slice(M.indptr[start], M.indptr[stop])
        columns = sp.csc_array((M.shape[0], stop - start), dtype=M.dtype)
        # The constructor would copy a view that is a small part of its base.
        columns.data, columns.indices = M.data[held], M.indices[held]
        columns.indptr = M.indptr[start : stop + 1] - held.start
        yield start, columns
