"""What a local store puts on the disk, when, and for how long."""

import errno
import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import kofn
from kofn.storage import keys
from kofn.storage.directory import DirectoryStore
from tests.backends.faults import processes_of
from tests.support import problem


def test_a_named_matrix_is_on_the_disk_before_it_opens_and_before_the_old_one_goes(tmp_path, monkeypatch):
    events, fsync, replace, delete = [], os.fsync, Path.replace, DirectoryStore.delete
    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), events.append(os.fstat(file).st_ino)))
    monkeypatch.setattr(Path, "replace", lambda old, new: (replace(old, new), events.append(new.name)))
    monkeypatch.setattr(DirectoryStore, "delete", lambda store, key: (events.append(key), delete(store, key)))
    (A, x), root = problem(), tmp_path / "store"
    with kofn.local(root) as cluster:
        cluster.multiply(A, x, workers=2)
        assert events and not any(isinstance(event, int) for event in events)
        old = cluster.encode(A, name="a")._manifest.encoding.root
        events.clear()
        cluster.encode(A, name="a")
    published, folder = events.index("manifest"), root / "matrices/a"
    needed = [*folder.rglob("[!.]*"), folder, folder.parent, root, tmp_path]
    assert len(needed) > 20 and {path.stat().st_ino for path in needed} <= set(events[:published])
    assert folder.stat().st_ino in events[published : events.index(old)]


def test_a_flush_that_fails_leaves_the_old_matrix_and_one_that_is_not_offered_is_done_without(
    tmp_path, monkeypatch
):
    def refuse(descriptor):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", refuse)
    with kofn.local(tmp_path) as cluster:
        code = errno.EINVAL
        cluster.encode([[1.0]], 2, name="a")
        code = errno.ENOSPC
        with pytest.raises(kofn.StoreError, match="No space left on device; free some space"):
            cluster.encode([[2.0]], 2, name="a")
        assert cluster.open("a").sum() == 1 and len(list(tmp_path.glob("matrices/a/*/"))) == 1


def graph():
    return sp.random_array((10_000, 10_000), density=6e-4, rng=np.random.default_rng(0))


def counts():
    A = sp.random_array((30_000, 1000), density=0.01, rng=np.random.default_rng(0), format="csr")
    return (9 * A).ceil()


def band():
    return sp.diags_array(
        list(np.random.default_rng(0).random((3, 30_000))), offsets=[0, 1, 2], shape=(30_000, 30_002)
    )


def labelled():
    return pd.DataFrame(
        np.ones((50_000, 2)), [f"the cell with the number {i}" for i in range(50_000)], ["a", "b"]
    )


def small():
    return sp.random_array((2000, 600), density=0.05, rng=np.random.default_rng(0))


@pytest.mark.filterwarnings("ignore::kofn.KofnWarning")
@pytest.mark.parametrize(
    ("make", "settings"),
    [
        *(
            (make, {"scheme": s})
            for make in (graph, counts, band, labelled, small)
            for s in ("hedged", "min-weight")
        ),
        *((make, {"scheme": s, "exact": True}) for make in (graph, counts) for s in ("hedged", "min-weight")),
        *((lambda: 1j * graph(), {"scheme": s, "product": "both"}) for s in ("hedged", "min-weight")),
        (lambda: (1 + 2j) * graph(), {"exact": True}),
        (graph, {"privacy": 0.001}),
        (small, {"privacy": 0.3, "colluders": 2}),
        (small, {"privacy": 1}),
    ],
    ids=lambda value: "-".join(map(str, value.values())) if isinstance(value, dict) else None,
)
def test_the_disk_holds_what_the_plan_and_the_matrix_say(tmp_path, make, settings):
    with kofn.local(tmp_path) as cluster:
        A = make()
        planned = cluster.plan(A, **settings).summary()["stored_bytes"]
        M = cluster.encode(A, name="a", **settings)
        assert cluster.plan("@a").summary()["stored_bytes"] == M.stored_bytes
    du = subprocess.run(["du", "-sk", tmp_path], capture_output=True, text=True, check=True, timeout=60)
    used = 1024 * int(du.stdout.split()[0])
    assert (used, used) == pytest.approx((planned, M.stored_bytes), rel=0.1)


_OWNER = """
import sys, numpy as np, kofn
def shards():
    yield from [np.ones((50, 50))] * 20
    print(flush=True)
    sys.stdin.read()
kofn.local().close()
sys.modules["kofn.backends.local.backend"].STRIPE_NNZ = 900
cluster = kofn.local(sys.argv[1])
M = cluster.encode(np.eye(3), 2)
cluster.encode(shards(), 2, shards="rows")
"""


@contextmanager
def owner(root):
    """A process with an unnamed matrix and half a staged one, which is killed at the end."""
    line, pipe = [sys.executable, "-c", _OWNER, root], subprocess.PIPE
    with subprocess.Popen(line, stdin=pipe, stdout=pipe) as process:
        try:
            assert process.stdout.readline()
            yield
        finally:
            process.kill()


def left(root):
    return sorted(path.parent.name for top in ("scratch", "uploads") for path in root.glob(f"{top}/*"))


def test_what_a_process_leaves_is_freed_once_it_is_gone_and_never_before(tmp_path, monkeypatch):
    with owner(tmp_path):
        kofn.local(tmp_path).close()
        with monkeypatch.context() as later:
            later.setattr(keys, "KEPT_DAYS", -1)
            kofn.local(tmp_path).close()
        assert left(tmp_path) == ["scratch", "uploads"]
    with monkeypatch.context() as elsewhere:  # Its locks might not be seen from another machine.
        elsewhere.setattr("socket.gethostname", lambda: "another")
        kofn.local(tmp_path).close()
    assert left(tmp_path) == ["scratch", "uploads"]
    with kofn.local(tmp_path) as cluster:
        assert left(tmp_path) == []
        M = cluster.encode(np.eye(3), 2)
        kofn.local(tmp_path).close()
        assert M.sum() == 3
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


@pytest.mark.parametrize("scheme", ["min-weight", "hedged"])
def test_a_disk_that_fills_during_a_product_is_reported_as_that(tmp_path, scheme):
    A, B = np.ones((60, 40)), sp.csc_array(np.ones((60, 50)))
    with kofn.local(tmp_path) as cluster:
        M = cluster.encode(A, 2, 0, scheme=scheme)
        M.warm()
        workers = processes_of(cluster)
        for process in workers:
            process.rlimit(resource.RLIMIT_FSIZE, (100, resource.RLIM_INFINITY))
        with pytest.raises(kofn.StoreError, match=r"the disk is full, .*; free some space") as raised:
            M.multiply(B, sparse=True)
        assert "Run again" not in str(raised.value) and not list(tmp_path.glob("parts/*/*/worker-*"))
        for process in workers:
            process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert np.allclose(M.multiply(B, sparse=True).y.toarray(), 60)


def test_a_matrix_that_the_command_named_is_opened_by_the_line_in_the_error(tmp_path, monkeypatch):
    monkeypatch.delenv("KOFN_STORE")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "it's data"))
    with kofn.local(tmp_path / "it's data/kofn") as cluster:
        cluster.encode(np.eye(3), 2, name="beam")
    with kofn.local() as cluster:
        with pytest.raises(kofn.NotFound, match=r"kofn.local\(\) starts with an empty store"):
            cluster.open("absent")
        for call in (cluster.open, cluster.plan, cluster.remove, lambda name: cluster.multiply(name, [1])):
            with pytest.raises(kofn.NotFound) as raised:
                call("@beam")
            assert eval(str(raised.value).rpartition(": ")[2]).shape == (3, 3)
