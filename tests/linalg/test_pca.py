"""PCA from plain functions, against a dense SVD. No cluster is involved."""

import re

import numpy as np
import pytest

from kofn import InputError
from kofn.linalg import lanczos
from kofn.linalg.pca import decompose, most_dispersed, scoring
from kofn.linalg.scatter import Moments, Products, Search
from tests.simulation import SeededEntropy
from tests.support import counts, same_bits

both_methods = pytest.mark.parametrize("formed", [True, False], ids=["formed", "lanczos"])


class Dense:
    """A dense matrix's products, with a record of what was asked for."""

    def __init__(self, A):
        self.A, self.products, self.progress = A, 0, []

    def forward(self, X):
        return self.A @ X

    def adjoint(self, Y):
        return self.A.conj().T @ Y

    def gram(self, X):
        self.products += 1
        return self.adjoint(self.forward(X))

    def triangle(self, mask, checked):
        return (self.A[:, mask].T @ self.A[:, mask])[np.tril_indices(mask.sum())]

    def pca(
        self, k, *, formed=False, mask=None, center=True, scale=False, passes=1, most_passes=500, secret=0
    ):
        A, triangle = self.A, self.triangle if formed else None
        products = Products(len(A), A.dtype, self.forward, self.adjoint, self.gram, passes, triangle)
        rng, entropy = np.random.default_rng(0), SeededEntropy(secret)
        search = Search(1e-9, most_passes, rng, entropy, lambda *told: self.progress.append(told))
        mask = np.ones(A.shape[1], bool) if mask is None else mask
        moments = Moments(A.mean(axis=0), (A - A[0]).var(axis=0), np.count_nonzero(A, axis=0))
        return decompose(products, moments, mask, k, search, center=center, scale=scale)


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


@pytest.mark.parametrize("lie", [0, 1e-6, 1e308])
def test_the_gram_matrix_is_checked_by_a_later_secret_that_leaves_the_bits_alone(lie):
    class Lying(Dense):
        def triangle(self, mask, checked):
            asked.append("checked triangle" if checked else "triangle")
            triangle = super().triangle(mask, checked)
            triangle[7] += 0 if checked else lie
            return triangle

        def gram(self, X):
            asked.append("product")
            return super().gram(X)

    A, asked = counts().toarray(), []
    found = Lying(A).pca(3, formed=True, secret=1)
    assert asked == ["triangle", "product"] + ["checked triangle", "product"] * bool(lie)
    assert same_bits(found.components, Dense(A).pca(3, formed=True, secret=2).components)


def test_it_counts_its_passes_and_tells_its_progress():
    A = Dense(counts().toarray())
    assert A.pca(5, passes=2).passes == 2 * A.products
    assert (A.progress[0], A.progress[-1], len(A.progress)) == (
        (0, 0, 5),
        (2 * A.products, 5, 5),
        A.products + 2,
    )


def test_it_stops_after_the_most_passes_and_says_so():
    found = Dense(counts(400, 300).toarray()).pca(20, most_passes=3)
    (warning,) = found.warnings
    assert not found.converged and "not converged in 3 passes" in warning


def with_column(column, columns=200):
    A = np.random.default_rng(0).poisson(0.5, (400, columns)).astype(float)
    return np.column_stack([A, column])


RNG = np.random.default_rng(1)
TIMES = np.floor(1.7e9 + 3e7 * RNG.random(400))
ILL_CONDITIONED = {
    "prices": lambda: with_column(1e9 * RNG.random(400)),
    "times of a year": lambda: with_column(TIMES, 600),
    "times of a minute": lambda: with_column(1.7e9 + RNG.integers(0, 60, 400)),
    "starts and ends": lambda: with_column(np.column_stack([TIMES, TIMES + RNG.integers(0, 20, 400)])),
    "one heavy row": lambda: with_column(np.ones(400)) * np.where(np.arange(400), 1, 1e9)[:, None],
    "an effect of each row": lambda: with_column(np.ones(400)) + 1e7 * RNG.random((400, 1)),
    "nearly of low rank": lambda: RNG.random((90, 2)) @ RNG.random((2, 60)) + 1e-9 * RNG.random((90, 60)),
    "few rows": lambda: with_column(1e9 * RNG.random(400))[:11],
    "complex": lambda: with_column(1e9j * RNG.random(400), 50),
}
ILL_CONDITIONED = {name: make() for name, make in ILL_CONDITIONED.items()}


