"""Everyday algorithms beside scipy: zeros stay zeros, and digits are never lost in silence."""

import warnings
from contextlib import suppress
from itertools import combinations

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import cg, lsqr

import kofn
from kofn.coding.schemes import SCHEMES
from tests.pipeline.rig import Rig
from tests.support import (
    DATA,
    data_files,
    error,
    invoke,
    needs_data,
    problem,
    public_matrix,
    same_bits,
)

pytestmark = pytest.mark.filterwarnings("error::kofn.KofnWarning")


def real(name):
    return sp.csr_array(scipy.io.mmread(DATA / f"matrices/{name}.mtx.gz"), dtype=float)


def random_graph():
    return sp.csr_array(sp.random_array((900, 900), density=0.003, rng=0) != 0, dtype=float)


GRAPHS = [pytest.param(lambda: real("wiki-Vote"), id="wiki-Vote", marks=needs_data), random_graph]


def markov(A):
    return sp.diags_array(1 / np.maximum(A.sum(axis=1), 1)) @ A


def reached(A, start):
    seen = front = np.arange(A.shape[0]) == start
    while front.any():
        front = (A.T @ front.astype(float) > 0) & ~seen
        seen = seen | front
    return seen


def sinkhorn(K, steps=100):
    a, b = (np.exp(-((GRID - centre) ** 2) / 0.01) for centre in (0.3, 0.6))
    v = np.ones(300)
    for _ in range(steps):
        u = a / a.sum() / (K @ v)
        v = b / b.sum() / (K.T @ u)
    return u[:, None] * KERNEL * v


GRID = np.linspace(0, 1, 300)
KERNEL = np.exp(-((GRID[:, None] - GRID) ** 2) / 0.01)


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_search_and_a_markov_chain_agree_with_scipy(cluster, graph):
    A = graph()
    assert reached(cluster.encode(A), 30).tolist() == reached(A, 30).tolist()
    P, start = markov(A), np.eye(1, A.shape[0], 30)[0]
    M = cluster.encode(P)
    ours, theirs = M.T @ (M.T @ start), P.T @ (P.T @ start)
    assert np.sign(ours).tolist() == np.sign(theirs).tolist()
    np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_structural_zeros_are_zeros_whoever_answers(cluster, scheme, dtype):
    A, x = problem(density=0.1, dtype=dtype)
    X = np.column_stack([x * (np.arange(60) < 6), x, 1e200 * (np.arange(60) == 7)])
    s = 0 if scheme == "uncoded" else 2
    rig = Rig(cluster.encode(A, 6, s, scheme=scheme), X)
    for chosen in combinations(range(6), 6 - s):
        y = rig.decode(chosen)
        assert ((y == 0) == (abs(A).T @ abs(X) == 0)).all()
        assert error(y, A, X) < 1e-9


def test_structural_zeros_are_zeros_beside_a_hub_whose_rounding_errors_line_up(cluster):
    A = np.zeros((200_001, 4))
    A[:-1, 0], A[-1, 1:] = 0.1, 1
    x = np.r_[np.full(200_000, 0.7), 0]
    rig = Rig(cluster.encode(A, 6, 2), x)
    assert not any(rig.decode(chosen)[1:].any() for chosen in combinations(range(6), 4))


@pytest.mark.parametrize("settings", [{}, {"exact": True}, {"scheme": "hedged", "exact": True}], ids=str)
def test_sinkhorn_draws_one_warning_that_names_the_cure(cluster, settings):
    M = cluster.encode(KERNEL, product="both", **settings)
    with pytest.warns(kofn.KofnWarning, match='scheme="hedged".*scale') as heard:
        with np.errstate(all="ignore"), suppress(kofn.InputError):  # Noise may be 0, and the next x infinite.
            sinkhorn(M, steps=10)
        run = M.multiply(np.exp(-((GRID - 0.3) ** 2) / 0.01))
    assert [str(warning.message) for warning in heard] == run.report.warnings == M.summary()["warnings"]


def test_the_cure_gives_scipys_transport_plan(cluster):
    M = cluster.encode(KERNEL, product="both", scheme="hedged")
    assert same_bits(sinkhorn(M), sinkhorn(sp.csr_array(KERNEL)))


@pytest.mark.parametrize("faint", [10, 100, 199])
def test_faint_entries_are_noticed_in_a_batch_and_from_shards(cluster, tmp_path, faint):
    A, x = sp.eye_array(200, format="csc"), np.where(np.arange(200) < faint, 1e-12, 1)
    with pytest.warns(kofn.KofnWarning, match="lost their digits"):
        cluster.encode(A).T @ np.column_stack([np.ones(200), 1e-100j * x])
    for part in range(2):
        sp.save_npz(tmp_path / f"{part}.npz", A[:, 100 * part : 100 * part + 100])
    M = cluster.encode(tmp_path, product="Ax")
    M @ np.ones(200)
    with pytest.warns(kofn.KofnWarning, match="lost their digits"):
        M @ x


@pytest.mark.parametrize("scheme", ["hedged", "replication", "uncoded"])
def test_schemes_that_mix_nothing_keep_faint_outputs_and_say_nothing(cluster, scheme):
    x = np.logspace(0, -200, 50)
    np.testing.assert_allclose(cluster.encode(np.eye(50), scheme=scheme).T @ x, x, rtol=1e-15)


