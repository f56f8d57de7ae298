"""``pca`` finds the principal components of an encoded matrix from its Gram products."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eigh

from kofn._types import Array
from kofn.api.columns import mask_of
from kofn.api.components import PrincipalComponents, outlasting_losses
from kofn.api.matrix import CodedMatrix
from kofn.coding.lanczos import Eigenpairs, Lanczos
from kofn.errors import InputError, warn
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import number, whole, yes_or_no

FEW_COLUMNS = 2500
"""Up to so many, the workers send the columns' whole Gram matrix."""

_EPSILON = float(np.finfo(float).eps)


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
    M._manifest.choose(Product.GRAM)
    rng = np.random.default_rng(whole("seed", seed, 0))

    means, variances = M.mean(axis=0), M.var(axis=0)
    if not np.isfinite(rows * (variances + abs(means) ** 2)[mask]).all():
        raise InputError("the squares of the matrix's values overflow: scale it down")
    variances[variances <= (4 * _EPSILON * abs(means)) ** 2] = 0
    divisors = np.where(scale & (variances > 0), np.sqrt(variances), 1.0)
    offsets = means if center else np.zeros_like(means)
    # A column that is 0 once it is centred adds nothing but rounding errors.
    scatter = _Scatter(M, mask & ((variances > 0) | (offsets != means)), offsets, divisors)
    found = scatter.largest(k, number("tolerance", tolerance, 1), whole("most_passes", most_passes, 1), rng)

    components, squares = np.zeros((k, M.shape[1]), M.dtype), np.zeros(k)
    count = len(found.values)
    components[:count, scatter.mask], squares[:count] = found.vectors.conj().T, np.maximum(found.values, 0)
    components[np.arange(count, k), np.flatnonzero(mask & ~scatter.mask)[: k - count]] = 1
    largest = components[np.arange(k), abs(components).argmax(axis=1)]
    components = components * (abs(largest) / largest)[:, None] + 0.0

    total = float((variances / divisors**2)[mask].sum())
    if center:
        explained, total = squares / (rows - 1), total * rows / (rows - 1)
    else:  # As TruncatedSVD has it: the variance of the scores, with no correction.
        explained = np.maximum(0, squares / rows - abs(components.conj() @ (means / divisors)) ** 2)
    caveats = scatter.caveats(found)
    for caveat in caveats:
        warn(caveat)
    return PrincipalComponents(
        matrix=M,
        components=components,
        explained_variance=explained,
        explained_variance_ratio=explained / (total or 1.0),
        singular_values=np.sqrt(squares),
        mean=offsets,
        scale=divisors,
        columns=mask,
        is_centered=center,
        passes=scatter.passes,
        converged=bool(found.converged.all()),
        warnings=caveats,
    )


class _Scatter:
    """CᴴC, where C has the columns of M in ``mask``, less their ``offsets`` and over their ``divisors``."""

    def __init__(self, M: CodedMatrix, mask: Array, offsets: Array, divisors: Array) -> None:
        self.mask, self.passes = mask, 0
        self._M = M
        self._divisors = divisors[mask, None]
        self._shift = np.sqrt(M.shape[0]) * offsets[mask, None].conj() / self._divisors

    def largest(self, count: int, tolerance: float, most_passes: int, rng: np.random.Generator) -> Eigenpairs:
        """Its largest eigenpairs: so many, or all if it has fewer."""
        manifest, progress, size = self._M._manifest, self._M._session.progress, len(self._divisors)
        if not (count := min(count, size)):
            return Eigenpairs(np.zeros(0), np.zeros((0, 0)), np.zeros(0, bool))

        def goes_on(converged: int) -> bool:
            progress.stage("finding components", converged, count)
            return self.passes < most_passes

        goes_on(0)
        if size > FEW_COLUMNS or manifest.is_complex or len(manifest.steps(Product.GRAM)) > 1:
            return Lanczos(self._times, size, self._M.dtype, tolerance, goes_on).largest(count, rng)
        C = self._in_passes(2, lambda: self._M._session.gram_matrix(manifest, self.mask, self._M.timeout))
        C /= self._divisors * self._divisors.T
        C -= self._shift * self._shift.T
        # LAPACK's search for a subset can miss some of many equal eigenvalues.
        values, vectors = eigh(C, subset_by_index=(size - count, size - 1), check_finite=False)
        if len(values) < count:
            values, vectors = eigh(C, driver="evd", check_finite=False)
        return Eigenpairs(values[::-1][:count], vectors[:, ::-1][:, :count], np.ones(count, bool))

    def caveats(self, found: Eigenpairs) -> list[str]:
        """What a user should know before trusting these eigenpairs."""
        caveats = []
        if not found.converged.all():
            caveats.append(
                f"{(~found.converged).sum()} of the components have not converged in {self.passes} passes, "
                f"from number {found.converged.argmin() + 1} on, and are only the best found: raise "
                "most_passes (--most-passes)"
            )
        noise = 8 * _EPSILON * np.square(abs(self._shift)).sum()
        if len(found.values) and noise > 1e-6 * max(found.values[-1], 1e-4 * found.values[0]):
            caveats.append(
                f"the mean of column {np.flatnonzero(self.mask)[abs(self._shift).argmax()]} is so far above "
                "the matrix's spread that subtracting it has cost digits: subtract it before encoding"
            )
        return caveats

    def _times(self, X: Array) -> Array:
        whole_x = np.zeros((len(self.mask), X.shape[1]), X.dtype)
        whole_x[self.mask] = X / self._divisors
        Y = self._in_passes(len(self._M._manifest.steps(Product.GRAM)), lambda: self._M.gram @ whole_x)
        return np.asarray(Y[self.mask] / self._divisors - self._shift @ (self._shift.conj().T @ X))

    def _in_passes(self, passes: int, product: Callable[[], Array]) -> Array:
        self.passes += passes
        return outlasting_losses(product)
