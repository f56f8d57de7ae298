"""Principal components from a matrix's Gram products, with scikit-learn's definitions and signs."""

from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from kofn._types import Array
from kofn.errors import InputError
from kofn.linalg.scatter import Moments, Products, Scatter, Search

_EPSILON = float(np.finfo(float).eps)
_FAINTEST = 1e-290  # Below this mean square, a column's variance has lost digits to underflow.


class Decomposition(Struct, frozen=True):
    """What a PCA finds. ``kofn.PrincipalComponents`` describes the fields."""

    components: Array
    explained_variance: Array
    explained_variance_ratio: Array
    singular_values: Array
    mean: Array
    scale: Array
    columns: Array
    is_centered: bool
    passes: int
    converged: bool
    warnings: list[str]


def decompose(
    A: Products, moments: Moments, mask: Array, k: int, search: Search, *, center: bool, scale: bool
) -> Decomposition:
    """Find the first k principal components of a t × r matrix, without forming the centred matrix.

    Args:
        A: The matrix.
        moments: What is known of its r columns.
        mask: The columns to use.
        k: How many components. It is at most t, and at most the number of those columns.
        search: The settings of the search for eigenpairs.
        center, scale: Whether to subtract each column's mean, and to divide by its standard deviation.
    """
    _require_range(moments, A.rows, mask, k, scale=scale)
    means = moments.means
    # Rounding alone can give a constant column so much variance.
    is_constant = np.sqrt(moments.variances) <= 4 * _EPSILON * abs(means)
    variances = np.where(is_constant, 0, moments.variances)
    divisors = np.where(scale & ~is_constant, np.sqrt(variances), 1.0)
    # A column that is 0 once it is centred adds nothing but rounding errors.
    used = mask & ~(is_constant & (center | (means == 0)))
    scatter = Scatter(A, replace(moments, variances=variances), used, divisors, center=center)
    found, unit = scatter.largest(k, search), scatter.unit

    components, squares = np.zeros((k, len(mask)), A.dtype), np.zeros(k)
    count = len(found.values)
    components[:count, scatter.mask], squares[:count] = found.vectors.conj().T, np.maximum(found.values, 0)
    components[np.arange(count, k), np.flatnonzero(mask & ~scatter.mask)[: k - count]] = 1
    largest = components[np.arange(k), abs(components).argmax(axis=1)]
    components = components * (abs(largest) / largest)[:, None] + 0.0

    total = float(np.square(np.sqrt(variances[used]) / divisors[used] / unit).sum())
    if center:
        explained, total = squares / (A.rows - 1), total * A.rows / (A.rows - 1)
    else:  # As TruncatedSVD has it: the variance of the scores, with no correction.
        explained = squares / A.rows - abs(components[:, used].conj() @ (means / divisors)[used] / unit) ** 2
        if (explained < 1e-8 * squares / A.rows).any():  # The subtraction has cancelled.
            explained[:count] = scatter.variances_along(found.vectors)
    singular_values = np.sqrt(squares) * unit
    ignored = np.sqrt(np.where(mask & ~used, moments.variances, 0)) * np.sqrt(A.rows)
    least = max(singular_values[count - 1], 1e-6 * singular_values[0])
    if ignored.max() > 1e-2 * least > 0 and not scale:
        scatter.warnings.append(
            f"the mean of column {ignored.argmax()} is so far above its spread that the column was taken to "
            "be constant: subtract the mean before encoding"
        )
    return Decomposition(
        components=components,
        explained_variance=np.maximum(explained, 0) * unit * unit,
        explained_variance_ratio=np.maximum(explained, 0) / (total or 1.0),
        singular_values=singular_values,
        mean=means if center else np.zeros_like(means),
        scale=divisors,
        columns=mask,
        is_centered=center,
        passes=scatter.passes,
        converged=bool(found.converged.all()),
        warnings=scatter.warnings,
    )


def _require_range(moments: Moments, rows: int, mask: Array, k: int, *, scale: bool) -> None:
    """Refuse values whose variances a double cannot hold."""
    with np.errstate(over="ignore"):
        squares = moments.variances + abs(moments.means) ** 2
        if not np.isfinite(rows * squares[mask].sum()):
            raise InputError("the squares of the matrix's values overflow: scale it down")
    is_faint = mask & (moments.counts > 0) & (squares < _FAINTEST)
    if is_faint.any() and (scale or (squares[mask] > 1e40 * _FAINTEST).sum() < k):
        raise InputError(f"the squares of the values in column {is_faint.argmax()} underflow: scale it up")


def scoring(components: Array, mean: Array, scale: Array) -> tuple[Array, Array]:
    """Give the r × k ``weights`` and the ``shift`` that make the scores: ``rows @ weights - shift``."""
    weights = np.ascontiguousarray((components.conj() / scale).T)
    return weights, mean @ weights


def clipped(A: Any, mean: Array, scale: Array, limit: float, *, center: bool) -> Any:
    """Standardise the columns of a CSR or CSC matrix, and clip them at ``limit``, as scanpy's ``scale`` does.

    ``clipped_zeros`` are subtracted from the result, so that it has the pattern of ``A``.
    """
    zeros, least = clipped_zeros(mean, scale, limit, center=center), -limit if center else -np.inf
    columns = A.indices if A.format == "csr" else np.repeat(np.arange(A.shape[1]), np.diff(A.indptr))
    values = np.clip((A.data - mean[columns]) / scale[columns], least, limit) - zeros[columns]
    return type(A)((values, A.indices.copy(), A.indptr.copy()), A.shape)


def clipped_zeros(mean: Array, scale: Array, limit: float, *, center: bool) -> Array:
    """Give what standardising and clipping make of a zero in each column."""
    return np.asarray(np.clip(-mean / scale, -limit if center else -np.inf, limit))


def standardised(means: Array, variances: Array, rows: int) -> str | None:
    """Say "centred" or "scaled" if columns with these moments have been made so, and otherwise None.

    Their values may have been clipped since, and their rows may be a subset.
    """
    varies = np.isfinite(variances) & (variances > 0)
    if np.iscomplexobj(means) or not varies.any():
        return None
    means, spreads = means[varies], np.sqrt(variances[varies])
    is_near_zero = np.median(abs(means) / spreads) < 1
    # Without negative values, no column's deviation reaches √rows times its mean.
    has_negatives = np.mean(spreads > np.sqrt(rows) * means) > 1 / 4
    if has_negatives and (is_near_zero or abs(means).mean() < spreads.mean()):
        return "centred"
    totals = means * rows
    if len(means) < 4 or np.allclose(totals, totals.round(), rtol=1e-12, atol=1e-6):  # Counts.
        return None
    low, middle, high = np.quantile(spreads, [0.25, 0.5, 0.75])
    least, most = np.quantile(abs(means), [0.25, 0.75])
    is_unit = high - low < 1e-3 and abs(middle - 1) < 1 / rows + 1e-3
    # In sparse data that is not scaled, the variances differ about as much as the means do.
    is_flat = (
        is_near_zero and 0.8 < middle < 1.1 and len(means) > 20 and 1.2 * (high / low) ** 2 * least < most
    )
    return "scaled" if is_unit or is_flat else None


def most_dispersed(means: Array, variances: Array, count: int) -> Array:
    """Mark the ``count`` columns of highest variance ÷ |mean|. Of equal ones, the earlier is chosen."""
    with np.errstate(divide="ignore"):
        dispersions = np.divide(variances, abs(means), out=np.zeros_like(variances), where=variances > 0)
    mask = np.zeros(len(means), bool)
    mask[np.argsort(-dispersions, kind="stable")[:count]] = True
    return mask
