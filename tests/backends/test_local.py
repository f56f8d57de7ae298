"""The local workers are real processes, and none outlives its cluster."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp

import kofn
from tests.backends.faults import processes_of
from tests.emulator.processes import gone
from tests.simulation import simulated_cluster
from tests.support import error, eventually, problem, sparse_error

A, x = problem()
NEVER = 3600

SCRIPT = """
import signal, numpy as np, kofn
signal.signal(signal.SIGINT, signal.default_int_handler)
M = kofn.local().encode(np.eye(30))
M.multiply(np.ones(30), fail=[0, 1, 2])
print("ready", flush=True)
M.multiply(np.ones(30), slow=dict.fromkeys(range(4), float(input())))
"""


def test_stragglers_do_not_matter(real_cluster):
    run = real_cluster.encode(A).multiply(x, slow={4: 3600}, fail=[0, 7], timeout=60)
    assert run.used == [1, 2, 3, 5, 6, 8, 9, 10, 11]
    assert 4 in run.late
    assert error(run.y, A, x) < 1e-9


def test_a_slow_worker_is_waited_for_when_it_is_needed(real_cluster):
    run = real_cluster.encode(A).multiply(x, slow={4: 0.3}, fail=[0, 1, 2])
    assert run.report.workers[4].state == "used"
    assert run.report.workers[4].finished >= 0.3


@pytest.mark.parametrize("transfer", ["in the message", "in shared memory", "in tiles"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"exact": True}, {"privacy": 1}, {"scheme": "hedged"}, {"scheme": "hedged", "exact": True}],
    ids=str,
)
def test_every_kind_of_result_reaches_the_caller(real_cluster, monkeypatch, settings, transfer):
    if transfer == "in tiles":
        monkeypatch.setattr("kofn.pipeline.product.operands.HELD_BYTES", 0)
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 300)
    rng, width = np.random.default_rng(0), 300 if transfer == "in shared memory" else 1
    for matrix in (A, problem(dtype=complex)[0]):
        M = real_cluster.encode(matrix, 4, 1, product="both", **settings)
        for product, B in (("ATx", matrix), ("Ax", matrix.T)):
            X = rng.standard_normal((B.shape[0], width))
            run = M.multiply(X, product=product, corrupt=[1], timeout=60)
            assert 1 not in run.used and error(run.y, B, X) < 1e-9


@pytest.mark.parametrize("scheme", ["min-weight", "hedged"])
def test_so_do_sparse_products_and_empty_ones(real_cluster, scheme):
    B = problem(60, 31, density=0.06, seed=1)[0]
    run = real_cluster.encode(A, 4, 1, scheme=scheme).multiply(B, sparse=True, corrupt=[1], timeout=60)
    assert sparse_error(run.y, A, B) < 1e-9
    eventually(lambda: not real_cluster._store.children("parts/"))  # A late worker removes its own.
    for rows, columns in [(0, 3), (3, 0)]:
        M = real_cluster.encode(sp.csr_array((rows, columns)), 4, 1, scheme=scheme)
        assert (M.T @ np.ones(rows)).tolist() == [0] * columns


def test_one_straggle_does_not_delay_later_products(real_cluster):
    M = real_cluster.encode(A)
    for _ in range(5):
        M.multiply(x, slow={4: 3600})
    assert 4 in M.multiply(x, fail=[0, 1, 2], timeout=30).used


def test_ten_jobs_at_once_each_with_its_own_faults(real_cluster):
    M = real_cluster.encode(A)
    vectors = np.random.default_rng(0).standard_normal((10, 60))

    def job(i):
        return M.multiply(vectors[i], fail=[i], slow={i + 1: NEVER}, corrupt=[i + 2], timeout=60)

    with ThreadPoolExecutor(10) as pool:
        for run, vector in zip(pool.map(job, range(10)), vectors, strict=True):
            assert error(run.y, A, vector) < 1e-9


def test_a_cancelled_run_does_not_hold_up_the_next(real_cluster):
    M, root = real_cluster.encode(A), Path(real_cluster._store.uri(""))
    with ThreadPoolExecutor(1) as pool, kofn.local(root) as other:
        stuck = pool.submit(M.multiply, x, slow=dict.fromkeys(range(12), NEVER), timeout=60)
        (run,) = eventually(lambda: [run for run in other.runs(1000) if run.state == "running"])
        assert other.cancel(run.id)
        with pytest.raises(kofn.Cancelled):
            stuck.result(30)
        assert not other.cancel(run.id)
    assert error(M.multiply(x, timeout=30).y, A, x) < 1e-9


def test_a_failed_worker_really_dies_and_is_replaced():
    with kofn.local() as cluster:
        cluster.encode(A, 4, 0).multiply(x)
        before = processes_of(cluster)
        M = cluster.encode(A, 4, 1)
        assert M.multiply(x, fail=[2]).dead == [2]
        eventually(lambda: sum(map(gone, before)) == 1)
        assert M.multiply(x, fail=[0]).used == [1, 2, 3]
        everyone = processes_of(cluster)
    assert len(before) == 4
    assert not any(worker.is_running() for worker in before + everyone)
    with pytest.raises(kofn.InputError, match="closed"):
        M.T @ x


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_script_needs_no_guard_and_leaves_no_process(tmp_path, monkeypatch, ending):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with psutil.Popen([sys.executable, tmp_path / "script.py"], text=True, **pipes) as script:
        assert script.stdout.readline() == "ready\n"
        family = script.children(recursive=True)
        print(3600 if ending else 0, file=script.stdin, flush=True)
        if ending:
            script.send_signal(ending)
        assert script.wait(30) == (-ending if ending else 0)
    assert len(family) >= 10
    eventually(lambda: all(map(gone, family)))


def test_only_named_matrices_outlive_the_cluster(tmp_path):
    with kofn.local(tmp_path) as cluster:
        cluster.encode(A)
        cluster.multiply(A, x)
        cluster.encode(A, name="kept")
    assert {path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("worker-*")} == {"matrices"}
    with simulated_cluster(tmp_path) as cluster:
        assert error(cluster.open("kept").T @ x, A, x) < 1e-9


FORKING = """
import os, sys, numpy as np, kofn
M = kofn.local().encode(np.eye(3))
M.T @ np.ones(3)
if os.fork() == 0:
    try:
        M.T @ np.ones(3)
    except kofn.InputError as error:
        print(error)
    sys.exit()
os.wait()
print(M.multiply(np.ones(3), fail=[0]).y.round())
"""


def test_a_forked_child_is_refused_and_leaves_its_parents_cluster_alone():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=60)
    assert "does not survive a fork" in done.stdout
    assert done.stdout.endswith("[1. 1. 1.]\n")


def test_a_run_counts_its_work_and_its_bytes(cluster):
    M = cluster.encode(A)
    run = M.multiply(x, slow=dict.fromkeys(range(3), 3600))
    assert run.work == sum(M.block(i).nnz for i in range(12)) / A.nnz
    assert run.moved == 12 * x.nbytes + 9 * 8 * M.block(0).shape[0]


def test_a_progress_hook_hears_of_the_stages_and_the_workers():
    heard = []

    class Listener(kofn.Progress):
        def stage(self, name, done=0, total=None):
            heard.append(name)

        def dispatched(self, report, workers, threshold):
            heard.append((workers, threshold))

        def answered(self, worker, state):
            heard.append((worker, state))

    with simulated_cluster(progress=Listener()) as cluster:
        cluster.multiply(A, x, workers=2, stragglers=1, slow={0: 3600})
    assert heard == ["reading", "designing the code", "encoding", (2, 1), (1, "answered")]
