"""``pca`` checks its arguments, and hands an encoded matrix's products to ``linalg``."""

from functools import partial
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.api.columns import mask_of
from kofn.api.components import PrincipalComponents, outlasting_losses
from kofn.api.matrix import CodedMatrix
from kofn.errors import InputError, warn
from kofn.linalg.pca import decompose
from kofn.linalg.scatter import GramProducts, Search
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import number, whole, yes_or_no
from kofn.pipeline.product.operands import ChosenColumns


def pca(
    M: CodedMatrix,
    k: int = 50,
    *,
    center: bool = True,
    scale: bool = False,
    columns: Any = None,
    seed: int = 0,
    tolerance: float = 2e-5,
    most_passes: int = 500,
) -> PrincipalComponents:
    """Find the first k principal components of a t × r matrix, whose rows are the samples.

    The definitions and the signs are scikit-learn's. The dense, centred matrix is never formed.

    Args:
        M: The matrix, encoded so that it gives ``M.gram``. Hedged for ``product="Ax"`` is fastest.
        k: How many components.
        center: Whether to subtract each column's mean. Without that, this is a truncated SVD.
        scale: Whether to divide each column by its standard deviation, as ``StandardScaler`` does.
        columns: The columns to use, as a mask, as indices or as labels. By default all.
        seed: Picks the first vectors. On a hedged matrix, the same seed gives the same bits under any faults.
        tolerance: The search ends when each residual is at most this share of its eigenvalue.
        most_passes: It also ends after about so many products, with a warning, and keeps what it has.

    Returns:
        The components, their variances and the rows' scores.

    >>> M = cluster.encode([[0, 0], [3, 4], [6, 8]], scheme="hedged", product="Ax")
    >>> p = kofn.pca(M, 1)
    >>> p.components, p.explained_variance, p.scores.round(9).ravel() + 0
    (array([[0.6, 0.8]]), array([25.]), array([-5.,  0.,  5.]))
    """
    if not isinstance(M, CodedMatrix):
        raise InputError(
            "pca takes a matrix that cluster.encode or cluster.open gave, and not its transpose or an array: "
            'write cluster.encode(A, scheme="hedged", product="Ax"), with transpose=True if need be'
        )
    center, scale, mask = yes_or_no("center", center), yes_or_no("scale", scale), mask_of(M, columns)
    rows, limit = M.shape[0], min(M.shape[0], int(mask.sum()))
    if rows < 2 and center:
        raise InputError(f"a variance takes at least 2 rows, and the matrix has {rows}; is it transposed?")
    if whole("k", k, 1) > limit:
        raise InputError(
            f"{rows:,} rows and {mask.sum():,} columns have at most {limit:,} components: lower k"
        )
    A = _gram_products(M)
    search = Search(
        rng=np.random.default_rng(whole("seed", seed, 0)),
        tolerance=number("tolerance", tolerance, 1),
        most_passes=whole("most_passes", most_passes, 1),
        entropy=M._session.backend.entropy,
        progress=partial(M._session.progress.stage, "finding components"),
    )
    found = decompose(A, M.mean(axis=0), M.var(axis=0), mask, k, search, center=center, scale=scale)
    for caveat in found.warnings:
        warn(caveat)
    return PrincipalComponents(M, **found._asdict())


def _gram_products(M: CodedMatrix) -> GramProducts:
    """Give M's products as functions, or refuse a matrix that was not encoded for them."""
    M._handle.require_open()  # After a fork, this is what gives the matrix a session in the new process.
    manifest = M._manifest
    passes = len(manifest.steps(manifest.choose(Product.GRAM)))

    def times(X: Array) -> Array:
        return outlasting_losses(lambda: M.gram @ X)

    def triangle(mask: Array, w: Array, expected: float) -> Array:
        chosen = ChosenColumns(mask, w, expected)
        return outlasting_losses(lambda: M._session.gram_matrix(manifest, chosen, M.timeout))

    has_triangle = passes == 1 and not manifest.is_complex
    return GramProducts(M.shape[0], M.dtype, times, passes, triangle if has_triangle else None)
