"""Sparse times sparse, against scipy."""

import gc
import io
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from kofn.coding.schemes import SCHEMES
from tests.support import invoke, invoke_json, problem, same_bits, sparse_error


def right_side(rows, columns=31, dtype=float):
    return problem(rows, columns, density=0.06, dtype=dtype, seed=1)[0]


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 200)
    monkeypatch.setattr("kofn.backends.runner.PANEL_NNZ", 200)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_under_faults(cluster, scheme):
    A, B = problem(density=0.08)[0], right_side(60)
    M = cluster.encode(A, 6, 0 if scheme == "uncoded" else 3, scheme=scheme)
    if scheme == "uncoded":
        run = M.multiply(B, sparse=True)
    else:
        run = M.multiply(B, sparse=True, corrupt=[1], fail=[2], slow={3: 600})
        assert (run.wrong, run.dead, run.late) == ([1], [2], [3])
    assert isinstance(run.y, sp.csr_array)
    assert cluster.status(run.id).summary()["sparse"]
    assert run.y.nnz == (A.T @ B).nnz
    assert sparse_error(run.y, A, B) < 1e-9


@pytest.mark.parametrize("scheme", ["hedged", "min-weight"])
@pytest.mark.parametrize(
    ("A_type", "B_type"), [(float, float), (float, complex), (complex, float), (complex, complex)]
)
def test_both_products_in_stripes_and_panels(cluster, small_tiles, scheme, A_type, B_type):
    A = problem(density=0.08, dtype=A_type)[0]
    M = cluster.encode(A, 4, 1, scheme=scheme, product="both")
    for product, matrix in (("ATx", A), ("Ax", A.T)):
        B = right_side(matrix.shape[0], dtype=B_type)
        y = M.multiply(B, product=product, sparse=True, corrupt=[1]).y
        assert sparse_error(y, matrix, B) < 1e-9
        assert scheme != "hedged" or same_bits(y.toarray(), (matrix.T @ B).toarray())


@pytest.mark.parametrize("scheme", ["hedged", "min-weight"])
def test_a_hermitian_matrix_and_one_in_row_panels(cluster, monkeypatch, scheme):
    H, B = problem(40, 40, dtype=complex)[0], right_side(40, dtype=complex)
    H = sp.csc_array(H + H.conj().T)
    y = cluster.encode(H, 4, 1, scheme=scheme, product="both").multiply(B, product="Ax", sparse=True).y
    assert sparse_error(y, H.T, B) < 1e-9
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 1500)
    A, B = problem(1000, 4, density=0.3)[0].tocsr(), right_side(1000)
    M = cluster.encode([A], 4, 1, scheme=scheme, shards="rows")
    assert len({stripe.inputs for stripe in M._manifest.stripes}) > 1
    assert sparse_error(M.multiply(B, sparse=True, fail=[0]).y, A, B) < 1e-9


@pytest.mark.filterwarnings("ignore:x was divided")
@pytest.mark.parametrize("scheme", ["hedged", "min-weight"])
@pytest.mark.parametrize(
    ("A", "B"),
    [
        (np.eye(3), sp.csr_array((3, 4))),
        (np.zeros((3, 2)), np.eye(3)),
        (np.eye(3), sp.csr_array((3, 0))),
        (np.zeros((0, 2)), np.zeros((0, 3))),
        ([[3.0]], np.full((1, 200_000), 0.1)),
        (np.full((40, 5), 1e-310), np.full((40, 2), 1e300)),
        (np.full((40, 5), 1e307), np.full((40, 2), 1e-300)),
        (np.full((40, 5), 1e150), sp.eye_array(40) * 1e150),
    ],
)
def test_odd_shapes_and_the_ends_of_the_floating_range(cluster, scheme, A, B):
    run = cluster.encode(A, 4, 1, scheme=scheme).multiply(B, sparse=True)
    expected = sp.csc_array(A).T @ sp.csc_array(B)
    assert (run.y.nnz, run.wrong) == (expected.nnz, [])
    np.testing.assert_allclose(run.y.toarray(), expected.toarray(), rtol=1e-9)


