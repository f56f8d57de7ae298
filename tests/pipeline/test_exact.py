"""Exact arithmetic."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.pipeline.rig import Rig
from tests.simulation import simulated_cluster
from tests.support import data_files, error, problem, public_matrix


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
