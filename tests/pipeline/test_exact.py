"""Exact arithmetic."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kofn
from kofn.kernels.residues import lanes
from kofn.pipeline.model.code import design
from kofn.pipeline.model.settings import Settings
from tests.pipeline.rig import Rig
from tests.simulation import held_back, simulated_cluster
from tests.support import data_files, error, problem, public_matrix, same_bits


@pytest.mark.parametrize(
    ("n", "s", "T"), [(n, s, T) for n in (2, 5, 6, 8) for T in range(5) for s in range(n // 2 - T + 1)]
)
def test_every_set_of_k_plus_t_decodes_to_the_same_bits(cluster, n, s, T):
    A, x = problem(20, 15)
    M = cluster.encode(A, n, s, **({"privacy": 1, "colluders": T} if T else {"exact": True}))
    assert (M.code.threshold, M.code.blocks) == (n - s, n - s - T)
    rig = Rig(M, x)
    (bits,) = {rig.decode(chosen).tobytes() for chosen in combinations(range(n), n - s)}
    assert error(np.frombuffer(bits), A, x) < 1e-10


@given(st.integers(0, 44), st.integers(0, 52), st.integers(0, 100))
def test_integers_give_the_exact_product_wherever_it_fits(cluster, a_bits, x_bits, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.integers(-(2**a_bits), 2**a_bits, (8, 6)), rng.integers(-(2**x_bits), 2**x_bits, 8)
    # In the first column, huge terms cancel and leave a small sum.
    A[:, 0], x[1] = [2**a_bits - 1, 1 - 2**a_bits, 1, 0, 0, 0, 0, 0], x[0] - 1
    truth = A.T.astype(object) @ x.astype(object)
    run = cluster.encode(A, 4, 1, exact=True).multiply(x)
    fits = abs(truth) < 2**53
    assert [int(value) for value in run.y[fits]] == truth[fits].tolist()
    assert (run.error_estimate == 0, "outside" in run.report.notes[0]) == (fits.all(), not fits.all())


def test_gaussian_integers_are_exact_too(cluster):
    A, x = np.array([[2**40 + 1 + 2**40 * 1j]]), np.array([2**12 + 1 + 2**12 * 1j])
    assert cluster.encode(A, exact=True).multiply(x).y.tolist() == [
        complex(2**40 + 2**12 + 1, 2**53 + 2**40 + 2**12)
    ]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("norm", [2.0**47, 2.0**48 - 2**28, 2.0**48 - 1, 1 - 1e-6, 1.0])
def test_no_vector_wraps_around(cluster, norm, sign):
    A = np.full((64, 1), norm / 64)
    M = cluster.encode(A, 2, 0, exact=True)
    for value in (4096, 4096 * 8193, 2**53 - 1, 1 - 2.0**-53, 1e200):
        x = np.full(64, sign * float(value))
        assert error(M.T @ x, A, x) < 1e-10


@pytest.mark.parametrize(("a", "x"), [(2**50 + 1, 1), (1, 2**60 + 1)])
def test_integers_outside_the_range_are_rounded_and_the_run_says_so(cluster, a, x):
    run = cluster.multiply([[a], [3]], [x, 1], exact=True)
    assert run.y[0] == pytest.approx(a * x + 3, rel=1e-10)
    assert "outside the exact range" in run.report.notes[0]


@pytest.mark.parametrize("path", data_files("matrices"))
def test_real_matrices_meet_the_bound(path):
    A = public_matrix(path)
    with simulated_cluster() as cluster:
        M = cluster.encode(A, product="both", exact=True, layout="contiguous")
        for operator, matrix in ((M.T, A), (M, A.T)):
            t = matrix.shape[0]
            x = np.column_stack([np.random.default_rng(0).standard_normal(t), np.full(t, 0.7)])
            assert error(operator @ x, matrix, x) <= 1e-9


@pytest.mark.parametrize("settings", [{"exact": True}, {"exact": True, "scheme": "hedged"}, {"privacy": 1}])
@pytest.mark.parametrize("complex_parts", ["", "A", "x", "Ax"])
def test_a_vector_has_the_same_bits_in_any_batch_and_kernel(cluster, settings, complex_parts, monkeypatch):
    A, x = problem(20, 15)
    A, x = A * (1 + 2j if "A" in complex_parts else 1), x * (3 - 1j if "x" in complex_parts else 1)
    wide = x * np.logspace(-20, 20, 20)
    y = cluster.encode(A, 4, 1, **settings).T @ x
    assert error(y, A, x) < 1e-12
    for kernel in ("scipy", kofn.kernel()):
        monkeypatch.setenv("KOFN_KERNEL", kernel)
        Y = cluster.encode(A, 4, 1, **settings).T @ np.column_stack([wide, x])
        assert same_bits(Y[:, 1], y) and error(Y[:, 0], A, wide) < 1e-12


def test_counts_stay_in_their_byte(cluster):
    A = np.random.default_rng(0).integers(1, 200, (500, 100))
    M = cluster.encode(A, 2, 0, scheme="hedged", exact=True)
    assert M._manifest.stripes[0].block_bytes[0] < 3.1 * A.size
    assert (M.T @ np.arange(500)).tolist() == (A.T @ np.arange(500)).tolist()


@pytest.mark.parametrize("settings", [{"exact": True}, {"exact": True, "scheme": "hedged"}, {"privacy": 1}])
@pytest.mark.parametrize("lie", [*np.eye(4, dtype=np.uint32), np.full(4, 1 << 31, np.uint32)])
def test_a_lie_in_a_single_prime_is_caught(cluster, settings, lie, monkeypatch):
    def corrupt(order, product, block, peak):
        lanes(product)[0, 0] ^= lie

    monkeypatch.setattr("kofn.pipeline.worker.worker.corrupt", corrupt)
    A, x = problem(20, 15)
    M = cluster.encode(A, 4, 1, **settings)
    with held_back(cluster, 0, until_heard=[1]):
        run = M.multiply(x, corrupt=[1])
    assert run.wrong == [1] and same_bits(run.y, M.T @ x)


def test_a_generator_with_a_singular_set_is_drawn_again(monkeypatch):
    settings = Settings.of(workers=6, stragglers=2, exact=True)
    first, verdicts = design(settings), iter([False, False, True])
    monkeypatch.setattr("kofn.coding.field.has_singular_set", lambda *_: next(verdicts, False))
    second = design(settings)
    assert (first.support == second.support).all() and (first.generator != second.generator).any()