def test_faint_entries_of_B_draw_a_warning_where_coding_drowns_them(cluster):
    B = sp.csc_array(np.array([[1, 1e-14, 1e-14]]).T)
    with pytest.warns(kofn.KofnWarning, match="lost their digits"):
        cluster.encode(np.eye(3), 4, 1).multiply(B, sparse=True)
    assert (cluster.encode(np.eye(3), 4, 1, scheme="hedged").multiply(B, sparse=True).y != B).nnz == 0


@pytest.mark.parametrize(("mode", "reason"), [({"exact": True}, "residues"), ({"privacy": 1}, "masks")])
def test_exact_and_private_encodings_are_refused_with_the_reason(cluster, mode, reason):
    with pytest.raises(kofn.InputError, match=reason):
        cluster.multiply(np.eye(3), np.eye(3), sparse=True, **mode)
    with pytest.raises(kofn.InputError, match=reason):
        cluster.encode(np.eye(3), **mode).multiply(np.eye(3), sparse=True)


def test_a_product_that_cannot_fit_is_refused_with_its_estimate(cluster):
    ones = sp.csr_array(np.ones((1, 300_000)))
    with pytest.raises(kofn.TooLarge, match="about 90,000,000,000 nonzeros"):
        cluster.encode(ones, 2, 0, scheme="hedged").multiply(ones[:, :300_000], sparse=True)


def test_so_is_that_of_a_matrix_that_was_stored_without_its_counts(cluster, monkeypatch):
    monkeypatch.setattr("kofn.pipeline.estimate.sparse_product.find_margins", lambda store, manifest: None)
    monkeypatch.setattr("kofn.backends.runner.free_memory", lambda: 10**6)
    A = sp.vstack([np.ones((1, 1000)), sp.csr_array((999, 1000))])  # An even matrix would give 1,000.
    with pytest.raises(kofn.TooLarge, match="about 1,000,000 nonzeros"):
        cluster.encode(A, 2, 0, scheme="hedged").multiply(A, sparse=True)


def test_a_product_whose_terms_overlap_is_judged_by_a_sample(cluster, monkeypatch):
    A = sp.kron(sp.eye_array(50), np.ones((20, 20)), format="csc")  # 400,000 terms fall on 20,000 entries.
    M = cluster.encode(A, 2, 0, scheme="hedged")
    monkeypatch.setattr("kofn.backends.runner.free_memory", lambda: 700_000)
    assert M.multiply(A, sparse=True).y.nnz == 20_000
    monkeypatch.setattr("kofn.backends.runner.free_memory", lambda: 500_000)
    with pytest.raises(kofn.TooLarge, match="about 20,000 nonzeros"):
        M.multiply(A, sparse=True)


@pytest.mark.parametrize("mode", [{}, {"scheme": "hedged"}, {"exact": True}], ids=str)
def test_the_operator_gives_a_dense_array_and_never_makes_all_of_B_dense(real_cluster, mode):
    A, B = (
        sp.random_array((20_000, 6), density=0.01, rng=0),
        sp.random_array((20_000, 300), density=0.001, rng=1),
    )
    M = real_cluster.encode(A, 2, 0, **mode)
    gc.disable()  # So that a product which leaves its operands in a cycle of references always shows.
    tracemalloc.start()
    try:
        y = M.T @ B
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert type(y) is np.ndarray
    np.testing.assert_allclose(y, (A.T @ B).toarray(), atol=1e-9)
    assert peak < (30e6 if mode.get("exact") else 5e6)  # B would take 48 MB, and its residues 96.


def test_every_way_to_multiply_by_a_sparse_batch(cluster):
    A, B = problem(9, 9, dtype=complex)[0], right_side(9, 5, complex)
    M = cluster.encode(A, 2, 0, scheme="hedged", product="both")
    for y, expected in (
        (M @ B, A @ B),
        (M.H @ B, A.conj().T @ B),
        (M.rmatmat(B), A.conj().T @ B),
        (B.T @ M, B.T @ A),
    ):
        np.testing.assert_allclose(y, expected.toarray(), rtol=1e-12)
    with pytest.raises(kofn.InputError, match="9 rows, but x has 8"):
        M @ B[:8]


