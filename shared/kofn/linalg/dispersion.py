"""The choice of a matrix's most variable columns, from their means and variances alone."""

import numpy as np

from kofn._types import Array


def most_dispersed(means: Array, variances: Array, count: int) -> Array:
    """Mark the ``count`` columns of highest variance ÷ |mean|. Of equal ones, the earlier is chosen."""
    with np.errstate(divide="ignore"):
        dispersions = np.divide(variances, abs(means), out=np.zeros_like(variances), where=variances > 0)
    mask = np.zeros(len(means), bool)
    mask[np.argsort(-dispersions, kind="stable")[:count]] = True
    return mask
