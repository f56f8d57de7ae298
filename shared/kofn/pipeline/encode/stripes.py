"""Cutting a matrix into stripes small enough to code in memory."""

from collections.abc import Iterator
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from kofn._types import CSC
from kofn.coding.sparse import major_range
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.products import Product

STRIPE_NNZ = 1 << 24
"""The most nonzeros in a stripe, unless a backend has less memory."""


def column_cost(code: Code, density: float, rows: int) -> float:
    """The memory, in nonzeros, that even an empty column takes: its keys and its share of the masks."""
    return 4.0 + density * rows * code.tasks / code.blocks * (2 + code.masks / 4)


def stripe_count(cost: float, columns: int, most: int, code: Code) -> int:
    """No stripe is so narrow that a block, or a worker's share, would be empty."""
    narrowest = code.workers if code.hedged else code.blocks
    return max(1, min(ceil(cost / most), columns // narrowest))


class MatrixInfo(Struct, frozen=True):
    """What is known of a matrix once it has been read."""

    shape: tuple[int, int]
    nnz: int
    """An entry that several shards have counts once for each."""
    is_complex: bool
    symmetry: str | None = None

    @classmethod
    def of(cls, A: CSC, encoding: Encoding) -> "MatrixInfo":
        # Sharing blocks between the products would tell a worker that the matrix is symmetric.
        shares_blocks = len(encoding.settings.products) > 1 and not encoding.settings.privacy
        shape = (int(A.shape[0]), int(A.shape[1]))
        return cls(shape, int(A.nnz), A.dtype.kind == "c", _symmetry(A) if shares_blocks else None)


class StripeData(NamedTuple):
    """Consecutive columns of the matrix (for Aᵀx) or of its transpose (for Ax), from ``start`` on."""

    product: Product
    start: int
    columns: CSC
    top: int = 0
    """The row at which they begin, if they are only a row panel."""


def _symmetry(A: CSC) -> str | None:
    if A.shape[0] != A.shape[1]:
        return None
    T = A.T.tocsc()
    if not (np.array_equal(A.indptr, T.indptr) and np.array_equal(A.indices, T.indices)):
        return None
    if np.array_equal(A.data, T.data):
        return "symmetric"
    return "hermitian" if np.array_equal(A.data, T.data.conj()) else None


def cut(A: CSC, info: MatrixInfo, encoding: Encoding, most_nnz: int) -> Iterator[StripeData]:
    """Cut a matrix that is in memory into stripes of equal cost, for each product that is encoded for.

    Args:
        A: The t × r matrix.
        info: What is known of it. A symmetric matrix is cut for Aᵀx only.
        encoding: Its code and settings.
        most_nnz: Roughly the most nonzeros in a stripe.
    """
    code, density = encoding.code, encoding.settings.privacy
    for product in encoding.settings.products[: 1 if info.symmetry else None]:
        M = A if product is Product.ATX else A.T.tocsc()
        cost = column_cost(code, density, M.shape[0]) * np.arange(M.shape[1] + 1)
        if density < 1:  # Under a full mask, even the stripes' widths must depend on the shape alone.
            cost += M.indptr
        count = stripe_count(cost[-1], M.shape[1], most_nnz, code)
        inner = np.unique(np.searchsorted(cost, np.arange(1, count) * (cost[-1] / count)))
        for start, stop in pairwise([0, *inner[inner < M.shape[1]].tolist(), M.shape[1]]):
            yield StripeData(product, start, major_range(M, start, stop))
