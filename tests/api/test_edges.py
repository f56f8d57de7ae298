"""Empty matrices and batches, the methods of transposes, and what is said of NaN and of ``D @ M``."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import kofn
from kofn.coding.schemes import SCHEMES
from tests.support import problem, same_bits

pytestmark = pytest.mark.filterwarnings("error::kofn.KofnWarning")

EMPTY = [(0, 3), (3, 0), (0, 0)]
SETTINGS = [
    *({"scheme": scheme, "product": "both"} for scheme in SCHEMES),
    {"scheme": "hedged", "product": "ATx"},
    {"scheme": "hedged", "product": "Ax"},
    {"scheme": "hedged", "product": "both", "exact": True},
    {"product": "both", "exact": True},
    {"product": "both", "privacy": 1},
]


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_a_matrix_with_no_rows_or_columns_gives_scipys_products(cluster, settings):
    for shape in EMPTY:
        A = sp.csr_array(shape)
        M = cluster.encode(A, 4, 0 if settings.get("scheme") == "uncoded" else 1, **settings)
        for batch in [(), (2,), (0,)]:
            u, v = np.ones((shape[0], *batch), int), np.ones((shape[1], *batch), int)
            assert same_bits(M.T @ u, A.T @ u)
            assert same_bits(M @ v, A @ v)
            assert same_bits(M.gram @ v, A.T @ (A @ v))
        assert M.summary()["nnz"] == M.sum() == 0


@pytest.mark.parametrize("scheme", ["hedged", "min-weight"])
@pytest.mark.parametrize("shape", EMPTY)
def test_an_empty_matrix_in_every_other_use(cluster, tmp_path, scheme, shape):
    A, B = sp.csr_array(shape), sp.csr_array(np.ones((shape[0], 2)))
    sp.save_npz(tmp_path / "A.npz", A)
    settings = {"workers": 4, "scheme": scheme}
    assert same_bits(cluster.multiply(A, B, sparse=True, **settings).y.toarray(), (A.T @ B).toarray())
    assert cluster.plan(A, **settings).summary()["nnz"] == 0
    for given, more in [(tmp_path / "A.npz", {}), ([A, A], {"shards": "entries"}), (A, {"normalize": 1})]:
        y = cluster.multiply(given, np.ones(shape[0]), fail=[0], **settings, **more).y
        assert same_bits(y, np.zeros(shape[1]))
    with pytest.raises(kofn.InputError):
        kofn.pca(cluster.encode(A, product="gram", **settings), 1)


@pytest.mark.parametrize("scheme", ["hedged", "min-weight"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_batch_of_no_vectors_gives_an_empty_product(cluster, scheme, dtype):
    A, X = problem()[0], np.ones((60, 0), dtype)
    M = cluster.encode(A, 4, 1, scheme=scheme)
    products = [M.T @ X, (X.T @ M).T, M.rmatmat(X), M.T @ sp.csr_array(X), M.multiply(X).y]
    products += [cluster.multiply(A, X, workers=2).y, M.multiply(X, sparse=True).y.toarray()]
    for y in products:
        assert same_bits(y, A.T @ X)
    assert cluster.multiply(M, [[]] * 60).y.shape == (47, 0)
    with pytest.raises(kofn.InputError, match="needs x with 60 rows, but x has 59"):
        M.T @ X[1:]


def test_empty_matrices_and_batches_on_the_stack(stack):
    for shape, batch in [((0, 3), ()), ((0, 3), (2,)), ((3, 0), ()), ((3, 2), (0,))]:
        A, x = sp.csr_array(np.ones(shape)), np.ones((shape[0], *batch))
        assert same_bits(stack.multiply(A, x, workers=2, scheme="hedged").y, A.T @ x)


def test_transposes_multiply_as_they_do_with_the_operator(cluster):
    A, B = problem(dtype=complex)[0], problem(60, 5, dtype=complex, seed=1)[0]
    M, x = cluster.encode(A, 4, 1, scheme="hedged", product="both"), B.toarray()[:, 0]
    for operator, plain, v in [(M.T, A.T, x), (M.H, A.T.conj(), x), (M.T.T, A, x[:47])]:
        run = operator.multiply(v, fail=[1])
        np.testing.assert_allclose(run.y, plain @ v, rtol=1e-12)
        assert 1 not in run.used
        assert cluster.status(run.id).state == "done"
    np.testing.assert_allclose(M.H.multiply(B, sparse=True).y.toarray(), (A.T.conj() @ B).toarray())
    with pytest.raises(kofn.InputError, match="only the product ATx: leave out product"):
        M.T.multiply(x, product="Ax")


def test_the_warning_for_a_sparse_matrix_on_the_left_names_ways_that_work(cluster, monkeypatch):
    monkeypatch.setattr("kofn.backends.inputs.vectors.LARGE_BYTES", 1000)
    A, D, x = problem()[0], sp.diags_array(np.arange(1.0, 61)), np.ones(47)
    M = cluster.encode(A, 4, 1, scheme="hedged", product="both")
    ways = r"dense 60 × 47 .*aslinearoperator\(D\) @ M.*M\.T\.multiply\(D\.T, sparse=True\)\.y\.T"
    with pytest.warns(kofn.KofnWarning, match=ways):
        assert same_bits(np.ascontiguousarray(D @ M), (D @ A).toarray(order="C"))
    assert same_bits((aslinearoperator(D) @ M) @ x, D @ (A @ x))
    assert (M.T.multiply(D.T, sparse=True).y.T != D @ A).nnz == 0


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_not_finite_is_refused_for_a_reason_that_holds_when_hedged(cluster, tmp_path, value):
    (tmp_path / "x.txt").write_text(f"1\n{value}\n")
    for A, x in [([[1], [value]], [1, 1]), ([[1], [1]], [1, value]), ([[1], [1]], tmp_path / "x.txt")]:
        with pytest.raises(kofn.InputError, match=r"replace it.*every scheme checks a product") as refused:
            cluster.multiply(A, x, workers=2, scheme="hedged")
        assert "coding" not in str(refused.value)
