"""scipy's solvers on a stored matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, eigsh, lsqr, svds

import kofn
from tests.simulation import simulated_cluster
from tests.support import error, problem


@pytest.fixture(params=[float, complex])
def tall(request):
    return sp.random_array((50, 20), density=0.3, dtype=request.param, rng=0) + sp.eye_array(50, 20)


def test_lsqr_and_svds(cluster, tall):
    M, b = cluster.encode(tall, product="both"), np.arange(50.0)
    assert isinstance(M, LinearOperator)
    fit = lsqr(M, b, atol=1e-12, btol=1e-12, iter_lim=200)[0]
    np.testing.assert_allclose(fit, np.linalg.lstsq(tall.toarray(), b)[0], atol=1e-7)
    largest = np.linalg.svd(tall.toarray(), compute_uv=False)[:3]
    np.testing.assert_allclose(np.sort(svds(M, k=3, rng=0)[1])[::-1], largest, rtol=1e-8)


def test_cg_and_eigsh_with_one_set_of_blocks(cluster, tall):
    H = tall.conj().T @ tall
    H, b = (H + H.conj().T) / 2, np.arange(20.0)
    M = cluster.encode(H, product="both")
    assert M.stored_bytes == cluster.encode(H).stored_bytes
    np.testing.assert_allclose(cg(M, b, rtol=1e-10)[0], np.linalg.solve(H.toarray(), b), atol=1e-7)
    np.testing.assert_allclose(np.sort(eigsh(M, k=2)[0]), np.linalg.eigvalsh(H.toarray())[-2:], rtol=1e-8)


def test_a_nearly_symmetric_matrix_is_not_taken_for_one(cluster):
    A = np.ones((20, 20))
    A[3, 4] += 1e-6
    x = np.arange(20.0)
    assert error(cluster.encode(A, product="both") @ x, A.T, x) < 1e-10


def test_operators_compose(cluster, tall):
    M, x = cluster.encode(tall, product="both"), np.arange(50.0)
    np.testing.assert_allclose(x @ M, x @ tall, rtol=1e-8)
    np.testing.assert_allclose((2 * M @ M.T) @ x, 2 * tall @ (tall.T @ x), rtol=1e-7)


def test_workers_keep_their_blocks(tmp_path):
    A, x = problem()
    with simulated_cluster(tmp_path) as cluster:
        M = cluster.encode(A, 4, 0)
        assert all(entry.cold for entry in M.multiply(x).report.workers)
        for block in list(tmp_path.rglob("worker-*")):
            block.unlink()
        run = M.multiply(x)
    assert not any(entry.cold for entry in run.report.workers)
    assert error(run.y, A, x) < 1e-9


def test_a_name_encoded_again_serves_the_new_matrix_alone(tmp_path):
    A, x = problem()
    with simulated_cluster(tmp_path) as cluster:
        cluster.encode(A, name="a").multiply(x)
        cluster.encode(3 * A, name="a")
        assert error(cluster.multiply("@a", x).y, 3 * A, x) < 1e-9
        assert len(list(tmp_path.rglob("worker-0"))) == 1
        with pytest.raises(kofn.InputError, match="encoded with workers = 12 and stragglers = 3"):
            cluster.multiply("@a", x, workers=6)
