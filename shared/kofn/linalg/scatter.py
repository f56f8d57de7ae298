"""The largest eigenpairs of a scatter matrix, each by the cheapest method that rounding leaves it to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from scipy.linalg import eigh, norm

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.coding.floating import away_from_zero
from kofn.linalg.lanczos import Eigenpairs, Lanczos, Times

FEW_COLUMNS = 2500
"""Up to so many columns, their whole Gram matrix is asked for."""

_EPSILON = float(np.finfo(float).eps)
_ACCURACY = 1e-4  # Of a singular value. One that may be further off is worked out again, or is warned of.
_GRAM_ROUNDING = 1e-12  # Of a Gram product's norm, at most.
_NEGLIGIBLE = 1e-6  # Of the lightest column. A singular value that is surely below it counts as 0.


class Products(NamedTuple):
    """A t × r matrix A, known only by its size and by functions that multiply with it."""

    rows: int
    dtype: Any
    forward: Times
    adjoint: Times
    gram: Times
    """``forward``, ``adjoint`` and ``gram`` give AX, AᴴX and AᴴA X."""
    gram_passes: int = 1
    """The passes over A that one call of ``gram`` takes."""
    triangle: Callable[[Array, bool], Array] | None = None
    """Gives the lower triangle, row after row, of the Gram matrix of a real A's columns in a mask.

    Unless it is told to check that, which takes more passes, the result may be a worker's lie.
    """
    coding_error: Callable[[], float] = float
    """Gives the most that coding has added to an entry of AX so far, ÷ its row's 1-norm times max |X|."""


class Moments(Struct, frozen=True):
    """What is known of each column without a product."""

    means: Array
    variances: Array
    """About the means, and divided by the number of rows."""
    counts: Array
    """Its nonzeros."""


class Search(NamedTuple):
    """How a search for eigenpairs starts, when it ends, and whom it tells."""

    tolerance: float
    """An eigenpair has converged once its residual is at most this share of its eigenvalue."""
    most_passes: int
    rng: np.random.Generator
    """Draws the first vectors, and so decides the last bits of the result."""
    entropy: Entropy
    """Draws the secret of a check, on which the result does not depend."""
    progress: Callable[[int, int, int], None]
    """Is told the passes so far, how many eigenpairs have converged, and how many are wanted."""


