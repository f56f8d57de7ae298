"""Every kind of matrix and vector that the library takes, and what it refuses."""

import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from tests.simulation import simulated_cluster
from tests.support import error, problem


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia", "matrix", "dense", "list"])
def test_any_format(cluster, form):
    A, x = problem(30, 25)
    others = {"matrix": sp.csr_matrix(A), "dense": A.toarray(), "list": A.toarray().tolist()}
    M = cluster.encode(others[form] if form in others else A.asformat(form))
    assert M.shape == A.shape
    assert error(M.T @ x, A, x) < 1e-9


@pytest.mark.parametrize("batch", [(), (1,), (5,)])
@pytest.mark.parametrize("x_type", [float, complex])
@pytest.mark.parametrize("A_type", [float, complex])
def test_both_products_real_or_complex(cluster, mode, A_type, x_type, batch):
    A, _ = problem(dtype=A_type)
    M = cluster.encode(A, product="both", **mode)
    rng = np.random.default_rng(0)
    for operator, matrix in ((M.T, A), (M, A.T), (M.H, A.conj())):
        x = rng.standard_normal((matrix.shape[0], *batch)).astype(x_type)
        x += 1j * x[::-1] if x_type is complex else 0
        y = operator @ x
        assert y.dtype == np.result_type(A_type, x_type)
        assert error(y, matrix, x) < 1e-9


@pytest.mark.parametrize("shape", [(1, 1), (40, 1), (1, 40), (7, 3), (9, 9), (5, 0), (0, 5), (70_000, 2)])
def test_any_shape(cluster, mode, shape):
    A, x = problem(*shape, density=0.7)
    assert error(cluster.encode(A, **mode).T @ x, A, x) < 1e-9


def test_empty_columns_and_zero_inputs_give_exact_zeros(cluster, mode):
    A, x = problem(density=0.02)
    assert (np.diff(A.indptr) == 0).any()
    M = cluster.encode(A, **mode)
    assert error(M.T @ x, A, x) < 1e-9
    assert not (M.T @ (0 * x)).any()
    assert not (cluster.encode(0 * A, **mode).T @ x).any()


@pytest.mark.parametrize(("a", "b"), [(1e-310, 1e300), (1e307, 1e-300), (1e-150, 1e-150), (1e150, 1e150)])
def test_the_ends_of_the_floating_range(cluster, mode, a, b):
    A, x = np.full((40, 11), a), np.full(40, b)
    np.testing.assert_allclose(cluster.encode(A, **mode).T @ x, 40 * (a * b), rtol=1e-9)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.float32, np.complex64])
def test_narrow_types_are_widened(cluster, dtype):
    A = np.full((300, 4), 1, dtype)
    np.testing.assert_allclose(cluster.encode(sp.csr_array(A)).T @ A[:, 0], 300, rtol=1e-10)


def test_duplicates_are_summed_and_the_callers_matrix_is_untouched(cluster):
    A = sp.csc_array(([1.0, 0.0, 2.0], [1, 0, 1], [0, 3]), shape=(2, 1))
    np.testing.assert_allclose(cluster.encode(A).T @ [5, 7], [21])
    assert (A.data.tolist(), A.indices.tolist()) == ([1, 0, 2], [1, 0, 1])


def test_a_block_is_what_its_worker_holds(cluster):
    A = sp.csc_array(np.kron(np.eye(18), np.ones((2, 1))) / 2)
    M = cluster.encode(A, layout="contiguous")
    for i, row in enumerate(M.code.generator):
        expected = sum(weight * A[:, 2 * q : 2 * q + 2].T for q, weight in enumerate(row))
        np.testing.assert_allclose(M.block(i).toarray(), expected.toarray())
        assert M.block_nnz[i] == M.block(i).nnz == 12


