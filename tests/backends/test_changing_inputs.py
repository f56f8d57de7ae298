"""An input that changes while it is read is refused, on a disk and in S3, and nothing is published."""

import io
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from kofn.formats import reading
from tests.formats.samples import saved
from tests.simulation.cloud import Cloud
from tests.simulation.local import simulated_cluster
from tests.support import counts

A = sp.csr_array(counts()[:100], dtype=float)
CHANGED = "changed while it was being read"
HEDGED = {"scheme": "hedged", "workers": 3, "stragglers": 1}


def h5ad(matrix):
    with h5py.File(buffer := io.BytesIO(), "w") as root:
        X = root.create_group("X")
        X.attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
        X.update({name: getattr(matrix, name) for name in ("data", "indices", "indptr")})
    return buffer.getvalue()


def npy(array):
    return saved(np.save, array)


def write(path, content):
    """Write a file long ago, so that a change shows however coarse the file system's clock is."""
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    os.utime(path, (1e9, 1e9))
    return path


def rewrite(path, content):
    with path.open("r+b") as file:
        file.write(content)


CHANGES = {
    "rewritten": rewrite,
    "replaced": lambda path, content: write(path.with_name(".new"), content).replace(path),
    "truncated": lambda path, content: os.truncate(path, len(content) // 2),
    "removed": lambda path, content: path.unlink(),
}


class Meddler(kofn.Progress):
    """Calls ``act`` once, when the first chunk has been read."""

    def __init__(self, act):
        self._acts, self._reports = [act], 0

    def stage(self, name, done=0, total=None):
        self._reports += name == "reading"
        if self._reports == 3 and self._acts:
            self._acts.pop()()


def assert_refused(source, changed, act, **settings):
    with simulated_cluster(progress=Meddler(act)) as cluster:
        cluster.encode(np.eye(2), name="A", **HEDGED)
        before = cluster._store.files("", nested=True)
        with pytest.raises(kofn.InputError, match=f"{changed.name} {CHANGED}"):
            cluster.encode(source, name="A", **HEDGED, **settings)
        assert cluster._store.files("", nested=True) == before


@pytest.mark.parametrize("change", CHANGES)
def test_a_file_that_is_read_in_chunks(tmp_path, monkeypatch, change):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 3000)
    path = write(tmp_path / "cells.h5ad", h5ad(A))
    assert_refused(path, path, lambda: CHANGES[change](path, h5ad(2 * A)))


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("is_list", "which"), [(False, 0), (False, 2), (True, 2)])
def test_one_shard_of_several(tmp_path, change, is_list, which):
    paths = [write(tmp_path / f"{number}.npy", npy(np.eye(3))) for number in range(3)]

    def act():
        CHANGES[change](paths[which], npy(2 * np.eye(3)))

    assert_refused(paths if is_list else tmp_path, paths[which], act, shards="rows")


def test_a_name_file(tmp_path):
    for sample in "ab":
        write(tmp_path / sample / "matrix.mtx", saved(scipy.io.mmwrite, sp.coo_array([[1, 2, 3], [4, 5, 6]])))
        genes = write(tmp_path / sample / "features.tsv", b"g1\ng2\n")
    assert_refused(tmp_path, genes, lambda: rewrite(genes, b"g2\ng1\n"))


def test_an_iterator_may_reuse_one_file(cluster, tmp_path):
    shards = (write(tmp_path / "shard.npy", npy(np.full((1, 2), value))) for value in (1.0, 2.0, 4.0))
    assert (cluster.encode(shards, shards="rows", **HEDGED).T @ np.ones(3)).tolist() == [7, 7]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", ["A.npy", "x.npy"])
def test_a_matrix_or_a_vector_that_is_read_whole(cluster, tmp_path, monkeypatch, change, name):
    arrays, format_of = {"A.npy": np.eye(40), "x.npy": np.ones(40)}, reading.format_of

    def detect_and_change(source):
        found = format_of(source)
        if source.name.endswith(name):
            CHANGES[change](tmp_path / name, npy(2 * arrays[name]))
        return found

    monkeypatch.setattr(reading, "format_of", detect_and_change)
    with pytest.raises(kofn.InputError, match=f"{name} {CHANGED}"):
        cluster.multiply(*(write(tmp_path / own, npy(array)) for own, array in arrays.items()), **HEDGED)


TRUNCATING = """
import os, sys, kofn
from kofn.formats import reading

def detect_and_truncate(source, format_of=reading.format_of):
    found = format_of(source)
    os.truncate(source.path, 0)
    return found

reading.format_of = detect_and_truncate
for path in sys.argv[1:]:
    try:
        kofn.read_matrix(path)
    except kofn.InputError as error:
        print(error)
"""


def test_truncation_does_not_kill_the_process(tmp_path):
    petsc = np.array([1211216, 50, 50, -1], ">i4").tobytes() + np.ones(2500, ">f8").tobytes()
    files = {"A.mtx": saved(scipy.io.mmwrite, A), "A.csv": b"0,0,1\n" * 2000, "A.bin": petsc}
    files |= {"A.mat": saved(scipy.io.savemat, {"A": A}), "A.h5ad": h5ad(A)}
    paths = [write(tmp_path / name, content) for name, content in files.items()]
    done = subprocess.run(
        [sys.executable, "-c", TRUNCATING, *paths], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout.count(CHANGED)) == (0, len(files)), done.stderr


@pytest.fixture
def cloud():
    with Cloud() as running:
        yield running


def assert_refused_in_s3(cloud, uri, key, content, when, skip=0):
    """The object ``key`` gets ``content``, or is removed, just before a request that matches ``when``."""

    def act(request):
        cloud.objects.pop(key) if content is None else cloud.write(key, content)

    cloud.before(when, act, times=1, skip=skip)
    with pytest.raises(kofn.InputError, match=f"s3://bucket/{key} {CHANGED}"):
        cloud.cluster().multiply(f"s3://bucket/{uri}", "s3://bucket/x.npy", name="A", **HEDGED)
    assert cloud.keys("matrices/") == cloud.keys("scratch/") == []


@pytest.mark.parametrize(
    "content", [h5ad(2 * A), h5ad(A)[:999], None], ids=["replaced", "shorter", "removed"]
)
def test_an_object_whose_parts_are_read_by_different_invocations(cloud, monkeypatch, content):
    monkeypatch.setattr("kofn.backends.aws.capacity.most_nnz", lambda stack, code: 3000)
    cloud.write("A.h5ad", h5ad(A))
    cloud.write("x.npy", npy(np.ones(100)))
    assert_refused_in_s3(cloud, "A.h5ad", "A.h5ad", content, "encoder GetObject runs/.*/plan", skip=1)


@pytest.mark.parametrize("key", ["A/b/matrix.mtx", "A/b/features.tsv", "x.npy"])
def test_a_shard_a_name_file_or_the_vector_of_an_execution(cloud, key):
    def objects(value, genes):
        matrix = saved(scipy.io.mmwrite, sp.coo_array(np.full((2, 3), value)))
        own = {"matrix.mtx": matrix, "features.tsv": genes}
        shards = {f"A/{sample}/{name}": content for sample in "ab" for name, content in own.items()}
        return shards | {"x.npy": npy(np.full(2, value))}

    for name, content in objects(1, b"g1\ng2\n").items():
        cloud.write(name, content)
    assert_refused_in_s3(cloud, "A/", key, objects(2, b"g2\ng1\n")[key], "encoder PutObject runs/.*/plan")
