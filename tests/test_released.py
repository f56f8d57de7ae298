"""Programs written for earlier releases, and use all that they offered. Never edit them to pass."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import kofn
from tests.support import ROOT, command

NAMES = """AwsError Cancelled Cluster Code CodedMatrix DamagedRecord DeadlineExceeded InaccurateProduct
InputError KofnError KofnWarning NotFound Run RunError StoreError TooLarge TooManyFailures aws local
read_matrix read_vector worst_condition"""
BEAM, LOAD = ROOT / "examples/beam.mtx", ROOT / "examples/load.csv"


def test_the_library(tmp_path):
    assert all(hasattr(kofn, name) for name in NAMES.split())
    A, b = kofn.read_matrix(BEAM, format="mtx"), kofn.read_vector(LOAD)
    with kofn.local(store=tmp_path) as cluster:
        assert isinstance(cluster, kofn.Cluster)
        M = cluster.encode(A)
        assert isinstance(M, kofn.CodedMatrix) and isinstance(M, LinearOperator)
        assert (M.code.scheme, M.code.workers, M.code.stragglers) == ("min-weight", 12, 3)
        assert (M.name, M.product, M.privacy, M.nnz) == (None, "ATx", None, A.nnz)
        assert type(M.T @ b) is np.ndarray
        assert type(M.T @ sp.csc_array(b[:, None])) is np.ndarray

        settings = {"scheme": "cyclic", "layout": "contiguous", "exact": False, "privacy": 0, "colluders": 1}
        M = cluster.encode(BEAM, 6, 2, name="beam", product="both", seed=1, matrix_options={}, **settings)
        run = M.multiply(b, product="Ax", slow={0: 600}, fail=[], corrupt=[1], timeout=60)
        np.testing.assert_allclose(run.y, A @ b, atol=1e-9)
        assert (run.used, run.late[0], run.dead) == ([2, 3, 4, 5], 0, [])
        assert sorted(run.late + run.wrong) == [0, 1]
        assert run.condition >= 1 and run.error_estimate < 1e-9
        assert M.block(0).nnz == M.block_nnz[0] and M.stored_bytes == M.summary()["stored_bytes"]

        assert cluster.status(run.id).summary() == run.report.summary()
        assert [entry.state for entry in run.report.workers][2:] == ["used"] * 4
        assert (cluster.runs(most=1)[0].id, cluster.cancel(run.id)) == (run.id, False)
        once = cluster.multiply("@beam", LOAD, vector_options={}, workers=6)
        np.testing.assert_allclose(once.y, cluster.open("beam").H @ b, atol=1e-9)
        assert cluster.names() == ["beam"]
        cluster.remove("beam")
        with pytest.raises(kofn.NotFound):
            cluster.open("beam")


def test_codes():
    code = kofn.Code.design(6, 2, scheme="min-weight", seed=0)
    assert (code.threshold, code.blocks, code.tasks, code.weight, code.masks) == (4, 4, 1, 2, 0)
    assert (code.generator.shape, code.support.shape, code.rows(0, 1).shape) == ((6, 4), (6, 1, 4), (2, 4))
    assert (code.exact, code.condition_is_exact) == (False, True)
    assert kofn.worst_condition(code.generator) == pytest.approx(code.condition)


def test_the_command_line(tmp_path):
    def run(line):
        done = command(*line.split(), "--store", tmp_path, "--json", cwd=ROOT / "examples")
        return json.loads(done.stdout)

    planned = run("plan beam.mtx --workers 6 --stragglers 2")
    assert {"heaviest_block_nnz", "stored_bytes", "worker_memory_bytes", "prices"} <= planned.keys()
    assert {"encoding", "storage_a_month", "direct_product", "execution_product"} <= planned["dollars"].keys()
    assert run("encode beam.mtx --name beam --product both --seed 1")["scheme"] == "min-weight"
    done = run("multiply @beam load.csv --product Ax --slow 4:60 --fail 0 --corrupt 1 --timeout 60")
    np.testing.assert_allclose(done["y"], kofn.read_matrix(BEAM) @ kofn.read_vector(LOAD), atol=1e-9)
    assert done["used"] == [2, 3, 5, 6, 7, 8, 9, 10, 11]
    assert {"late", "dead", "wrong", "unused", "causes", "cold", "seconds", "condition"} <= done.keys()


def test_the_hedged_scheme_and_sparse_products(tmp_path):
    A, b = kofn.read_matrix(BEAM), kofn.read_vector(LOAD)
    B = sp.eye_array(A.shape[0], 3, format="csc")
    with kofn.local(tmp_path) as cluster:
        M = cluster.encode(A, 4, 1, scheme="hedged", product="both")
        assert (M.code.scheme, M.code.workers, M.code.stragglers, M.timeout) == ("hedged", 4, 1, 900)
        run = M.multiply(b, fail=[0])
        np.testing.assert_allclose(run.y, A.T @ b, atol=1e-9)
        assert isinstance(run.report, kofn.Report) and 0 not in run.used
        assert run.covered and run.work >= 1 and run.moved >= run.y.nbytes
        for product in (M.dot, M.matvec, M.T.rmatvec):
            np.testing.assert_allclose(product(b), A @ b, atol=1e-9)
        for product in (M.matmat, M.T.rmatmat):
            np.testing.assert_allclose(product(B.toarray()), (A @ B).toarray(), atol=1e-9)
        assert M.block(0, product="Ax").nnz > 0

        assert type(M.multiply(B).y) is np.ndarray
        for run in (M.multiply(B, sparse=True), cluster.multiply(A, B, sparse=True, workers=4)):
            assert sp.issparse(run.y)
            np.testing.assert_allclose(run.y.toarray(), (A.T @ B).toarray(), atol=1e-6)


def test_shards_sums_and_pickles(tmp_path):
    A = np.arange(12.0).reshape(4, 3)
    with kofn.local(tmp_path) as cluster:
        series = {"columns": [A[:, :1], A[:, 1:]], "rows": [A[:3], A[3:]], "entries": [A - 1, A**0]}
        for way, shards in series.items():
            M = cluster.encode(iter(shards), 4, 1, name="a", shards=way)
            np.testing.assert_allclose(M.T @ np.eye(4), A.T, atol=1e-9)
        assert (M.sum(), M.mean(), M.trace(), M.diagonal().tolist()) == (66, 5.5, 12, [0, 4, 8])
        assert (M.sum(axis=0).tolist(), M.T.mean(axis=0).tolist()) == ([18, 22, 26], [1, 4, 7, 10])

        M.timeout = 60
        with pickle.loads(pickle.dumps(M)) as again:
            assert (again.name, again.timeout) == ("a", 60)
            np.testing.assert_allclose(again.T @ np.ones(4), A.sum(axis=0))
        M.close()
        cluster.encode(A, 2, name="b")
        cluster.remove("a", "b")
        assert cluster.names(unfinished=True) == []


def test_plans_diagnoses_and_progress(tmp_path):
    heard = set()

    class Listener(kofn.Progress):
        def stage(self, name, done=0, total=None):
            heard.add(name)

        def dispatched(self, report, workers, threshold):
            heard.add((report.state, workers, threshold))

        def answered(self, worker, state):
            heard.add((worker, state))

        def booting(self, workers):
            heard.add("booting")

    with kofn.local(tmp_path, progress=Listener()) as cluster:
        plan = cluster.plan(np.eye(90))
        assert isinstance(plan, kofn.Plan) and plan.summary()["heaviest_block_nnz"]["chosen"] == 30
        assert cluster.plan(BEAM, 6, 2, shards=None, matrix_options={}, scheme="hedged").summary()["nnz"]
        run = cluster.multiply(BEAM, LOAD, workers=2, stragglers=1, slow={0: 600})
        assert {"matrix", "vector"} <= cluster.demo_arguments().keys()
    assert heard >= {"reading", "encoding", ("running", 2, 1), (1, "answered")}

    kofn.Output.for_product(tmp_path / "y.npy").write_product(run.y)
    assert np.array_equal(np.load(tmp_path / "y.npy"), run.y)
    assert kofn.format_bytes(1_250_000) == "1.25 MB"
    findings = kofn.diagnose(tmp_path, stack=None, profile=None, region=None)
    assert findings and all(f.check and f.detail and f.status in ("ok", "warning") for f in findings)


def test_the_flags_for_shards_and_sparse_products(tmp_path):
    def run(line):
        return json.loads(command(*line.split(), "--store", "store", "--json", cwd=tmp_path).stdout)

    A = sp.csr_array(np.arange(12.0).reshape(4, 3))
    (tmp_path / "shards").mkdir()
    for name, part in {"shards/0": A[:2], "shards/1": A[2:], "B": A}.items():
        sp.save_npz(tmp_path / name, part)
    stored = run("encode shards --shards rows --name a --scheme hedged --workers 4 --stragglers 1")
    assert (stored["scheme"], stored["shape"], stored["product"]) == ("hedged", [4, 3], "ATx")
    assert run("plan shards --workers 4")["shape"] == [2, 6]  # Side by side, unless told otherwise.
    assert {"covered", "work", "moved"} <= run("multiply @a B.npz --sparse -o C.npz").keys()
    assert np.array_equal(sp.load_npz(tmp_path / "C.npz").toarray(), (A.T @ A).toarray())


# The release that added principal components, labels, transforms and the Gram product.

COUNTS = np.random.default_rng(0).poisson(1.0, (80, 60))
LOGS = np.log1p(100 * COUNTS / COUNTS.sum(axis=1, keepdims=True))
CELLS, GENES = [f"cell{i}" for i in range(80)], [f"gene{j}" for j in range(60)]


def singular_values(dense, k):
    return np.linalg.svd(dense, compute_uv=False)[:k]


def most_dispersed(count):
    return np.sort(np.argsort(-LOGS.var(axis=0) / LOGS.mean(axis=0))[:count])


def test_principal_components_of_a_transformed_matrix(tmp_path):
    centred = LOGS - LOGS.mean(axis=0)
    with kofn.local() as cluster:
        M = cluster.encode(
            COUNTS.T, scheme="hedged", product="gram", transpose=True, normalize=100, log1p=True
        )
        np.testing.assert_allclose(M.var(axis=0), LOGS.var(axis=0), rtol=1e-5)
        np.testing.assert_allclose(
            (M.var(), M.T.var(axis=0, ddof=1)[0]), (LOGS.var(), LOGS[0].var(ddof=1)), 1e-5
        )

        p = kofn.pca(M)
        assert isinstance(p, kofn.PrincipalComponents)
        assert (p.components.shape, p.converged, p.warnings, p.passes) == ((50, 60), True, [], 2)
        assert p.columns.all() and (p.scale == 1).all()
        np.testing.assert_allclose(p.mean, LOGS.mean(axis=0), rtol=1e-5)
        np.testing.assert_allclose(p.singular_values, singular_values(centred, 50), rtol=1e-5)
        np.testing.assert_allclose(p.explained_variance, p.singular_values**2 / 79)
        np.testing.assert_allclose(
            p.explained_variance_ratio, p.singular_values**2 / (centred**2).sum(), 1e-5
        )
        np.testing.assert_allclose(p.scores, centred @ p.components.T, atol=1e-5)
        np.testing.assert_allclose(p.sample_scores(10, components=2), p.scores[::8, :2], atol=1e-12)
        kofn.Output.for_pca(tmp_path / "pca.npz")
        p.write(tmp_path / "pca.npz")
        with np.load(tmp_path / "pca.npz") as written:
            assert np.array_equal(written["scores"], p.scores)

        mask = kofn.top_columns(M, 20)
        assert np.array_equal(np.flatnonzero(mask), most_dispersed(20))
        p = kofn.pca(M, k=3, center=True, scale=True, columns=mask, seed=0, tolerance=2e-5, most_passes=500)
        scaled = (centred / LOGS.std(axis=0))[:, mask]
        np.testing.assert_allclose(p.singular_values, singular_values(scaled, 3), rtol=1e-5)
        p = kofn.pca(M, 3, center=False, columns=[4, 5, 6, 7])
        np.testing.assert_allclose(p.singular_values, singular_values(LOGS[:, 4:8], 3), rtol=1e-5)


def test_labels(tmp_path):
    frame = pd.DataFrame([[1.0, 2, 0], [0, 3, 4]], ["ann", "bob"], ["c", "a", "b"])
    x = pd.Series({"bob": 10.0, "ann": 1.0})
    with kofn.local() as cluster:
        M = cluster.encode(frame)
        assert (list(M.labels(0)), list(M.labels(axis=1))) == (["ann", "bob"], ["c", "a", "b"])
        assert cluster.encode(np.eye(2)).labels(0) is None
        np.testing.assert_allclose(M.T @ x, [1, 32, 40])
        assert cluster.multiply(frame, x).labels is None
        assert cluster.multiply(frame, x, labels="ids").labels is None
        run = cluster.multiply(frame, x, labels=True)
    kofn.Output.for_product(tmp_path / "y.csv").write_product(run.y, run.labels)
    written = pd.read_csv(tmp_path / "y.csv", index_col="id")["value"]
    assert written.to_dict() == pytest.approx({"c": 1, "a": 32, "b": 40})


def test_gram_other_workers_warming_and_the_doctor(tmp_path, monkeypatch):
    A, v, D = COUNTS.astype(float), np.arange(60.0), sp.diags_array(np.arange(80.0))
    monkeypatch.setenv("KOFN_STORE", str(tmp_path))
    assert kofn.default_store() == tmp_path
    with kofn.local(kofn.default_store()) as cluster:
        coded = cluster.encode(A, product="gram")
        assert (coded.code.scheme, coded.product) == ("min-weight", "both")
        np.testing.assert_allclose(coded.gram @ v, A.T @ (A @ v))

        assert cluster.encode(A, scheme="hedged", name="a").code.workers == 12
        M = cluster.open("a", workers=3)
        M.warm()
        assert M.code.workers == 3 and isinstance(M.gram, LinearOperator)
        run = M.multiply(v, product="gram")
        assert np.array_equal(run.y, A.T @ (A @ v)) and run.report.kernel == kofn.kernel()
        assert np.array_equal(M.T.multiply(A @ v).y, run.y) and np.array_equal(M.H.multiply(A @ v).y, run.y)
        assert np.array_equal(D @ M, D @ A) and np.array_equal(aslinearoperator(D) @ M @ v, D @ A @ v)
        assert (M @ np.ones((60, 0))).shape == (80, 0)

        here = cluster.plan("@a", 3, product="gram").summary()["local"]
        assert {"seconds", "memory_bytes", "disk_bytes"} <= here["schemes"][here["suits"]].keys()
        assert {finding.status for finding in cluster.diagnose("a")} == {"ok"}
        next(tmp_path.glob("matrices/a/*/ATx-*/pieces")).unlink()
        assert {"missing", "lost"} <= {finding.status for finding in cluster.diagnose("a")}


def test_the_commands_pca_warm_and_doctor(tmp_path):
    def run(line, status=0):
        done = command(*line.split(), "--store", "store", "--json", cwd=tmp_path)
        assert done.returncode == status, done.stderr
        return json.loads(done.stdout)

    pd.DataFrame(COUNTS.T, GENES, CELLS).to_csv(tmp_path / "counts.csv")
    told = run("pca counts.csv --format table --transpose --normalize 100 --log1p --name cells -o pca.npz")
    assert (told["shape"], told["columns"], told["converged"], told["warnings"]) == ([80, 60], 60, True, [])
    np.testing.assert_allclose(told["singular_values"], singular_values(LOGS - LOGS.mean(axis=0), 50), 1e-5)
    with np.load(tmp_path / "pca.npz") as written:
        assert (written["scores"].shape, written["components"].shape) == ((80, 50), (50, 60))
        assert (list(written["row_labels"]), list(written["column_labels"])) == (CELLS, GENES)

    flags = "-k 2 --top-columns 20 --no-center --seed 1 --most-passes 50 -o pca.csv --plot pca.html"
    told = run(f"pca @cells {flags}")
    np.testing.assert_allclose(told["singular_values"], singular_values(LOGS[:, most_dispersed(20)], 2), 1e-5)
    assert list(pd.read_csv(tmp_path / "pca.csv")) == ["label", "PC1", "PC2"]
    assert "<svg" in (tmp_path / "pca.html").read_text()

    assert run("warm @cells --workers 3")["workers"] == 3
    np.save(tmp_path / "x.npy", np.ones(60))
    assert (
        run("multiply @cells x.npy --product gram --workers 3 --labels -o y.csv")["kernel"] == kofn.kernel()
    )
    written = pd.read_csv(tmp_path / "y.csv")
    assert list(written["id"]) == GENES
    np.testing.assert_allclose(written["value"], LOGS.T @ LOGS.sum(axis=1), rtol=1e-5)
    assert {"local", "pca", "schemes", "suits"} <= run("plan @cells --product gram --workers 3").keys()

    assert {finding["status"] for finding in run("doctor @cells")} == {"ok"}
    next(tmp_path.glob("store/matrices/cells/*/Ax-*/pieces")).unlink()
    assert "missing" in {finding["status"] for finding in run("doctor @cells", status=1)}


def test_graphs_with_named_nodes_and_the_other_new_flags(tmp_path):
    def run(line):
        return json.loads(command(*line.split(), "--store", "store", "--json", cwd=tmp_path).stdout)

    (tmp_path / "star.adjlist").write_text("hub a b c\na b\n")
    (tmp_path / "far.edges").write_text("10 20\n20 30\n")
    assert kofn.read_matrix(tmp_path / "star.adjlist", format="adjlist", symmetric=True).nnz == 8
    assert kofn.read_matrix(tmp_path / "far.edges", ids="labels", symmetric=False).shape == (3, 3)
    stored = run("encode far.edges --ids labels --symmetric --log1p --product gram --name far")
    assert (stored["shape"], stored["nnz"], stored["product"]) == ([3, 3], 4, "both")

    np.save(tmp_path / "logs.npy", LOGS)
    (tmp_path / "columns.txt").write_text("4\n5\n6\n")
    told = run("pca logs.npy -k 2 --scale --columns columns.txt --workers 2")
    scaled = (LOGS - LOGS.mean(axis=0)) / LOGS.std(axis=0)
    np.testing.assert_allclose(told["singular_values"], singular_values(scaled[:, 4:7], 2), 1e-5)