def test_a_large_dense_product_warns(cluster):
    M, B = cluster.encode(sp.eye_array(4000), 2, 0, scheme="hedged"), sp.eye_array(4000)
    with pytest.warns(kofn.KofnWarning, match="128 MB.*sparse=True"):
        assert (M.T @ B).trace() == 4000


def test_warnings_point_at_the_callers_line_and_count_complex_entries(cluster, monkeypatch):
    monkeypatch.setattr("kofn.backends.inputs.vectors.LARGE_BYTES", 0)
    M, B = cluster.encode(np.eye(3), 2, 0, scheme="hedged", product="both"), sp.eye_array(3) * 1j
    with pytest.warns(kofn.KofnWarning, match="144 B") as caught:
        _ = M @ B, B @ M, M.dot(B), M.rmatmat(B), M.multiply(B), cluster.multiply(M, B)
    assert [warning.filename for warning in caught] == [__file__] * 6


def test_a_B_that_claims_too_many_columns_is_refused_before_they_take_memory(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("kofn.backends.inputs.vectors.free_memory", lambda: 10**9)
    M, B = cluster.encode(np.eye(3), 2, 0), sp.coo_array(([1.0], ([0], [0])), shape=(3, 10**9))
    scipy.io.mmwrite(path := tmp_path / "B.mtx", B)
    for given in (B, path):
        with pytest.raises(kofn.TooLarge, match="1,000,000,000 columns"):
            cluster.multiply(M, given, sparse=True)
    for multiply in (M.T.dot, M.multiply):
        with pytest.raises(kofn.TooLarge, match=r"24 GB.*sparse=True"):
            multiply(B)


def test_the_steps_of_a_dense_product_share_one_timeout(cluster, monkeypatch):
    monkeypatch.setattr("kofn.api.operators._LEAST_STEP", 1)
    caller = cluster._backend.clock
    monkeypatch.setattr(cluster._backend, "before_work", lambda *_: caller.stall(460))  # In every step.
    with pytest.raises(kofn.DeadlineExceeded, match="2 of the 3 columns came within 900 s"):
        cluster.encode(np.eye(3), 2, 0).T @ sp.eye_array(3)


def test_long_sums_of_equal_terms_keep_their_digits_when_they_are_coded(cluster):
    A = sp.block_diag([np.full((rows, 1), 0.1) for rows in (40_000, 0, 3, 1024, 700)], format="csc")
    y = cluster.encode(A, 2, 0).multiply(A, sparse=True).y
    np.testing.assert_allclose(y.toarray(), np.diag(np.diff(A.indptr) / 100), rtol=3e-14)


@pytest.mark.parametrize(
    ("suffix", "load"),
    [(".npz", sp.load_npz), (".mtx", scipy.io.mmread), (".mat", lambda path: scipy.io.loadmat(path)["y"])],
)
def test_a_sparse_product_is_written_at_full_precision(tmp_path, suffix, load):
    y = sp.csr_array(problem(dtype=complex)[0])
    kofn.Output.for_product(path := tmp_path / f"y{suffix}", sparse=True).write_product(y)
    assert same_bits(load(path).toarray(order="C"), y.toarray())


def test_the_command(tmp_path, monkeypatch, simulated_workers):
    monkeypatch.chdir(tmp_path)
    sp.save_npz("A.npz", sp.csr_array([[1, 0], [2, 3], [0, 0]]))
    (tmp_path / "B.csv").write_text("row,col,value\n1,1,5\n2,3,7\n")
    line = ["multiply", "A.npz", "B.csv", "--sparse", "--workers", "2"]
    assert ".npz, .mtx, .mat" in invoke(*line, "-o", "y.npy").stderr
    assert "--vector-shape 3x3" in invoke(*line).stderr
    line += ["--vector-shape", "3x3", "--scheme", "hedged"]
    assert scipy.io.mmread(io.StringIO(invoke(*line).stdout)).toarray().tolist() == [[5, 0, 14], [0, 0, 21]]
    y = invoke_json(*line)["y"]
    assert sorted(zip(y["row"], y["col"], y["data"], strict=True)) == [(0, 0, 5), (0, 2, 14), (1, 2, 21)]
