"""The field, against Python's integers."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from kofn.coding import field
from kofn.coding.field import P

EDGES = [0, 1, 2, 2**30, 2**31 - 1, 2**31, 2**60 - 1, 2**60, P - 2, P - 1]
residues = st.sampled_from(EDGES) | st.integers(0, P - 1)
int64s = st.sampled_from([-(2**63), 2**63 - 1, P, -P, 2 * P, -1, 4096, -4097]) | st.integers(
    -(2**63), 2**63 - 1
)


def matrices(values, rows, columns):
    return st.lists(values, min_size=rows * columns, max_size=rows * columns).map(
        lambda flat: np.array(flat, np.int64).reshape(rows, columns)
    )


def product(left, right):
    return (left.astype(object) @ right.astype(object) % P).tolist()


@given(st.lists(int64s, min_size=1))
def test_reduce(values):
    assert field.reduce(np.array(values)).tolist() == [value % P for value in values]


@given(residues, residues, st.integers(0, 200))
def test_multiply_rotate_and_sign(a, b, bits):
    values = [a, *EDGES]
    array = np.array(values)
    assert field.multiply(array, b).tolist() == [value * b % P for value in values]
    assert field.rotate(array, bits).tolist() == [(value << bits) % P for value in values]
    assert field.signed(array).tolist() == [min(value, value - P, key=abs) for value in values]


@given(st.lists(st.integers(-(2**60), 2**60), min_size=1))
def test_digits(values):
    digits = field.digits(np.array(values))
    assert abs(np.array(digits)).max() <= 4096
    assert sum(digit.astype(object) << 13 * place for place, digit in enumerate(digits)).tolist() == values


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@given(matrices(residues, 3, 4), matrices(int64s, 4, 2))
def test_matrix_products(form, M, X):
    assert field.multiplier(form(M))(X).tolist() == product(M, X)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("terms", [2**10, 2**20, 2**20 + 1])
def test_the_longest_sums_do_not_overflow(form, terms):
    M, X = np.full((1, terms), P - 1), np.tile([4096, -4096, 4095], (terms, 1))
    assert field.multiplier(form(M))(X).tolist() == [[(P - 1) * x * terms % P for x in (4096, -4096, 4095)]]


def test_left_inverse():
    G = np.random.default_rng(0).integers(P, size=(7, 5)) * np.tri(7, 5, dtype=int)[::-1]
    assert product(field.left_inverse(G), G) == np.eye(5).tolist()
    with pytest.raises(np.linalg.LinAlgError):
        field.left_inverse(np.array([[1, 2], [P - 1, P - 2]]))
