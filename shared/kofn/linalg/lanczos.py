"""Block Lanczos with full reorthogonalisation, for the largest eigenvalues of CᴴC.

``tridiagonal`` multiplies by CᴴC, which takes one pass but squares the condition number. ``bidiagonal``, the
method of Golub and Kahan, multiplies by C and by Cᴴ apart, and so resolves as much as a dense SVD.

Round trips cost more than arithmetic, so each product takes a block of vectors, and none of them is wasted.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, qr, svd

from kofn._types import Array

BLOCK = 16
"""The vectors in one product."""

_BASIS_BYTES = 1 << 29
_LONGEST_BASIS = 768  # Beyond this, orthogonalising costs more than the passes that a restart loses.
_ROUNDING = 1e-13  # Of the largest eigenvalue. A residual below it is as good as 0.

Times = Callable[[Array], Array]
"""Multiplies a matrix by a block of vectors."""


class Eigenpairs(NamedTuple):
    """Approximations to the largest eigenvalues, in falling order, with a vector in each column."""

    values: Array
    vectors: Array
    converged: Array
    """For each, whether its residual is within the tolerance."""


class Lanczos(NamedTuple):
    """A search for the largest eigenvalues of a matrix CᴴC."""

    size: int
    dtype: Any
    tolerance: float
    """An eigenpair has converged once its residual is at most this share of its eigenvalue."""
    goes_on: Callable[[int], bool]
    """Is told after each product how many have converged, and says whether another product is allowed."""
    rng: np.random.Generator

    def tridiagonal(self, gram: Times, count: int, subtracted: float = 0.0) -> Eigenpairs:
        """Find ``count`` eigenpairs, or the best approximations that the allowed products give.

        ``gram`` multiplies by CᴴC. If it works that out as a difference, ``subtracted`` is the norm of what
        it takes away, to which its rounding errors are in proportion too.
        """
        return self._with_all_copies(partial(self._tridiagonal, gram, subtracted), count, _ROUNDING)

    def bidiagonal(
        self, forward: Times, adjoint: Times, count: int, noise: Callable[[], float]
    ) -> Eigenpairs:
        """Do as ``tridiagonal`` does by products with C and with Cᴴ, whose errors are up to ``noise()``."""
        return self._with_all_copies(partial(self._bidiagonal, forward, adjoint, noise), count, _ROUNDING**2)

    def _with_all_copies(
        self, search: Callable[[int, int], Eigenpairs], count: int, zero: float
    ) -> Eigenpairs:
        """Search again with a wider block if an eigenvalue may have more copies than a block can find."""
        found = search(count, min(BLOCK, self.size))
        first, last = found.values[: 1 - BLOCK], found.values[BLOCK - 1 :]
        are_equal = first - last <= 10 * self.tolerance * first
        repeats = are_equal & (last > (1 + self.tolerance) * found.values[-1])
        if (repeats & (last > zero * found.values[0])).any() and found.converged.all():
            return search(count, count)
        return found

    def _room(self, least: int, width: int) -> tuple[Array, Array]:
        """Give room for a basis of at ``least`` so many vectors, and a random block to start it with."""
        longest = min(self.size, max(least, min(_LONGEST_BASIS, _BASIS_BYTES // (8 * self.size))))
        basis = np.empty((self.size, longest), self.dtype, order="F")
        return basis, _continuation(basis[:, :0], np.zeros((self.size, width), self.dtype), 0.0, self.rng)

    def _tridiagonal(self, gram: Times, subtracted: float, count: int, width: int) -> Eigenpairs:
        basis, block = self._room(2 * count + 3 * width, width)
        length, longest = 0, basis.shape[1]
        projected = np.zeros((longest, longest), self.dtype)  # Its upper triangle is that of QᴴCᴴCQ.
        while True:
            start, length = length, length + block.shape[1]
            basis[:, start:length], known = block, basis[:, :length]
            image = gram(block)
            projected[:length, start:length] = known.conj().T @ image
            image = image - known @ projected[:length, start:length]

            values, ritz = eigh(projected[:length, :length], lower=False, driver="evd")
            values, ritz = values[::-1], ritz[:, ::-1]
            floor = _ROUNDING * max(values[0], subtracted)
            residuals = np.linalg.norm(image @ ritz[start:, :count], axis=0)
            converged = (residuals <= self.tolerance * values[:count] + floor) | (length == self.size)
            may_go_on = self.goes_on(int(converged.sum()))
            if length >= count and (converged.all() or not may_go_on):
                return Eigenpairs(values[:count].copy(), known @ ritz[:, :count], converged)

            block = _continuation(known, image[:, : self.size - length], floor, self.rng)
            if length + block.shape[1] > longest:  # Start again from the best Ritz vectors.
                length = min((longest + count) // 2, longest - block.shape[1])
                basis[:, :length] = known @ ritz[:, :length]
                projected[:length, :length] = np.diag(values[:length])

    def _bidiagonal(
        self, forward: Times, adjoint: Times, noise: Callable[[], float], count: int, width: int
    ) -> Eigenpairs:
        """Build C Q = U B, where B is block bidiagonal and has the singular values that are sought.

        U is as long as C, so only its last block is kept. It is enough that Q stays orthonormal (Simon and
        Zha, "Low-rank matrix approximation using the Lanczos bidiagonalization process", 2000).
        """
        basis, block = self._room(4 * (count + width), width)
        length, left = 0, np.zeros(0)
        while True:
            start, length = length, length + block.shape[1]
            basis[:, start:length], known = block, basis[:, :length]
            image = forward(block)
            if not start:
                B, above = np.zeros((basis.shape[1],) * 2, self.dtype), slice(0)
            else:
                image -= left @ B[above, start:length]
            left, diagonal = np.linalg.qr(image)
            above = slice(start, start + len(diagonal))
            B[above, start:length] = diagonal
            image = adjoint(left)
            image -= known @ (known.conj().T @ image)

            left_ritz, values, ritz = svd(B[:length, :length], lapack_driver="gesvd")
            residuals = np.linalg.norm(image @ left_ritz[above, :count], axis=0)
            converged = (residuals <= self.tolerance * values[:count] + noise()) | (length == self.size)
            may_go_on = self.goes_on(int(converged.sum()))
            if length >= count and (converged.all() or not may_go_on):
                return Eigenpairs(values[:count] ** 2, known @ ritz[:count].conj().T, converged)

            padded = np.pad(image, ((0, 0), (0, block.shape[1] - image.shape[1])))  # C may have few rows.
            block = _continuation(known, padded[:, : self.size - length], noise() / 8, self.rng)
            if length + block.shape[1] > basis.shape[1]:  # Start again from the best Ritz vectors.
                block, length = known @ ritz[: count + width].conj().T, 0
            else:
                B[above, length : length + block.shape[1]] = image.conj().T @ block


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