class Scatter:
    """CᴴC, where C has the columns of A in ``mask``, centred if so asked, and over their ``divisors``.

    C is also divided by ``unit``, a power of two near its largest column, so that no square leaves the range.
    """

    def __init__(self, A: Products, moments: Moments, mask: Array, divisors: Array, *, center: bool) -> None:
        self.mask, self.passes, self.warnings = mask, 0, list[str]()
        self._A, self._center = A, center
        self._rank = A.rows - center  # At most.
        self._least = np.inf  # Bounds xᴴCᴴCx for the unit vector x, of those multiplied, that has the least.
        spreads = np.sqrt(A.rows) * np.sqrt(moments.variances)
        self._norms = np.hypot(spreads, np.sqrt(A.rows) * abs(moments.means))
        self.unit = float(np.ldexp(1.0, np.frexp((self._norms / divisors)[mask].max(initial=0))[1]))
        self._divisors = self.unit * divisors[mask, None]
        self._shift = center * np.sqrt(A.rows) * moments.means[mask, None].conj() / self._divisors
        self._uncentred = self._norms[mask] / self._divisors[:, 0]
        self._weights = spreads[mask] / self._divisors[:, 0] if center else self._uncentred

    def largest(self, count: int, search: Search) -> Eigenpairs:
        """Find the ``count`` largest eigenpairs, or all if there are fewer. Doubts go to ``warnings``."""
        size = len(self._divisors)
        if not (count := min(count, size)):
            return Eigenpairs(np.zeros(0), np.zeros((0, 0)), np.zeros(0, bool))

        def goes_on(converged: int) -> bool:
            search.progress(self.passes, converged, count)
            return self.passes < search.most_passes

        search.progress(0, 0, count)
        lanczos = Lanczos(size, self._A.dtype, search.tolerance, goes_on, search.rng)
        if size > FEW_COLUMNS or self._A.triangle is None:
            found = lanczos.tridiagonal(self._gram, count, float(norm(self._shift)) ** 2)
        else:
            found = self._formed(count, search)
        found.values[self._rank :] = 0
        is_doubtful = self._doubtful(found.values)
        if is_doubtful.any() and self._are_zeros(found.values[is_doubtful], self._top(found.values)):
            found.values[is_doubtful] = 0
        elif is_doubtful.any():
            found = lanczos.bidiagonal(self._forward, self._adjoint, count, self._noise)
            self._warn_of_rounding(np.sqrt(found.values[: self._rank]))
        search.progress(self.passes, int(found.converged.sum()), count)
        if not found.converged.all():
            self.warnings.append(
                f"{(~found.converged).sum()} of the components have not converged in {self.passes} passes, "
                f"from number {found.converged.argmin() + 1} on, and are only the best found: raise "
                "most_passes (--most-passes)"
            )
        return found

    def variances_along(self, vectors: Array) -> Array:
        """Give the variance of C times each of these vectors, in one more pass."""
        return np.asarray(self._forward(vectors).var(axis=0))

    def _top(self, values: Array) -> float:
        """Estimate the norm of C before centring, from the largest eigenvalues."""
        return float(np.sqrt(max(values[0], 0) + norm(self._shift) ** 2))

    def _doubtful(self, values: Array) -> Array:
        """Mark the eigenvalues that the rounding of Gram products may have spoilt."""
        rounding = (_GRAM_ROUNDING * self._top(values) + self._noise()) * self._top(values)
        return np.asarray((_ACCURACY * values < rounding) & (np.arange(len(values)) < self._rank))

    def _are_zeros(self, doubtful: Array, top: float) -> bool:
        """Tell whether C is of low rank, so that these eigenvalues need no more passes.

        Either method has multiplied a random vector that is orthogonal to the eigenvectors which it resolved.
        Such a product has no large terms, so it shows what is left far below the others' rounding.
        """
        left = np.sqrt(self._least * len(self._divisors))
        is_noise = doubtful.max() <= _GRAM_ROUNDING / 100 * top**2
        return bool(is_noise and left <= min(10 * _GRAM_ROUNDING * top, _NEGLIGIBLE * self._weights.min()))

    def _noise(self) -> float:
        """Bound the error of C times a unit vector."""
        return max(2 * _EPSILON * float(norm(self._uncentred)), self._coding_noise())

    def _coding_noise(self) -> float:
        # Coding spreads the rounding of all columns, chosen or not, in proportion to x's largest entry.
        return self._A.coding_error() * float(norm(self._norms)) / float(self._divisors.min())

    def _warn_of_rounding(self, singular_values: Array) -> None:
        noise = self._noise()
        is_lost = noise > _ACCURACY * singular_values
        if noise <= _NEGLIGIBLE * self._weights.min():  # So a matrix of low rank gets no warning.
            is_lost &= singular_values > noise
        if not is_lost.any():
            return
        heaviest = self._uncentred.argmax()
        column = np.flatnonzero(self.mask)[heaviest]
        if noise == self._coding_noise():
            cause = (
                'coding adds its own: encode the matrix with scheme="hedged", and without exact. If it must '
            )
            cause += "stay hidden, centre and scale its columns before encoding"
        elif self._weights[heaviest] < self._uncentred[heaviest] / 100:
            cause = f"the mean of column {column} is far above its spread: subtract it before encoding"
        else:
            cause = f"column {column} is far larger than they are: leave it out, or use scale=True (--scale)"
        self.warnings.append(
            f"the components from number {is_lost.argmax() + 1} on may be wrong. They are not far above the "
            f"rounding errors, because {cause}"
        )

    def _formed(self, count: int, search: Search) -> Eigenpairs:
        """Form the scatter matrix in one pass, and check it in a second by a vector that is drawn afterwards.

        Only if that fails do the workers' results get a check of their own, which finds the liar.
        """
        assert self._A.triangle is not None
        size, probe = len(self._divisors), search.rng.standard_normal(len(self._divisors))
        lower, C = np.tri(size, dtype=bool), np.empty((size, size))
        for is_checked in (False, True):
            self.passes += 1 + is_checked
            C[lower] = C.T[lower] = self._A.triangle(self.mask, is_checked)
            with np.errstate(over="ignore"):
                C /= self._divisors * self._divisors.T
            C -= self._shift * self._shift.T
            np.clip(C, -2, 2, out=C)  # No column's norm is above 1, so this changes only a lie.
            found = _by_lapack(C, count)
            vectors = [away_from_zero(size, search.entropy.generator())]
            if (is_doubtful := self._doubtful(found.values)).any():  # For ``_are_zeros``.
                resolved = found.vectors[:, : is_doubtful.argmax()]
                vectors.append(np.linalg.qr(np.column_stack([resolved, probe]))[0][:, -1])
            errors = self._gram(np.column_stack(vectors))[:, 0] - C @ vectors[0]
            if (abs(errors) <= _GRAM_ROUNDING * self._uncentred * norm(self._uncentred)).all():
                break
        return found

    def _gram(self, X: Array) -> Array:
        self.passes += self._A.gram_passes
        shifts = self._shift.conj().T @ X
        Y = self._A.gram(self._for_all_columns(X))[self.mask] / self._divisors - self._shift @ shifts
        forms = abs(np.einsum("ij,ij->j", X.conj(), Y)) + _EPSILON * abs(shifts[0]) ** 2
        self._least = min(self._least, forms.min())
        return np.asarray(Y)

    def _forward(self, X: Array) -> Array:
        self.passes += 1
        return self._centred(self._A.forward(self._for_all_columns(X)))

    def _adjoint(self, Y: Array) -> Array:
        self.passes += 1
        return np.asarray(self._A.adjoint(self._centred(Y))[self.mask] / self._divisors)

    def _for_all_columns(self, X: Array) -> Array:
        whole = np.zeros((len(self.mask), X.shape[1]), X.dtype)
        whole[self.mask] = X / self._divisors
        return whole

    def _centred(self, Y: Array) -> Array:
        for _ in range(2 * self._center):  # The second time takes away the first mean's rounding error.
            Y = Y - Y.mean(axis=0)
        return Y


def _by_lapack(C: Array, count: int) -> Eigenpairs:
    values, vectors = eigh(C, subset_by_index=(len(C) - count, len(C) - 1), check_finite=False)
    if len(values) < count:  # The search for a subset can miss some of many equal eigenvalues.
        values, vectors = eigh(C, driver="evd", check_finite=False)
    return Eigenpairs(values[::-1][:count], vectors[:, ::-1][:, :count], np.ones(count, bool))