def test_faint_entries_that_cost_nothing_draw_no_warning(cluster):
    A, x = np.random.default_rng(0).random((50, 40)), np.logspace(0, -200, 50)
    np.testing.assert_allclose(cluster.encode(A).T @ x, A.T @ x, rtol=1e-8)


def test_the_commands_summary_has_the_line(tmp_path, simulated_workers):
    np.save(tmp_path / "A.npy", np.eye(50))
    np.save(tmp_path / "x.npy", np.logspace(0, -30, 50))
    assert "warning      some outputs have lost" in invoke("multiply", "A.npy", "x.npy", cwd=tmp_path).stderr


@pytest.mark.parametrize("path", data_files("matrices"))
def test_ordinary_work_on_real_matrices_draws_no_warning(cluster, path):
    A, rng = public_matrix(path), np.random.default_rng(0)
    M, x = cluster.encode(A, product="both", layout="contiguous"), rng.standard_normal(A.shape[0])
    X = np.column_stack([x * (rng.random(len(x)) < kept) for kept in (1, 0.5, 0.02)])
    y = M.T @ X
    assert error(y, A, X) < 1e-9
    assert not y[abs(A).T @ abs(X) == 0].any()
    lsqr(M, A @ rng.standard_normal(A.shape[1]), iter_lim=25)


@pytest.mark.parametrize("graph", GRAPHS)
def test_pagerank_draws_no_warning(cluster, graph):
    P = markov(graph())
    M, ranks = cluster.encode(P), np.full((2, P.shape[0]), 1 / P.shape[0])
    for _ in range(30):
        ranks = 0.85 * np.array([M.T @ ranks[0], P.T @ ranks[1]]) + 0.15 / P.shape[0]
    np.testing.assert_allclose(*ranks, rtol=1e-6)


def residual(operator, A, b):
    x, info = cg(operator, b, M=sp.diags_array(1 / A.diagonal()), rtol=1e-10)
    assert info == 0
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


def stiff_chain():
    """Like bcsstk16, it has a few unknowns that are pinned by a diagonal entry 1e9 times lighter."""
    chain = sp.diags_array([-1.0, 2.3, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
    return sp.block_diag([sp.eye_array(5), np.pi * 1e9 * chain], format="csr")


@pytest.mark.parametrize(
    "matrix", [pytest.param(lambda: real("bcsstk16"), id="bcsstk16", marks=needs_data), stiff_chain]
)
def test_cg_is_warned_in_floats_and_reaches_scipys_residual_in_exact_arithmetic(cluster, matrix):
    A = matrix()
    M, ones = cluster.encode(A, 6, 2, product="Ax"), np.ones(A.shape[0])
    assert residual(M, A, A @ np.random.default_rng(0).standard_normal(len(ones))) < 1e-9
    with pytest.warns(kofn.KofnWarning, match="lost their digits") as heard:
        residual(M, A, ones)
    assert len(heard) == 1
    assert residual(cluster.encode(A, 3, 1, product="Ax", exact=True), A, ones) < 10 * residual(A, A, ones)


def test_cg_reaches_scipys_residual_under_masks(cluster):
    A, ones = stiff_chain(), np.ones(305)
    assert residual(cluster.encode(A, product="both", privacy=1), A, ones) < 10 * residual(A, A, ones)


@given(st.integers(0, 165), st.integers(-800, 800), st.booleans(), st.integers(0, 100))
def test_exact_arithmetic_keeps_40_bits_of_every_entry(cluster, span, peak, is_complex, seed):
    rng = np.random.default_rng(seed)
    x = np.ldexp(
        rng.uniform(1, 2, 8) * rng.choice([-1, 1], 8), peak - np.r_[0, span, rng.integers(0, span + 1, 6)]
    )
    x = x * (0.6 + 0.8j) if is_complex else x
    M = cluster.encode(np.eye(8), 4, 1, exact=True)
    y = M.T @ x
    assert (abs(y - x) <= (1 + is_complex) * 2.0**-40 * abs(x)).all()
    assert same_bits(np.ascontiguousarray((M.T @ np.column_stack([x, np.logspace(0, -45, 8)]))[:, 0]), y)


def test_exact_arithmetic_warns_beyond_its_digits(cluster):
    M = cluster.encode(np.eye(2), privacy=1)
    with warnings.catch_warnings(record=True, action="always") as heard:
        assert (M.T @ np.array([1, 2.0**-167])).tolist() == [1, 2.0**-167]
        assert not heard
        for _ in range(2):
            M.T @ np.array([1, 2.0**-168])
    assert ["40 bits only of those above 2^-167" in str(warning.message) for warning in heard] == [True]


def test_faint_entries_are_noticed_in_sums_over_row_panels(cluster, monkeypatch):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 3000)
    A = sp.kron(np.ones((200, 1)), sp.eye_array(10), format="csr")
    M = cluster.encode([A], shards="rows")
    assert len({stripe.inputs for stripe in M._manifest.stripes}) > 1
    M.T @ np.ones(2000)
    with pytest.warns(kofn.KofnWarning, match="lost their digits"):
        M.T @ np.tile(np.repeat([1, 1e-12], 5), 200)
