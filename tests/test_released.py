"""A program that was written for the first release, and uses all that it offered. Never edit it to pass."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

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
