"""A result replaces an earlier result, but never its matrix's files, nor an h5ad file that holds a matrix."""

from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from tests.simulation.cloud import Cloud
from tests.support import invoke

A = np.arange(1.0, 25).reshape(6, 4) ** 2
HEDGED = {"scheme": "hedged", "product": "Ax", "workers": 3, "stragglers": 1}
FLAGS = [word for name, value in HEDGED.items() for word in (f"--{name}", value)]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, simulated_workers):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KOFN_STORE", str(tmp_path / "store"))
    sp.save_npz("A.npz", sp.csr_array(A))
    np.save("A.npy", A)
    np.save("x.npy", np.ones(4))
    Path("kb").mkdir()
    scipy.io.mmwrite("kb/cells_x_genes.mtx", sp.coo_array(A))
    Path("kb/cells_x_genes.genes.txt").write_text("a\nb\nc\nd\n")


@contextmanager
def kept(path):
    before = Path(path).read_bytes()
    yield
    assert Path(path).read_bytes() == before


def assert_refused(*command, words="would alter the input"):
    with kept(command[-1]):
        done = invoke(*command)
    assert done.returncode == 2 and words in done.stderr, done.stderr
    assert "encoding" not in done.stderr


def write_hdf5(path, *names):
    with h5py.File(path, "w") as root:
        root.update(dict.fromkeys(names, A))


@pytest.mark.parametrize("way", ["symlink_to", "hardlink_to", "moved", "edited", "spelt"])
def test_a_stored_matrix_knows_its_file_again(way):
    assert invoke("encode", "A.npz", "--name", "A", *FLAGS).returncode == 0
    other = Path({"edited": "A.npz", "spelt": "kb/../A.npz"}.get(way, "other.npz"))
    if way == "moved":
        Path("A.npz").rename(other)
    elif way == "edited":
        sp.save_npz(other, sp.csr_array(A[1:]))
    elif way != "spelt":
        getattr(other, way)("A.npz")
    assert_refused("pca", "@A", "-k", 2, "-o", other)


@pytest.mark.parametrize(
    ("matrix", "output"),
    [
        ("A.npy", "A.npy"),
        ("kb", "kb/cells_x_genes.mtx"),
        ("kb", "kb/cells_x_genes.genes.txt"),
        ("kb/cells_x_genes.mtx", "kb/cells_x_genes.genes.txt"),
    ],
)
def test_a_product_replaces_no_file_of_its_matrix(matrix, output):
    assert_refused("multiply", matrix, "x.npy", *FLAGS, "-o", output)
    assert invoke("encode", matrix, *FLAGS, "--name", "A").returncode == 0
    assert_refused("multiply", "@A", "x.npy", "-o", output)


def test_a_plot_and_a_report_replace_only_pages():
    Path("link.html").symlink_to("A.npy")
    assert invoke("encode", "A.npy", *FLAGS, "--name", "A").returncode == 0
    assert_refused("pca", "@A", "-k", 2, "--plot", "link.html")
    assert invoke("multiply", "@A", "x.npy").returncode == 0
    for output in ("A.npy", "link.html"):
        assert_refused("report", "-o", output, words="is not a page")
    assert [invoke("report", "-o", "report").returncode for _ in range(2)] == [0, 0]


def test_earlier_results_are_replaced():
    assert invoke("encode", "kb", *FLAGS, "--name", "A").returncode == 0
    for scale in (1, 2):
        np.save("x.npy", np.full(4, scale))
        assert invoke("multiply", "kb", "x.npy", *FLAGS, "-o", "kb/y.npy").returncode == 0
        assert np.load("kb/y.npy").tolist() == (scale * A.sum(axis=1)).tolist()
        assert invoke("pca", "@A", "-k", scale, "-o", "pca.h5ad").returncode == 0
        with h5py.File("pca.h5ad") as root:
            assert root["obsm/X_pca"].shape == (6, scale)


@pytest.mark.parametrize("held", ["X", "layers/counts", "raw/X/indptr", "obsm/protein", "damaged"])
def test_an_h5ad_file_that_holds_any_matrix_is_kept(held):
    write_hdf5("other.h5ad", "obsm/X_pca", held)
    if held == "damaged":
        Path("other.h5ad").write_bytes(Path("other.h5ad").read_bytes()[:999])
    assert_refused("pca", "A.npy", "-k", 2, "-o", "other.h5ad", words=held.removesuffix("/indptr"))


@pytest.mark.parametrize("shards", [None, list, iter])
def test_the_library_refuses_too(cluster, shards):
    M = cluster.encode(shards(["A.npy", "A.npz"]) if shards else "A.npz", shards="rows", **HEDGED)
    write_hdf5("cells.h5ad", "X")
    p = kofn.pca(M, 2)
    for path, words in (("A.npz", "alter the input"), ("cells.h5ad", "holds a matrix")):
        with kept(path), pytest.raises(kofn.InputError, match=words):
            p.write(path)
        with pytest.raises(kofn.InputError, match=words):
            kofn.Output(path, inputs=[M])


def test_a_matrix_on_a_stack_knows_the_callers_file_and_only_its_manifest_tells():
    with Cloud() as cloud:
        cloud.cluster().encode("A.npz", name="A", **HEDGED)
        M = cloud.cluster().open("A")
        M @ np.ones(4)
        assert (M.came_from("A.npz"), M.came_from("A.npy")) == (True, False)
        marks = [mark.encode() for mark in M._manifest.origin]
        telling = [key for key, body in cloud.objects.items() if any(mark in bytes(body) for mark in marks)]
    assert {key.rpartition("/")[2] for key in telling} == {"manifest"}