@pytest.mark.parametrize(
    ("A", "settings", "message"),
    [
        ([[1, np.nan]], {}, "nan at row 0, column 1"),
        (sp.coo_array(([-np.inf], ([2], [3]))), {}, "-inf at row 2, column 3"),
        ([1, 2], {}, r"2 dimensions.*\(2,\)"),
        ([["a"]], {}, "numbers"),
        ([[1], [2, 3]], {}, "rectangular"),
        ([[1]], {"workers": 0}, "workers.*not 0"),
        ([[1]], {"workers": 2.5}, "workers.*not 2.5"),
        ([[1]], {"stragglers": -1}, "stragglers.*not -1"),
        ([[1]], {"workers": 12, "stragglers": 7}, "12 workers.*7 stragglers"),
        ([[1]], {"product": "xA"}, "ATx, Ax, both, gram, not 'xA'"),
        ([[1]], {"scheme": "best"}, "min-weight.*not 'best'"),
        ([[1]], {"name": "../up"}, "'../up' cannot name"),
    ],
)
def test_bad_input_is_refused_before_anything_is_stored(tmp_path, A, settings, message):
    with simulated_cluster(tmp_path) as cluster, pytest.raises(kofn.InputError, match=message):
        cluster.encode(A, **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("x", "injected", "message"),
    [
        (np.ones(47), {}, "60 entries, but x has 47; that length fits the product Ax"),
        (np.ones((2, 60)), {}, "transpose it"),
        (np.r_[np.ones(59), np.inf], {}, "inf at entry 59"),
        (np.ones(60), {"fail": [12]}, "worker 12, but the workers are 0 to 11"),
        (np.ones(60), {"slow": {1: -1}}, "delay of worker 1.*not -1"),
        (np.ones(60), {"timeout": np.inf}, "timeout.*not inf"),
    ],
)
def test_a_bad_product_is_refused_before_anything_is_stored(tmp_path, x, injected, message):
    with simulated_cluster(tmp_path) as cluster, pytest.raises(kofn.InputError, match=message):
        cluster.multiply(problem()[0], x, **injected)
    assert not list(tmp_path.iterdir())


def test_the_operator_says_what_is_wrong(cluster):
    M = cluster.encode(problem()[0])
    with pytest.raises(kofn.InputError, match="60 entries, but x has 3"):
        M.T @ np.ones(3)
    with pytest.raises(kofn.InputError, match="product='both'"):
        M @ np.ones(47)


@pytest.mark.parametrize("dtype", [bool, np.int8])
def test_repeated_entries_are_summed_as_doubles(cluster, dtype):
    A = sp.coo_array((np.full(2, 100, dtype), ([0, 0], [0, 0])))
    np.testing.assert_allclose(cluster.encode(A).T @ [1.0], A.T @ np.ones(1))


def test_numpy_scalars_serve_as_settings(cluster):
    words, numbers = np.array(["cyclic", "np", "ATx"]), np.arange(5)
    M = cluster.encode(np.eye(2), numbers[4], numbers[1], scheme=words[0], name=words[1], exact=np.True_)
    assert M.multiply([1, 2], product=words[2], fail=numbers[:1]).y.tolist() == [1, 2]


def test_every_way_to_multiply_names_a_bad_shape_or_setting(cluster):
    M = cluster.encode(problem()[0], product="both")
    for multiply in (M.matvec, M.rmatvec, M.matmat, M.rmatmat):
        with pytest.raises(kofn.InputError, match="but x has 3"):
            multiply(np.ones((3, 1)))
    with pytest.raises(kofn.InputError, match="not 'worker'"):
        cluster.multiply([[1]], [1], worker=3)
    with kofn.local() as other, pytest.raises(kofn.InputError, match="belongs to"):
        other.multiply(M, np.ones(60))


def test_an_overflow_comes_with_a_warning(cluster):
    with pytest.warns(kofn.KofnWarning, match="overflow"):
        assert cluster.multiply([[1e308]], [1e10]).y.tolist() == [np.inf]