@both_methods
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("name", ILL_CONDITIONED)
def test_components_that_a_gram_product_would_round_away(name, center, formed):
    A = ILL_CONDITIONED[name]
    found = Dense(A).pca(4, formed=formed and np.isrealobj(A), center=center)
    prepared = (A - A[0]) - (A - A[0]).mean(axis=0) if center else A
    _, sigma, Vh = np.linalg.svd(prepared, full_matrices=False)
    np.testing.assert_allclose(found.singular_values, sigma[:4], rtol=1e-5)
    np.testing.assert_allclose(abs((found.components * Vh[:4].conj()).sum(axis=1)), 1, rtol=1e-4)
    variances = (prepared @ Vh[:4].conj().T).var(axis=0, ddof=int(center))
    np.testing.assert_allclose(found.explained_variance, variances, rtol=1e-3)
    assert (found.converged, found.warnings) == (True, [])


def test_the_careful_search_starts_again_when_its_basis_is_full(monkeypatch):
    monkeypatch.setattr(lanczos, "_LONGEST_BASIS", 0)
    A = ILL_CONDITIONED["prices"]
    found, sigma = Dense(A).pca(4), np.linalg.svd(A - A.mean(axis=0), compute_uv=False)
    np.testing.assert_allclose(found.singular_values, sigma[:4], rtol=1e-6)
    assert found.converged and found.passes > 2 * 201 / lanczos.BLOCK


def test_the_careful_search_finds_every_copy_of_a_singular_value():
    values = np.repeat([1e9, 5.0, 1.0], [1, 30, 200])
    found = Dense(np.diag(values)).pca(35, center=False)
    np.testing.assert_allclose(found.singular_values, values[:35], rtol=1e-5)


@both_methods
@pytest.mark.parametrize(
    ("column", "words"),
    [
        (1e18 * RNG.random(400), "from number 2 on may be wrong.*column 200 is far larger.*scale=True"),
        (1e13 + RNG.integers(0, 9, 400), "may be wrong.*mean of column 200 is far above"),
        (4e15 + RNG.integers(0, 4, 400), "mean of column 200.*taken to be constant"),
    ],
    ids=["scale", "mean", "nearly constant"],
)
def test_what_no_product_can_resolve_is_warned_of(formed, column, words):
    (warning,) = Dense(with_column(column)).pca(4, formed=formed).warnings
    assert re.search(words, warning)


@both_methods
@pytest.mark.parametrize("rank", [3, 20, 29])
def test_a_matrix_of_low_rank_gets_no_careful_search(formed, rank):
    rng = np.random.default_rng(0)
    A = Dense(rng.standard_normal((30 if rank == 29 else 200, rank)) @ rng.standard_normal((rank, 90)))
    A.forward, A.adjoint, A.gram = None, None, lambda X: A.A.T @ (A.A @ X)
    found = A.pca(30, formed=formed)
    assert (np.count_nonzero(found.singular_values), found.warnings) == (rank, [])


@both_methods
@pytest.mark.parametrize("factor", [1e-120, 1e-90, 1e80, 1e140])
def test_the_size_of_the_values_does_not_matter(formed, factor):
    A = counts().toarray()
    usual, found = Dense(A).pca(4), Dense(factor * A).pca(4, formed=formed)
    np.testing.assert_allclose(found.singular_values / factor, usual.singular_values)
    np.testing.assert_allclose(found.explained_variance / factor**2, usual.explained_variance)
    np.testing.assert_allclose(found.explained_variance_ratio, usual.explained_variance_ratio)


def test_squares_that_underflow_are_refused_where_they_matter():
    A = counts().toarray()
    with pytest.raises(InputError, match="underflow"):
        Dense(1e-170 * A).pca(2)
    A[:, 3] = 1e-170 * np.arange(len(A))
    assert Dense(A).pca(2).converged
    with pytest.raises(InputError, match="column 3 underflow"):
        Dense(A).pca(2, scale=True)


def test_squares_that_overflow_are_refused():
    with np.errstate(over="ignore"), pytest.raises(InputError, match="overflow"):
        Dense(1e160 * counts().toarray()).pca(2)


def test_dispersion_goes_by_the_means_magnitude_and_prefers_the_earlier_of_equals():
    means, variances = np.array([1.0, -1, 2, 0, 0]), np.array([1.0, 3, 2, 0, 1])
    chosen = [np.flatnonzero(most_dispersed(means, variances, count)).tolist() for count in (1, 2, 3, 9)]
    assert chosen == [[4], [1, 4], [0, 1, 4], [0, 1, 2, 3, 4]]
