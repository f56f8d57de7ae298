"""The largest eigenpairs of a scatter matrix: by LAPACK if it has few columns, and otherwise by Lanczos."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.coding.floating import away_from_zero
from kofn.linalg.lanczos import Eigenpairs, Lanczos

FEW_COLUMNS = 2500
"""Up to so many columns, their whole Gram matrix is asked for."""

_EPSILON = float(np.finfo(float).eps)


class GramProducts(NamedTuple):
    """A t × r matrix A, known only by its size and by functions that multiply with AᴴA."""

    rows: int
    dtype: Any
    times: Callable[[Array], Array]
    """Gives AᴴA X, for an X of shape (r,) or (r, m)."""
    passes: int = 1
    """The passes over A that one call of ``times`` takes."""
    triangle: Callable[[Array, Array, float], Array] | None = None
    """Gives the lower triangle, row after row, of the Gram matrix C of a real A's columns, in one pass.

    It takes a mask of the columns and, to check C with, a secret vector w and the value of wᵀCw.
    """


class Search(NamedTuple):
    """How a search for eigenpairs starts, when it ends, and whom it tells."""

    tolerance: float
    """An eigenpair has converged once its residual is at most this share of its eigenvalue."""
    most_passes: int
    rng: np.random.Generator
    """Draws the first vectors, and so decides the last bits of the result."""
    entropy: Entropy
    """Draws the secret of the check, on which the result does not depend."""
    progress: Callable[[int, int], None]
    """Is told how many eigenpairs have converged, and how many are wanted."""


class Scatter:
    """CᴴC, where C has the columns of A in ``mask``, less their ``offsets`` and over their ``divisors``."""

    def __init__(self, A: GramProducts, mask: Array, offsets: Array, divisors: Array) -> None:
        self.mask, self.passes = mask, 0
        self._A = A
        self._divisors = divisors[mask, None]
        self._shift = np.sqrt(A.rows) * offsets[mask, None].conj() / self._divisors

    def largest(self, count: int, search: Search) -> Eigenpairs:
        """Find the ``count`` largest eigenpairs, or all if there are fewer."""
        size = len(self._divisors)
        if not (count := min(count, size)):
            return Eigenpairs(np.zeros(0), np.zeros((0, 0)), np.zeros(0, bool))

        def goes_on(converged: int) -> bool:
            search.progress(converged, count)
            return self.passes < search.most_passes

        search.progress(0, count)
        if size > FEW_COLUMNS or self._A.triangle is None:
            lanczos = Lanczos(self._times, size, self._A.dtype, search.tolerance, goes_on)
            return lanczos.largest(count, search.rng)
        C = self._formed(search.entropy)
        # LAPACK's search for a subset can miss some of many equal eigenvalues.
        values, vectors = eigh(C, subset_by_index=(size - count, size - 1), check_finite=False)
        if len(values) < count:
            values, vectors = eigh(C, driver="evd", check_finite=False)
        return Eigenpairs(values[::-1][:count], vectors[:, ::-1][:, :count], np.ones(count, bool))

    def caveats(self, found: Eigenpairs) -> list[str]:
        """Say what a user should know before trusting these eigenpairs."""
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

    def _formed(self, entropy: Entropy) -> Array:
        """Form the scatter matrix in two passes, of which the first gives the check of the second."""
        assert self._A.triangle is not None
        self.passes += 2
        w = away_from_zero(len(self.mask), entropy.generator()) * self.mask
        triangle = self._A.triangle(self.mask, w[self.mask], float(w @ self._A.times(w)))
        lower = np.tri(len(self._divisors), dtype=bool)
        C = np.empty(lower.shape)
        C[lower] = C.T[lower] = triangle
        C /= self._divisors * self._divisors.T
        C -= self._shift * self._shift.T
        return C

    def _times(self, X: Array) -> Array:
        self.passes += self._A.passes
        whole_x = np.zeros((len(self.mask), X.shape[1]), X.dtype)
        whole_x[self.mask] = X / self._divisors
        Y = self._A.times(whole_x)
        return np.asarray(Y[self.mask] / self._divisors - self._shift @ (self._shift.conj().T @ X))
