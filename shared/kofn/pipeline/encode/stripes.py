"""Cutting a matrix into stripes small enough to code in memory."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from kofn._types import CSC, CSR
from kofn.coding.sparse import major_range
from kofn.formats.arrays import as_matrix
from kofn.pipeline.encode.transforms import fits_single, transformed
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.placement import piece_count
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.model.stripe_data import MatrixInfo, StripeData, column_cost
from kofn.pipeline.schemes.choice import scheme_of


def stripe_count(cost: float, columns: int, most: int, code: Code) -> int:
    """Count the stripes that keep each one's cost to ``most``, as far as there are columns for them."""
    return max(1, min(ceil(cost / most), columns // scheme_of(code).narrowest_stripe))


def spans(costs: Sequence[float], nnz: int) -> list[tuple[float, float]]:
    """The ``span`` of each of one product's stripes, from their ``costs`` and the matrix's nonzeros."""
    ends = np.cumsum(np.add(costs, 1e-9))
    return list(pairwise([0.0, *(piece_count(nnz) * (ends / ends[-1])).tolist()]))


def _symmetry(A: Any) -> str | None:
    if A.shape[0] != A.shape[1]:
        return None
    # A few entries rule out most matrices without a transpose.
    for entry in np.linspace(0, A.nnz - 1, min(A.nnz, 8), dtype=int):
        row, column = A.indices[entry], np.searchsorted(A.indptr, entry, "right") - 1
        if A[column, row] not in (A.data[entry], A.data[entry].conjugate()):
            return None
    T = A.T.tocsc()
    if not (np.array_equal(A.indptr, T.indptr) and np.array_equal(A.indices, T.indices)):
        return None
    if np.array_equal(A.data, T.data):
        return "symmetric"
    return "hermitian" if np.array_equal(A.data, T.data.conj()) else None


def ready_to_cut(matrix: Any, settings: Settings) -> tuple[CSC | CSR, MatrixInfo]:
    """Bring a matrix in memory to scipy's canonical form, transform its values, and describe it."""
    stays_by_rows = getattr(matrix, "format", None) == "csr" and settings.products == (Product.AX,)
    A: Any = as_matrix(matrix.T, "the transpose of A").T if stays_by_rows else as_matrix(matrix)
    is_single = settings.changes_values and fits_single(A.data)
    if settings.changes_values:
        sums = A @ np.ones(A.shape[1]) if settings.normalize else None
        A = transformed(A, (0, 0), sums, settings, is_single=is_single)
    # Sharing blocks between the products would tell a worker that the matrix is symmetric.
    symmetry = None if settings.hides_values else _symmetry(A.T if stays_by_rows else A)
    shape = (int(A.shape[0]), int(A.shape[1]))
    return A, MatrixInfo(shape, int(A.nnz), A.dtype.kind == "c", symmetry, is_single)


def cut(A: CSC | CSR, info: MatrixInfo, encoding: Encoding, most_nnz: int) -> Iterator[StripeData]:
    """Cut a matrix that is in memory into stripes of equal cost, for each product that is encoded for.

    Args:
        A: The t × r matrix.
        info: What is known of it. A symmetric matrix is cut for Aᵀx only.
        encoding: Its code and settings.
        most_nnz: Roughly the most nonzeros in a stripe.
    """
    code, density = encoding.code, encoding.settings.density
    for product in (Product.ATX,) if info.symmetry else encoding.settings.products:
        M = (A if product is Product.ATX else A.T).tocsc()
        cost = column_cost(code, density, M.shape[0]) * np.arange(M.shape[1] + 1)
        if density < 1:  # Under a full mask, even the stripes' widths must depend on the shape alone.
            cost += M.indptr
        count = stripe_count(cost[-1], M.shape[1], most_nnz, code)
        inner = np.unique(np.searchsorted(cost, np.arange(1, count) * (cost[-1] / count)))
        cuts = [0, *inner[inner < M.shape[1]].tolist(), M.shape[1]]
        own_spans = spans(np.diff(cost[cuts]).tolist(), encoding.settings.visible_nnz(info.shape, info.nnz))
        for (start, stop), span in zip(pairwise(cuts), own_spans, strict=True):
            yield StripeData(product, start, major_range(M, start, stop), span=span)
