"""Dealing columns into blocks."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import kofn
from benchmarks import large
from kofn.coding import layout, similarity
from kofn.coding.layout import deal, loads, pattern

SUPPORT = kofn.Code.design(12, 3).support


def heaviest(A, table, support=SUPPORT):
    """By brute force, on a dense pattern."""
    filled = np.zeros((table.size, A.shape[0]), bool)
    filled[A.T.nonzero()] = True
    return max(sum(filled[table[task]].any(axis=0).sum() for task in tasks) for tasks in support)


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


@given(matrices())
def test_loads_are_the_sizes_of_the_unions(A):
    table = np.random.default_rng(0).permutation(63).reshape(9, 7)
    assert loads(pattern(A, 63), table, SUPPORT).max() == heaviest(A, table)


def test_a_sample_of_the_rings_gives_the_loads(monkeypatch):
    monkeypatch.setattr(layout, "_SAMPLE_NNZ", 10_000)
    P, table = pattern(large.mesh(18), 18**3), np.arange(18**3).reshape(-1, 9).T
    assert loads(P, table, SUPPORT, estimate=True) == pytest.approx(loads(P, table, SUPPORT), rel=0.03)


@pytest.mark.parametrize(("make", "gain"), [(lambda: large.mesh(24), 1.5), (lambda: large.graph(3000), 1.03)])
def test_no_search_is_made_where_a_plain_order_does_as_well(make, gain, monkeypatch):
    monkeypatch.setattr(layout, "_SAMPLE_NNZ", 10_000)
    monkeypatch.setattr(layout, "orders", lambda P: pytest.fail("it searched"))
    A = make()
    assert heaviest(A, deal(A, SUPPORT, "contiguous")) > gain * heaviest(A, deal(A, SUPPORT, "auto"))


def test_equal_rings_are_turned_alike_in_long_runs_and_the_loads_are_still_even():
    """Short runs make a mesh's product with one vector a third slower."""
    windows, is_inner = np.full((9, 11_000), 30.0), np.arange(11_000) % 11 > 0
    windows[:2] += np.where(is_inner, 18, 12)
    peak, table = layout._turned(np.arange(windows.size).reshape(-1, 9).T, windows)
    assert np.count_nonzero(np.diff(table[0, is_inner] % 9)) < 50
    assert peak < 1.02 * windows.sum() / 9


def test_pairs_are_chained_greedily_and_close_no_circle():
    a, b = np.transpose([(4, 1), (1, 3), (3, 4), (1, 0), (5, 0), (3, 5)])
    assert similarity._chained(a, b, np.arange(7)).tolist() == [0, 5, 3, 1, 4, 2, 6]


def test_the_plan_tells_the_gain(cluster):
    A = large.mesh(6)
    paper, ours = (max(cluster.encode(A, layout=way).block_nnz) for way in ("contiguous", "auto"))
    assert cluster.plan(A).summary()["layout_gain"] == paper / ours > 1
    assert cluster.plan(A, privacy=1).summary()["layout_gain"] == 1


@pytest.mark.parametrize("sample", [1 << 19, 1000], ids=["whole", "from some rows"])
def test_shuffled_families_of_columns_are_found(sample, monkeypatch):
    monkeypatch.setattr(layout, "_SAMPLE_NNZ", sample)
    monkeypatch.setattr(layout, "_SAMPLE_LENGTH", 12)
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
