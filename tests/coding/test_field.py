"""Linear algebra modulo a prime, and the arithmetic of older formats, against Python's integers."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from kofn.coding import field
from kofn.coding.mersenne import Mersenne, P

EDGES = [0, 1, 2, 2**30, 2**31 - 1, 2**31, 2**60 - 1, 2**60, P - 2, P - 1]
residues = st.sampled_from(EDGES) | st.integers(0, P - 1)
int64s = st.sampled_from([-(2**63), 2**63 - 1, P, -P, -1, 8192, -8193]) | st.integers(-(2**63), 2**63 - 1)


def matrices(values, rows, columns):
    return st.lists(values, min_size=rows * columns, max_size=rows * columns).map(
        lambda flat: np.array(flat, np.int64).reshape(rows, columns)
    )


def product(left, right, prime=P):
    return (left.astype(object) @ right.astype(object) % prime).tolist()


@pytest.mark.parametrize("prime", [2**29 - 3, P])
def test_elimination_gives_a_left_inverse_and_the_null_space(prime):
    G = np.random.default_rng(0).integers(prime, size=(7, 5)) * np.tri(7, 5, dtype=int)[:, ::-1]
    inverse, null = field.eliminate(G, prime)
    assert product(inverse, G, prime) == np.eye(5).tolist()
    assert product(null, G, prime) == np.zeros((2, 5)).tolist() and null.any(axis=1).all()
    with pytest.raises(np.linalg.LinAlgError):
        field.eliminate(np.array([[1, 2], [prime - 1, prime - 2]]), prime)


@pytest.mark.parametrize(("n", "s", "tasks"), [(5, 3, 1), (4, 0, 1), (4, 2, 2)])
def test_singular_sets_are_found_as_determinants_find_them(n, s, tasks):
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(60):
        G = rng.integers(11, size=(n, tasks, tasks * (n - s)))
        left = [np.concatenate(G[list(kept)]) for kept in combinations(range(n), n - s)]
        verdicts.add(singular := bool((np.rint(np.linalg.det(left)) % 11 == 0).any()))
        assert field.has_singular_set(np.concatenate(G), n, s, 11) == singular
    assert verdicts == {True, False}


@given(residues, residues)
def test_products_modulo_the_older_prime(a, b):
    values = [a, *EDGES]
    assert Mersenne().multiply(np.array(values), np.array(b)).tolist() == [value * b % P for value in values]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@given(matrices(residues, 3, 4), matrices(int64s, 4, 2))
def test_matrix_products_modulo_the_older_prime(form, M, X):
    assert Mersenne().matmul(form(M), X).tolist() == product(M, X)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("terms", [2**20, 2**20 + 2])
def test_the_longest_sums_modulo_the_older_prime_do_not_overflow(form, terms):
    M, X = np.full((1, terms), P - 1), np.tile([8191, -8192], (terms, 1))
    assert Mersenne().matmul(form(M), X).tolist() == [[(P - 1) * x * terms % P for x in (8191, -8192)]]
