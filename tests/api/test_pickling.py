"""A named matrix in other processes."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import kofn
from tests.support import error, eventually, problem

POOL = """
import multiprocessing, operator, sys
import numpy as np, psutil, kofn

def inherited(x):
    return M.T @ x

if __name__ == "__main__":
    A, xs = np.arange(12.0).reshape(4, 3), list(np.eye(4))
    with kofn.local() as cluster:
        M = cluster.encode(A, 2, 0, name="A", scheme="hedged")
        M.T @ xs[0]
        with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
            assert np.array_equal(pool.starmap(operator.matmul, [(M.T, x) for x in xs], 1), A)
            if sys.argv[1] == "fork":
                assert np.array_equal(pool.map(inherited, xs), A)
            (child,) = multiprocessing.active_children()
            print(*(process.pid for process in psutil.Process(child.pid).children(recursive=True)))
            assert np.array_equal(M.T @ xs[1], A[1])
            cluster.encode(A, 2, name="A")
            try:
                pool.apply_async(operator.matmul, (M.T, xs[0])).get(60)
            except kofn.NotFound as error:
                print(error)
            getattr(pool, sys.argv[2])()
            pool.join()
        assert np.allclose(cluster.open("A").T @ xs[2], A[2])
"""


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def descendants():
    return set(psutil.Process().children(recursive=True))


@pytest.mark.parametrize(("method", "ending"), [("spawn", "close"), ("fork", "close"), ("fork", "terminate")])
def test_a_pool_shares_one_cluster_in_each_process_and_leaves_nothing(tmp_path, method, ending):
    (tmp_path / "pool.py").write_text(POOL)
    line = [sys.executable, tmp_path / "pool.py", method, ending]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    pids, refusal = done.stdout.splitlines()
    assert len(pids.split()) == 3  # A fork server and two workers.
    assert "@A has been encoded again" in refusal
    eventually(lambda: all(has_ended(int(pid)) for pid in pids.split()))


def test_views_and_the_timeout_travel_and_outlive_their_cluster(tmp_path, monkeypatch):
    A, x = problem(dtype=complex)
    monkeypatch.chdir(tmp_path)
    with kofn.local("store") as cluster:
        original = cluster.encode(A, 4, 1, name="a")
        original.timeout = 77
        packed = pickle.dumps((original, original.T, original.H))
    monkeypatch.chdir("/")
    before = descendants()
    M, transposed, adjoint = pickle.loads(packed)
    with M, pickle.loads(pickle.dumps(M)) as second:
        assert (type(M), M.name, M.shape, adjoint.timeout) == (kofn.CodedMatrix, "a", A.shape, 77)
        assert error(transposed @ x, A, x) < 1e-9
        assert error(adjoint @ x, A.conj(), x) < 1e-9
        M.close()
        assert error(second.multiply(x).y, A, x) < 1e-9
    assert descendants() <= before


def test_a_name_that_was_encoded_again_or_removed_is_refused(tmp_path):
    with kofn.local(tmp_path) as cluster:
        packed = pickle.dumps(cluster.encode(np.eye(3), name="a"))
        cluster.encode(2 * np.eye(3), name="a")
        with pytest.raises(kofn.NotFound, match="@a has been encoded again"):
            pickle.loads(packed)
        cluster.remove("a")
        with pytest.raises(kofn.NotFound, match="no matrix named 'a'"):
            pickle.loads(packed)


def test_a_temporary_store_serves_while_its_owner_lives():
    with kofn.local() as cluster:
        packed, root = pickle.dumps(cluster.encode(np.eye(3), 2, name="a")), Path(cluster._store.uri(""))
        with pickle.loads(packed) as M:
            np.testing.assert_allclose(M.T @ np.ones(3), 1)
        assert cluster.names() == ["a"]
        M = pickle.loads(packed)
    with M:
        for use in (lambda: M.multiply(np.ones(3)), lambda: pickle.loads(packed)):
            with pytest.raises(kofn.NotFound, match="was in a temporary store"):
                use()
    assert not root.exists()


def test_an_unnamed_matrix_copies_but_does_not_pickle(cluster):
    M = cluster.encode(np.eye(3))
    for view in (M, M.T, 2 * M):
        with pytest.raises(kofn.InputError, match="give it a name"):
            pickle.dumps(view)
    copies = [copy.copy(M), copy.deepcopy({"M": M})["M"]]
    del M, view
    while copies:
        np.testing.assert_allclose(copies.pop().T @ np.ones(3), 1)


def test_a_matrix_on_the_stack_keeps_its_profile_and_region_but_no_credentials(
    emulator, stack, tmp_path, monkeypatch
):
    A, x = problem()
    secrets = {
        "aws_access_key_id": os.environ["AWS_ACCESS_KEY_ID"],
        "aws_secret_access_key": "not-for-a-pickle",
    }
    (tmp_path / "credentials").write_text("[ours]\n" + "".join(f"{k} = {v}\n" for k, v in secrets.items()))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    with kofn.aws(emulator.stack_name, profile="ours") as cluster:
        packed = pickle.dumps(cluster.encode(A, 3, 1, name="pickled"))
    assert b"ours" in packed
    assert not any(secret.encode() in packed for secret in secrets.values())
    monkeypatch.setenv("AWS_REGION", "eu-north-1")
    with pickle.loads(packed) as M:
        assert error(M.T @ x, A, x) < 1e-9
    stack.remove("pickled")
