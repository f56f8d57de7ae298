"""κ_worst against brute force, and the search against its target."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kofn
from kofn.coding import minors
from kofn.coding.coefficient_search import draw
from kofn.coding.schemes import SCHEMES
from kofn.coding.stability import worst
from tests.support import conditions


def brute_force(G, n=None, s=None):
    return max(conditions(G, n or len(G), len(G) - G.shape[1] if s is None else s).values())


@given(st.integers(1, 10), st.integers(1, 10), st.integers(0, 99))
def test_every_minor_comes_once(n, s, seed):
    N = np.random.default_rng(seed).standard_normal((max(n, s), s))
    found = [
        ((*a, *b), tile.values[i, j])
        for tile in minors.tiles(N)
        for i, a in enumerate(tile.upper)
        for j, b in enumerate(tile.lower)
    ]
    assert sorted(rows for rows, _ in found) == list(combinations(range(len(N)), s))
    np.testing.assert_allclose(
        [abs(value) for _, value in found], [abs(np.linalg.det(N[list(rows)])) for rows, _ in found]
    )


@given(
    st.integers(1, 15), st.integers(0, 6), st.integers(0, 999), st.sampled_from(["real", "complex", "graded"])
)
def test_random_matrices(n, s, seed, kind):
    rng = np.random.default_rng(seed)
    G = rng.standard_normal((n, max(1, n - s)))
    if kind == "complex":
        G = G + 1j * rng.standard_normal(G.shape)
    if kind == "graded":
        G *= 10 ** rng.uniform(-2, 2, (n, 1)) * 10 ** rng.uniform(-2, 2, G.shape[1])
    assert kofn.worst_condition(G) == pytest.approx(brute_force(G), rel=1e-6)


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name not in ("uncoded", "hedged")])
@pytest.mark.parametrize(("n", "s"), [(6, 2), (12, 3), (16, 4)])
def test_every_scheme(scheme, n, s):
    G = draw(SCHEMES[scheme].template(n, s), np.random.default_rng(0))
    assert worst(G, n, s, seconds=60)[:2] == (pytest.approx(brute_force(G, n, s), rel=1e-6), True)


@pytest.mark.parametrize(("scheme", "published"), [("polynomial", 1.47e13), ("orthopoly", 1.40e8)])
def test_the_papers_deterministic_figures_and_their_warning(scheme, published):
    with pytest.warns(kofn.KofnWarning, match="too ill-conditioned to trust"):
        code = kofn.Code.design(30, 5, scheme=scheme)
    assert code.condition == pytest.approx(published, rel=0.02)


@pytest.mark.parametrize("n", [4, 16])
def test_a_set_that_does_not_decode_is_found(n):
    G = np.random.default_rng(0).standard_normal((n, n * 3 // 4))
    G[1] = 2 * G[0]
    assert kofn.worst_condition(G) > 1e15
    assert kofn.worst_condition(np.eye(n, n * 3 // 4)) > 1e15


@pytest.mark.parametrize("G", [[1, 2], [[1, 2]], [[np.nan]], [["a"]], np.ones((3, 0))])
def test_what_is_no_generator_is_refused(G):
    with pytest.raises(kofn.InputError, match="n × k"):
        kofn.worst_condition(G)


def test_an_estimate_is_labelled_and_is_a_real_sets_figure():
    G = draw(SCHEMES["min-weight"].template(20, 4), np.random.default_rng(0))
    estimate = worst(G, 20, 4, seconds=1e-4)
    every = np.array(list(conditions(G, 20, 4).values()))
    assert not estimate.exact
    assert np.isclose(every, estimate.condition).any()
    assert estimate.condition > np.quantile(every, 0.95)
    with pytest.warns(kofn.KofnWarning, match="an estimate"):
        kofn.worst_condition(np.random.default_rng(0).standard_normal((100, 90)))


@pytest.mark.parametrize("seed", range(3))
def test_the_search_beats_the_paper_sixteen_times(seed):
    code = kofn.Code.design(30, 5, seed=seed)
    assert code.condition == kofn.worst_condition(code.generator) <= 5e5
    assert (np.count_nonzero(code.generator, axis=1) == 5).all()


def test_a_design_is_reproducible_and_cached(tmp_path, monkeypatch):
    def designed(cache, seed=3):
        monkeypatch.setenv("KOFN_CACHE", str(tmp_path / cache))
        return kofn.Code.design(8, 2, seed=seed).generator.tolist()

    first = designed("a")
    assert designed("b") == first != designed("b", seed=4)
    (cached,) = (tmp_path / "a/codes").iterdir()
    assert designed("a/codes/" + cached.name) == first  # A cache that cannot be written.
    cached.write_bytes(b"damaged")
    assert designed("a") == first
    monkeypatch.setattr("kofn.coding.coefficient_search.search", None)
    assert designed("a") == first
