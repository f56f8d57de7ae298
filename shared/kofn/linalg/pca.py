"""Principal components from a matrix's Gram products, with scikit-learn's definitions and signs."""

from typing import NamedTuple

import numpy as np

from kofn._types import Array
from kofn.errors import InputError
from kofn.linalg.scatter import GramProducts, Scatter, Search

_EPSILON = float(np.finfo(float).eps)


class Decomposition(NamedTuple):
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
    A: GramProducts,
    means: Array,
    variances: Array,
    mask: Array,
    k: int,
    search: Search,
    *,
    center: bool,
    scale: bool,
) -> Decomposition:
    """Find the first k principal components of a t × r matrix, without forming the centred matrix.

    Args:
        A: The matrix.
        means, variances: The r columns' means and their variances about them, divided by t.
        mask: The columns to use.
        k: How many components. It is at most t, and at most the number of those columns.
        search: The settings of the search for eigenpairs.
        center, scale: Whether to subtract each column's mean, and to divide by its standard deviation.
    """
    if not np.isfinite(A.rows * (variances + abs(means) ** 2)[mask]).all():
        raise InputError("the squares of the matrix's values overflow: scale it down")
    variances = np.where(variances <= (4 * _EPSILON * abs(means)) ** 2, 0, variances)
    divisors = np.where(scale & (variances > 0), np.sqrt(variances), 1.0)
    offsets = means if center else np.zeros_like(means)
    # A column that is 0 once it is centred adds nothing but rounding errors.
    scatter = Scatter(A, mask & ((variances > 0) | (offsets != means)), offsets, divisors)
    found = scatter.largest(k, search)

    components, squares = np.zeros((k, len(mask)), A.dtype), np.zeros(k)
    count = len(found.values)
    components[:count, scatter.mask], squares[:count] = found.vectors.conj().T, np.maximum(found.values, 0)
    components[np.arange(count, k), np.flatnonzero(mask & ~scatter.mask)[: k - count]] = 1
    largest = components[np.arange(k), abs(components).argmax(axis=1)]
    components = components * (abs(largest) / largest)[:, None] + 0.0

    total = float((variances / divisors**2)[mask].sum())
    if center:
        explained, total = squares / (A.rows - 1), total * A.rows / (A.rows - 1)
    else:  # As TruncatedSVD has it: the variance of the scores, with no correction.
        explained = np.maximum(0, squares / A.rows - abs(components.conj() @ (means / divisors)) ** 2)
    return Decomposition(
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
        warnings=scatter.caveats(found),
    )


def scoring(components: Array, mean: Array, scale: Array) -> tuple[Array, Array]:
    """Give the r × k ``weights`` and the ``shift`` that make the scores: ``rows @ weights - shift``."""
    weights = np.ascontiguousarray((components.conj() / scale).T)
    return weights, mean @ weights


def most_dispersed(means: Array, variances: Array, count: int) -> Array:
    """Mark the ``count`` columns of highest variance ÷ |mean|. Of equal ones, the earlier is chosen."""
    with np.errstate(divide="ignore"):
        dispersions = np.divide(variances, abs(means), out=np.zeros_like(variances), where=variances > 0)
    mask = np.zeros(len(means), bool)
    mask[np.argsort(-dispersions, kind="stable")[:count]] = True
    return mask
