"""Sums, means and the diagonal against scipy's sparse arrays, and masked vectors."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from kofn.backends.runner import Runner
from tests.pipeline import test_stored_versions as stored
from tests.simulation import simulated_cluster

AXES = [None, 0, 1, -1, -2, (0,), (1, 0)]


def sample(shape, dtype=float):
    return sp.csc_array(sp.random_array(shape, density=0.4, dtype=dtype, rng=np.random.default_rng(0)))


def views(M, A):
    return [(M, A), (M.T, A.T), (M.H, A.T.conj()), (M.T.T, A), (M.H.T, A.conj()), (M.H.H, A)]


def same(ours, theirs):
    assert (type(ours), ours.shape, ours.dtype) == (type(theirs), theirs.shape, theirs.dtype)
    np.testing.assert_allclose(ours, theirs, rtol=1e-13)


def has_scipys_habits(M, A):
    with mock.patch.object(Runner, "run", side_effect=AssertionError("it took a product")):
        for ours, theirs in views(M, A):
            assert ours.nnz == theirs.nnz
            same(ours.diagonal(), theirs.diagonal())
            same(ours.trace(), theirs.trace())
            for axis in AXES:
                same(ours.sum(axis), theirs.sum(axis))
                same(ours.mean(axis), theirs.mean(axis))


@pytest.mark.parametrize("product", ["ATx", "Ax", "both"])
@pytest.mark.parametrize(("shape", "dtype"), [((30, 17), float), ((17, 30), complex), ((1, 1), float)])
def test_margins_are_scipys_and_take_no_product(cluster, product, shape, dtype):
    A = sample(shape, dtype)
    has_scipys_habits(cluster.encode(A, 4, 1, product=product, scheme="hedged"), A)


def test_margins_in_each_arithmetic_of_a_hermitian_matrix(cluster, mode):
    A = sample((20, 20), complex)
    A = A + A.T.conj()
    has_scipys_habits(cluster.encode(A, product="both", **mode), A)


@pytest.mark.parametrize("product", ["ATx", "Ax"])
def test_margins_of_shards(cluster, tmp_path, product):
    A = sample((30, 24))
    for start in (0, 8, 16):
        sp.save_npz(tmp_path / f"{start:02}.npz", A[:, start : start + 8])
    has_scipys_habits(cluster.encode(tmp_path, 4, 1, product=product), A)


def test_margins_on_the_stack(stack):
    A = sample((30, 17))
    with stack.encode(A, 4, 1, product="Ax", privacy=1) as M:
        same(M.diagonal(), A.diagonal())
        same(M.T.mean(axis=1), A.T.mean(axis=1))


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_an_empty_matrix_has_sums_but_no_mean(cluster, shape):
    A = sp.csc_array(shape)
    M = cluster.encode(A)
    same(M.diagonal(), A.diagonal())
    for axis in (None, 0, 1):
        same(M.sum(axis), A.sum(axis))
    with pytest.raises(kofn.InputError, match="no entries to average"):
        M.mean()


def test_numpys_functions_and_arguments(cluster):
    A = sample((9, 5))
    M, out = cluster.encode(A), np.zeros(5, np.float32)
    same(np.sum(M), A.sum())
    same(np.mean(M.T, axis=0), A.mean(axis=1))
    assert M.sum(dtype=np.float32).dtype == np.float32
    assert np.sum(M, axis=0, out=out) is out
    np.testing.assert_allclose(out, A.sum(axis=0), rtol=1e-6)


def test_results_are_the_callers_to_change(cluster):
    A = sample((9, 9))
    M = cluster.encode(A)
    for result in (M.diagonal(), M.sum(0), M.sum(1), M.mean(0)):
        result[:] = -1
    has_scipys_habits(M, A)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda M: M.diagonal(1), "only its main diagonal"),
        (lambda M: M.T.trace(offset=-1), "not number -1"),
        (lambda M: M.sum(2), "axis must be"),
        (lambda M: M.sum(0.0), "axis must be"),
        (lambda M: M.mean((0, -2)), "axis must be"),
        (lambda M: M.sum(0, out=np.zeros(9)), r"out must be an array of shape \(5,\)"),
        (lambda M: M.close() or M.sum(), "has been closed"),
    ],
)
def test_what_is_refused(cluster, call, words):
    with pytest.raises(kofn.InputError, match=words):
        call(cluster.encode(sample((9, 5)), 2))


def test_a_matrix_that_is_gone_says_so(tmp_path):
    with simulated_cluster(tmp_path) as cluster:
        replaced, removed = cluster.encode(np.eye(3), name="a"), cluster.encode(np.eye(3), name="a")
        with pytest.raises(kofn.NotFound, match="removed or encoded again"):
            replaced.diagonal()
        cluster.remove("a")
        with pytest.raises(kofn.NotFound, match="removed or encoded again"):
            removed.sum()


@pytest.mark.parametrize("archive", ["version-1", "version-2", "version-2-hedged"])
def test_without_margins_sums_take_a_product(tmp_path, archive):
    with simulated_cluster(stored.unpacked(archive, tmp_path)) as cluster:
        for name in cluster.names():
            M, A = cluster.open(name), stored.A * (1 + 2j if name == "complex" else 1)
            np.testing.assert_allclose(M.H.mean(axis=1), A.conj().mean(axis=0), atol=1e-9)
            np.testing.assert_allclose(M.sum(), A.sum())
            if M.product == "both":
                np.testing.assert_allclose(M.sum(axis=1), A.sum(axis=1), atol=1e-9)
            else:
                with pytest.raises(kofn.InputError, match="did not keep its row sums: encode it again"):
                    M.sum(axis=1)
            with pytest.raises(kofn.InputError, match="did not keep its diagonal: encode it again"):
                M.trace()


@pytest.mark.parametrize("dtype", [float, complex])
def test_products_on_either_side_of_each_view(cluster, dtype):
    A = sample((7, 7), dtype)
    X = np.arange(14).reshape(7, 2) * (1 - 2j) + 1
    for ours, theirs in views(cluster.encode(A, 4, 1, scheme="hedged", product="both"), A):
        same(ours @ X, theirs @ X)
        same(np.ma.array(X.T, mask=False) @ ours, X.T @ theirs)
        same(X[:, 0].tolist() @ ours, X[:, 0] @ theirs)
        same(ours.rmatvec(X[:, 0]), theirs.T.conj() @ X[:, 0])
        same((2 * ours).T @ X, 2 * theirs.T @ X)


def test_values_under_a_mask_are_never_used(cluster):
    M = cluster.encode(sample((3, 3), complex), 2, product="both")
    x = np.ma.array([1.0, 1e9, 3.0], mask=[False, True, False])
    X = np.ma.array(np.ones((3, 3)), mask=np.eye(3))
    for view in (M, M.T, M.H, M.H.T):
        calls = [view.dot, view.matvec, view.rmatvec, view.matmat, view.rmatmat, view, M.multiply]
        calls += [view.__matmul__, lambda v, view=view: v @ view, lambda v, view=view: v * view]
        for call in calls:
            for masked in (x, X):
                with pytest.raises(kofn.InputError, match="masked entries"):
                    call(masked)
