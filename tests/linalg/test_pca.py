"""PCA from plain functions, against a dense SVD. No cluster is involved."""

import numpy as np
import pytest

from kofn import InputError
from kofn._surroundings import Entropy
from kofn.linalg.pca import decompose, most_dispersed, scoring
from kofn.linalg.scatter import GramProducts, Search
from tests.support import counts, same_bits

both_methods = pytest.mark.parametrize("formed", [True, False], ids=["formed", "lanczos"])


class SeededEntropy(Entropy):
    def __init__(self, seed):
        self.read = np.random.default_rng(seed).bytes


class Dense:
    """A dense matrix's products, with a record of what was asked for."""

    def __init__(self, A):
        self.A, self.products, self.checks, self.progress = A, 0, [], []

    def times(self, X):
        self.products += 1
        return self.A.conj().T @ (self.A @ X)

    def triangle(self, mask, w, expected):
        self.checks.append((w, expected))
        return (self.A[:, mask].T @ self.A[:, mask])[np.tril_indices(mask.sum())]

    def pca(
        self, k, *, formed=False, mask=None, center=True, scale=False, passes=1, most_passes=500, secret=0
    ):
        A = self.A
        products = GramProducts(len(A), A.dtype, self.times, passes, self.triangle if formed else None)
        search = Search(
            tolerance=1e-9,
            most_passes=most_passes,
            rng=np.random.default_rng(0),
            entropy=SeededEntropy(secret),
            progress=lambda *told: self.progress.append(told),
        )
        mask = np.ones(A.shape[1], bool) if mask is None else mask
        return decompose(products, A.mean(axis=0), A.var(axis=0), mask, k, search, center=center, scale=scale)


def assert_is_svd(found, A, prepared):
    """``prepared`` is A with its chosen columns centred and scaled, and zeros in the others."""
    k = len(found.components)
    U, sigma, Vh = np.linalg.svd(prepared, full_matrices=False)
    np.testing.assert_allclose(found.singular_values, sigma[:k], rtol=1e-9)
    largest = Vh[np.arange(k), abs(Vh[:k]).argmax(axis=1)]
    phases = abs(largest) / largest
    np.testing.assert_allclose(found.components, Vh[:k] * phases[:, None], atol=1e-6)
    weights, shift = scoring(found.components, found.mean, found.scale)
    np.testing.assert_allclose(A @ weights - shift, U[:, :k] * sigma[:k] / phases, atol=1e-5)
    assert (found.converged, found.warnings) == (True, [])


@both_methods
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("center", [False, True])
def test_it_agrees_with_a_dense_svd(formed, center, scale):
    A, mask = counts().toarray(), np.arange(120) % 4 > 0
    deviations = np.where(A.any(axis=0), A.std(axis=0), 1) if scale else 1
    prepared = (A - center * A.mean(axis=0)) / deviations * mask
    found = Dense(A).pca(6, formed=formed, mask=mask, center=center, scale=scale)
    assert_is_svd(found, A, prepared)
    variances = (prepared @ found.components.T).var(axis=0)
    np.testing.assert_allclose(found.explained_variance, variances * (300 / 299 if center else 1))
    np.testing.assert_allclose(found.explained_variance_ratio, variances / prepared.var(axis=0).sum())


def test_a_complex_matrix():
    A = counts(80, 40).toarray() + 1j * counts(80, 40, seed=1).toarray()
    assert_is_svd(Dense(A).pca(4), A, A - A.mean(axis=0))


@both_methods
@pytest.mark.parametrize("varying", [0, 2])
def test_constant_columns_give_the_components_that_are_left_over(formed, varying):
    A = np.full((30, 5), 0.1)
    A[:, :varying] = np.random.default_rng(0).standard_normal((30, varying))
    found = Dense(A).pca(4, formed=formed)
    sigma = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)
    np.testing.assert_allclose(found.singular_values, sigma[:4], atol=1e-12)
    np.testing.assert_allclose(found.components @ found.components.T, np.eye(4), atol=1e-12)


def test_the_secret_comes_from_the_given_entropy_and_leaves_the_bits_alone():
    A, mask = Dense(counts().toarray()), np.arange(120) > 50
    first, _, other = (A.pca(3, formed=True, mask=mask, secret=seed) for seed in (1, 1, 2))
    (w, expected), (again, _), (different, _) = A.checks
    assert same_bits(w, again) and not np.array_equal(w, different)
    assert expected == pytest.approx(np.square(A.A[:, mask] @ w).sum())
    assert same_bits(first.components, other.components)
    assert (first.passes, A.products) == (2, 3)


def test_it_counts_its_passes_and_tells_its_progress():
    A = Dense(counts().toarray())
    assert A.pca(5, passes=2).passes == 2 * A.products
    assert (A.progress[0], A.progress[-1], len(A.progress)) == ((0, 5), (5, 5), A.products + 1)


def test_it_stops_after_the_most_passes_and_says_so():
    found = Dense(counts(400, 300).toarray()).pca(20, most_passes=3)
    (warning,) = found.warnings
    assert not found.converged and "not converged in 3 passes" in warning


def test_squares_that_overflow_are_refused():
    with np.errstate(over="ignore"), pytest.raises(InputError, match="overflow"):
        Dense(1e160 * counts().toarray()).pca(2)


def test_dispersion_goes_by_the_means_magnitude_and_prefers_the_earlier_of_equals():
    means, variances = np.array([1.0, -1, 2, 0, 0]), np.array([1.0, 3, 2, 0, 1])
    chosen = [np.flatnonzero(most_dispersed(means, variances, count)).tolist() for count in (1, 2, 3, 9)]
    assert chosen == [[4], [1, 4], [0, 1, 4], [0, 1, 2, 3, 4]]
