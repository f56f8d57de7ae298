"""Dealing columns into blocks."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import kofn
from kofn.coding import similarity
from kofn.coding.layout import _window_sizes, deal, pattern

SUPPORT = kofn.Code.design(12, 3).support


def heaviest(A, table, support=SUPPORT):
    """By brute force, on a dense pattern."""
    filled = np.zeros((A.shape[0], table.size), bool)
    filled[:, : A.shape[1]] = A.toarray() != 0
    return max(sum(filled[:, table[task]].any(axis=1).sum() for task in tasks) for tasks in support)


@st.composite
def matrices(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = draw(st.integers(1, 40)), draw(st.integers(1, 60))
    return sp.csc_array(rng.random(shape) < rng.random(shape[1]) ** draw(st.integers(1, 8)), dtype=float)


@given(matrices())
def test_auto_deals_every_column_once_and_is_never_worse(A):
    table = deal(A, SUPPORT, "auto")
    assert sorted(table.ravel()) == list(range(table.size))
    assert heaviest(A, table) <= heaviest(A, deal(A, SUPPORT, "contiguous"))


@given(matrices().filter(lambda A: A.nnz), st.integers(1, 5))
def test_window_sizes_are_the_sizes_of_the_unions(A, width):
    P = pattern(A, 60)
    order = np.random.default_rng(0).permutation(60)
    rings = P.toarray()[order].reshape(12, 5, -1)
    unions = [
        [np.roll(ring, -start, axis=0)[:width].any(axis=0).sum() for start in range(5)] for ring in rings
    ]
    assert _window_sizes(P, order, 5, width).tolist() == unions


def test_shuffled_families_of_columns_are_found():
    rng = np.random.default_rng(0)
    families = rng.random((2000, 40)) < 0.01
    A = sp.csc_array(np.repeat(families, 9, axis=1)[:, rng.permutation(360)], dtype=float)
    assert heaviest(A, deal(A, SUPPORT, "auto")) == families.sum()


def test_heavy_columns_are_spread():
    sizes = np.r_[np.full(18, 100), np.ones(162, int)]
    A = sp.csc_array((np.ones(sizes.sum()), np.arange(sizes.sum()), np.r_[0, sizes.cumsum()]))
    assert heaviest(A, deal(A, SUPPORT, "auto")) == sizes.sum() / 3


def test_a_uniformly_random_matrix_is_left_alone():
    A = sp.csc_array(sp.random_array((20_000, 900), density=0.01, rng=0))
    assert (deal(A, SUPPORT, "auto") == deal(A, SUPPORT, "contiguous")).all()


def test_a_hub_is_not_compared_with_every_other_column(monkeypatch):
    monkeypatch.setattr(similarity, "_EFFORT", 1000)
    sizes = np.r_[2000, np.full(99, 3)]
    others = np.arange(1, 100)
    a, b = similarity._affordable(np.r_[0 * others, others[1:]], np.r_[others, others[:-1]], sizes)
    assert (sizes[a] + sizes[b]).sum() <= 3000
    assert {(i, i + 1) for i in range(1, 99)} <= set(zip(a.tolist(), b.tolist(), strict=True))
