"""Estimates of what the rounding errors of coding do to the small entries of a product.

A coded y_j carries noise in proportion to ‖a_j‖₁ ‖x‖∞, whatever its true size. So a zero comes back as
±1e-15, and an output that depends only on faint entries of x has few correct digits, or none.
"""

import numpy as np

from kofn._types import CSR, Array
from kofn.coding.scaling import ZERO, shift

_EPSILON = float(np.finfo(float).eps)
_MOST_CLEARED = 4e-10  # So that clearing a true value keeps within the error of 1e-9 that kofn aims at.

_FAINT = 1e-8  # Of the largest possible. Noise leaves such a value about six digits.
NARROW_SPAN = 26
"""A vector whose nonzeros span fewer powers of two has no faint entry."""
_DROWNED = 1e-13  # And such a value, one at most.
_HEAVY = 10  # A column is heavy within so many powers of two of the heaviest.
_MANY = 0.04  # Solvers on badly scaled matrices leave up to 2% of their outputs faint, and come to no harm.

_NEAR = 4  # Times the noise floor.
_CROWD = 8  # So many entries near the floor are unlikely to have none below it.


def noise_floor(inverse: Array, rows: Array, terms: Array) -> Array:
    """Estimate how large decoding can make an output that should be zero, for an x with entries up to 1.

    Rounding errors mostly add in quadrature, but those of equal terms can line up.

    Args:
        inverse: The left inverse of ``rows``, of shape (blocks, tasks).
        rows: The generator's rows that are decoded, of shape (tasks, blocks).
        terms: How many products a coded result sums at each place.

    Returns:
        The noise level of each block at each place: the shape (blocks, 1, 1) broadcast with that of
        ``terms``.
    """
    leak = abs(inverse @ rows - np.eye(len(inverse))).sum(axis=1)[:, None, None]
    rounding = _EPSILON * (abs(inverse) @ abs(rows)).sum(axis=1)[:, None, None]
    likely = 2 * (leak + rounding * (4 + np.sqrt(terms) / 4))
    lined_up = 2 * (leak + rounding * (4 + terms / 4))
    return np.asarray(np.maximum(likely, np.minimum(lined_up, _MOST_CLEARED)))


def lost_true_entries(coded: CSR, rows: Array, blocks: list[CSR], floors: Array, peaks: Array) -> bool:
    """Tell whether clearing the noise from a sparse product is likely to have taken true entries too.

    One sign is a crowd of entries just above the floor. The other is an entry in a worker's result where
    nothing is left of any block that it combines, since a result has entries only where terms fall.

    Args:
        coded: The results of the tasks that were decoded, one above another.
        rows: The generator's rows for these tasks, of shape (tasks, blocks).
        blocks: What is left of each decoded block.
        floors: The noise level of each block at each of its rows, for a column of B with a peak of 1.
        peaks: The largest entry in each column of B.
    """
    height = blocks[0].shape[0]
    near = 0
    for block, floor in zip(blocks, floors, strict=True):
        limits = np.repeat(np.broadcast_to(_NEAR * floor, height), np.diff(block.indptr))
        near += int(np.count_nonzero(abs(block.data) < limits * peaks[block.indices]))
    if near >= _CROWD:
        return True
    limit = (abs(rows) @ floors.max(axis=1)).max()
    small = np.flatnonzero((abs(coded.data) < limit * peaks[coded.indices]) & (coded.data != 0))
    if not len(small):
        return False
    tasks, places = np.divmod(np.searchsorted(coded.indptr, small, "right") - 1, height)
    left = np.array([block[places, coded.indices[small]] for block in blocks]) != 0
    return not (left & (rows[tasks].T != 0)).any(axis=0).all()


def count(chosen: Array) -> Array:
    """Count the true entries of each column. For a single column, numpy is much faster without an axis."""
    return np.array([np.count_nonzero(chosen)]) if chosen.shape[1] == 1 else chosen.sum(axis=0)


def is_wide(x: Array, nonzeros: Array, loudest: Array) -> Array:
    """For each vector, whether many of its nonzero entries are faint beside 2 to the power ``loudest``."""
    x, limit = abs(x) if x.dtype.kind == "c" else x, shift(np.full(len(loudest), _FAINT), loudest)
    faint = count(x < limit) - count(x <= -limit) - (len(x) - nonzeros)
    return np.asarray((faint > 0) & (faint >= _MANY * nonzeros))


def are_many_faint(relative: Array) -> bool:
    """Tell whether many nonzeros of a sparse matrix are faint, given each as a share of its column's peak."""
    return bool(np.count_nonzero(relative < _FAINT) >= max(1, _MANY * len(relative)))


class LostDigits:
    """A count of the outputs that have lost their digits, for vectors with many faint entries.

    The noise of a light column harms no norm, so its output counts only when nothing is left of it.
    """

    def __init__(self, wide: Array, loudest: Array) -> None:
        self._wide = wide
        self._loudest = loudest[wide]
        self._heavy = self._filled = 0
        self._faint = np.zeros(len(self._loudest), int)
        self._drowned = np.zeros(len(self._loudest), int)

    def add(self, y: Array, norms: Array) -> None:
        """Take some rows of the product, with their columns' 1-norms as powers of two."""
        filled = norms > ZERO // 2
        heavy = filled & (norms >= norms.max(initial=ZERO) - _HEAVY)
        relative = shift(abs(y[:, self._wide]), -norms[:, None] - self._loudest)
        self._heavy += int(heavy.sum())
        self._filled += int(filled.sum())
        self._faint += count(relative[heavy] < _FAINT)
        self._drowned += count(relative[filled] < _DROWNED)

    @property
    def is_serious(self) -> bool:
        many_faint = self._faint >= max(1, _MANY * self._heavy)
        return bool((many_faint | (self._drowned >= max(1, _MANY * self._filled))).any())
