"""Block Lanczos with full reorthogonalisation and thick restarts, for the largest eigenvalues.

Round trips cost more than arithmetic, so each product takes a block of vectors, and none of them is wasted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, qr

from kofn._types import Array

BLOCK = 16
"""The vectors in one product."""

_BASIS_BYTES = 1 << 29
_LONGEST_BASIS = 768  # Beyond this, orthogonalising costs more than the passes that a restart loses.
_ROUNDING = 1e-13  # Of the largest eigenvalue. A residual below it is as good as 0.


class Eigenpairs(NamedTuple):
    """Approximations to the largest eigenvalues, in falling order, with a vector in each column."""

    values: Array
    vectors: Array
    converged: Array
    """For each, whether its residual is within the tolerance."""


class Lanczos(NamedTuple):
    """A search for the largest eigenvalues of a Hermitian matrix that has no negative ones."""

    times: Callable[[Array], Array]
    """Multiplies the matrix by a block of vectors."""
    size: int
    dtype: Any
    tolerance: float
    """An eigenpair has converged once its residual is at most this share of its eigenvalue."""
    goes_on: Callable[[int], bool]
    """Is told after each product how many have converged, and says whether another product is allowed."""

    def largest(self, count: int, rng: np.random.Generator) -> Eigenpairs:
        """Find ``count`` eigenpairs, or the best approximations that the allowed products give."""
        found = self._search(count, min(BLOCK, self.size), rng)
        # A block finds no more copies of an eigenvalue than it has vectors, so there may be more of these.
        first, last = found.values[: 1 - BLOCK], found.values[BLOCK - 1 :]
        are_equal = first - last <= 10 * self.tolerance * first
        repeats = are_equal & (last > (1 + self.tolerance) * found.values[-1])
        if (repeats & (last > _ROUNDING * found.values[0])).any() and found.converged.all():
            return self._search(count, count, rng)
        return found

    def _search(self, count: int, width: int, rng: np.random.Generator) -> Eigenpairs:
        affordable = min(_LONGEST_BASIS, _BASIS_BYTES // (8 * self.size))
        longest = min(self.size, max(affordable, 2 * count + 3 * width))
        basis = np.empty((self.size, longest), self.dtype, order="F")
        projected = np.zeros((longest, longest), self.dtype)  # Its upper triangle is that of QᴴAQ.
        block, length = _continuation(basis[:, :0], np.zeros((self.size, width), self.dtype), 0.0, rng), 0
        while True:
            start, length = length, length + block.shape[1]
            basis[:, start:length], known = block, basis[:, :length]
            image = self.times(block)
            projected[:length, start:length] = known.conj().T @ image
            image = image - known @ projected[:length, start:length]

            values, ritz = eigh(projected[:length, :length], lower=False, driver="evd")
            values, ritz = values[::-1], ritz[:, ::-1]
            floor = _ROUNDING * max(values[0], 0.0)
            residuals = np.linalg.norm(image @ ritz[start:, :count], axis=0)
            converged = (residuals <= self.tolerance * values[:count] + floor) | (length == self.size)
            may_go_on = self.goes_on(int(converged.sum()))
            if length >= count and (converged.all() or not may_go_on):
                return Eigenpairs(values[:count].copy(), known @ ritz[:, :count], converged)

            block = _continuation(known, image[:, : self.size - length], floor, rng)
            if length + block.shape[1] > longest:  # Start again from the best Ritz vectors.
                length = min((longest + count) // 2, longest - block.shape[1])
                basis[:, :length] = known @ ritz[:, :length]
                projected[:length, :length] = np.diag(values[:length])


def _continuation(known: Array, image: Array, floor: float, rng: np.random.Generator) -> Array:
    """Orthonormal vectors that span ``image``, and are orthogonal to the ``known`` ones.

    Where ``image`` has nothing new above the ``floor``, a random vector takes the place.
    """
    block, triangle, _ = qr(image, mode="economic", pivoting=True)
    sizes = abs(triangle.diagonal())
    block[:, sizes <= floor] = rng.standard_normal((len(block), int((sizes <= floor).sum())))
    # Once more is enough, unless a vector has lost most of itself.
    for _ in range(1 if sizes[-1] > 1e6 * floor > 0 else 2):
        block = np.linalg.qr(block - known @ (known.conj().T @ block))[0]
    return np.asarray(block)
