"""Block Lanczos, on diagonal matrices."""

import numpy as np

from kofn.linalg import lanczos


def test_a_short_basis_is_restarted(monkeypatch):
    monkeypatch.setattr(lanczos, "_LONGEST_BASIS", 0)
    values, told = np.linspace(2, 1, 600), []
    search = lanczos.Lanczos(600, float, 1e-6, lambda done: not told.append(done), np.random.default_rng(0))
    found = search.tridiagonal(lambda X: values[:, None] * X, 10)
    np.testing.assert_allclose(found.values, values[:10], rtol=1e-8)
    assert len(told) * lanczos.BLOCK > 2 * 10 + 3 * lanczos.BLOCK and told[-1] == 10


def test_an_eigenvalue_that_repeats_more_often_than_a_block_has_vectors():
    values = np.repeat([25.0, 1.0], [45, 300])
    search = lanczos.Lanczos(345, float, 1e-6, lambda done: True, np.random.default_rng(0))
    np.testing.assert_allclose(search.tridiagonal(lambda X: values[:, None] * X, 50).values, values[:50])
