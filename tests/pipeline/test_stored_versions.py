"""A store written under each format version keeps opening. The archives are never regenerated."""

import tarfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import kofn
from kofn.storage.records import VERSION
from tests.simulation import held_back, simulated_cluster
from tests.stack.driving import succeeded, upload
from tests.support import error, same_bits

PLACES = np.arange(48).reshape(6, 8)
A = PLACES % 5 * (PLACES % 3 == 0)
MATRICES = {"complex": A * (1 + 2j), "float": A, "private": A}
HEDGED = {"complex": A * (1 + 2j), "exact": A, "float": A, "symmetric": A.T @ A, "tall": np.tile(A, (40, 1))}
x = np.arange(1.0, 9)


def unpacked(name, folder):
    with tarfile.open(Path(__file__).parent / f"stored/{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=range(1, VERSION + 1))
def store(request, tmp_path):
    return unpacked(f"version-{request.param}", tmp_path)


def test_an_old_store_opens_and_survives_deaths_and_liars(store):
    with simulated_cluster(store) as cluster:
        assert [report.having("used") for report in cluster.runs()] == [[1, 2, 3]]
        assert cluster.names() == list(MATRICES)
        for name, matrix in MATRICES.items():
            M = cluster.open(name)
            assert error(M.multiply(x[:6], fail=[2]).y, matrix, x[:6]) < 1e-9
            with held_back(cluster, 0, until_heard=[1]):
                run = M.multiply(x[:6], corrupt=[1])
            assert (run.wrong, error(run.y, matrix, x[:6]) < 1e-9) == ([1], True)
        assert error(cluster.open("float") @ x, A.T, x) < 1e-9


def test_an_old_bucket_opens_and_survives_liars(store, emulator, stack):
    for path in filter(Path.is_file, store.rglob("*")):
        key = str(path.relative_to(store))
        emulator.client("s3").put_object(Bucket=emulator.bucket, Key=key, Body=path.read_bytes())
    (run,) = (store / "runs").iterdir()
    assert stack.status(run.name).having("used") == [1, 2, 3]
    for name, matrix in MATRICES.items():
        assert error(stack.open(name).multiply(x[:6], corrupt=[1]).y, matrix, x[:6]) < 1e-9
    job = upload(emulator, sp.csc_array(A), x[:6]) | {"matrix": "@float", "corrupt": [1]}
    assert error(succeeded(emulator, emulator.start(job))[1], A, x[:6]) < 1e-9
    stack.remove(*MATRICES)


@pytest.mark.parametrize("lost", range(4))
def test_hedged_copies_are_still_found_where_they_were_stored(tmp_path, lost):
    with simulated_cluster(unpacked("version-2-hedged", tmp_path)) as cluster:
        assert 0 in cluster.runs(100)[-1].covered()
        for name, matrix in (("complex", A * (1 + 2j)), ("exact", A), ("float", A)):
            assert (
                cluster.open(name).multiply(x[:6], corrupt=[lost]).y.tolist() == (matrix.T @ x[:6]).tolist()
            )


def test_hedged_copies_serve_only_the_workers_and_the_product_that_they_were_stored_for(tmp_path):
    with simulated_cluster(unpacked("version-2-hedged", tmp_path)) as cluster:
        M = cluster.open("complex")
        M.warm()
        for dead in range(4):
            assert same_bits(M.multiply(x[:6], fail=[dead]).y, MATRICES["complex"].T @ x[:6])
        assert [M.block(i).nnz for i in range(4)] == M.block_nnz
        with pytest.raises(kofn.TooManyFailures):
            M.multiply(x[:6], fail=[0, 1, 2])
        with pytest.raises(kofn.InputError, match="encode it again"):
            cluster.open("complex", workers=5)
        with pytest.raises(kofn.InputError, match="product='both'"):
            M @ x


@pytest.mark.parametrize("workers", [None, 3])
def test_hedged_pieces_are_still_read_and_checked_as_they_were_stored(tmp_path, workers):
    with simulated_cluster(unpacked("version-3-hedged", tmp_path)) as cluster:
        for name, matrix in HEDGED.items():
            M, (rows, columns) = cluster.open(name, workers=workers), matrix.shape
            u, v = np.arange(rows) - 2.0, np.arange(columns) + 1.0
            assert M.summary()["stripes"] > 1
            assert M.sum(0).tolist() == matrix.sum(0).tolist()
            expected = {"ATx": matrix.T @ u, "Ax": matrix @ v, "gram": matrix.conj().T @ (matrix @ v)}
            for (product, y), faults in zip(expected.items(), ("corrupt", "fail", "corrupt"), strict=True):
                run = M.multiply(u if product == "ATx" else v, product=product, **{faults: [1]})
                assert run.y.tolist() == y.tolist()


def test_margins_and_bands_are_still_read_as_they_were_stored(tmp_path):
    tall = np.tile(A[:, :2], (100, 1))
    with simulated_cluster(unpacked("version-2-margins", tmp_path)) as cluster:
        for name, matrix in (("complex", A * (1 + 2j)), ("banded", tall)):
            M = cluster.open(name)
            assert M.diagonal().tolist() == matrix.diagonal().tolist()
            assert [M.sum(axis).tolist() for axis in (0, 1)] == [matrix.sum(axis).tolist() for axis in (0, 1)]
            y = M.multiply(matrix, sparse=True, corrupt=[1]).y
            assert y.toarray().tolist() == (matrix.T @ matrix).tolist()
        assert len({stripe.inputs for stripe in M._manifest.stripes}) > 1


def test_labels_and_variances_are_still_read_as_they_were_stored(tmp_path):
    normalized = A / A.sum(1, keepdims=True)
    with simulated_cluster(unpacked("version-3-labels", tmp_path)) as cluster:
        M, graph = cluster.open("frame"), cluster.open("edges")
        assert ["".join(M.labels(axis)) for axis in (0, 1)] == ["uvwxyz", "hgfedcba"]
        assert M.var(0) == pytest.approx(normalized.var(0))
        run = cluster.multiply(graph, pd.Series([4.0, 2, 1], list("cba")), labels="ids")
        assert dict(zip(run.labels, run.y, strict=True)) == pytest.approx({"a": 0, "b": 1, "c": 2})


def test_residues_are_still_read_as_they_were_stored(tmp_path):
    with simulated_cluster(unpacked("version-4-residues", tmp_path)) as cluster:
        for name, matrix in (("coded", A), ("counts", A), ("hedged", A * (0.25 + 2j)), ("masked", A)):
            M = cluster.open(name)
            for faults in ({"fail": [2]}, {"corrupt": [1]}):
                assert M.multiply(x[:6] / 8, **faults).y.tolist() == (matrix.T @ x[:6] / 8).tolist()


def test_shamir_shares_are_still_read_as_they_were_stored(tmp_path):
    with simulated_cluster(unpacked("version-4-hidden", tmp_path)) as cluster:
        for name, matrix in (("x", A), ("values", A * (0.25 + 2j)), ("all", A)):
            M = cluster.open(name)
            assert M.privacy.hide == name
            assert M.multiply(x[:6] / 8, corrupt=[1]).y.tolist() == (matrix.T @ x[:6] / 8).tolist()


def test_annotations_and_filters_are_still_read_as_they_were_stored(tmp_path):
    with simulated_cluster(unpacked("version-4-recipe", tmp_path)) as cluster:
        p = kofn.pca(M := cluster.open("cells"), 2, scale=True, max_value=2)
        p.write(tmp_path / "again.h5ad")
        assert (M.shape, p.columns.sum()) == ((37, 149), 10)
    then, now = (anndata.read_h5ad(tmp_path / name) for name in ("pca.h5ad", "again.h5ad"))
    pd.testing.assert_frame_equal(now.obs, then.obs)
    assert {"donor", "visits", "pct_counts_mt"} <= set(now.obs)
    rows = np.arange(300).reshape(2, 150) % 7
    np.testing.assert_allclose(
        kofn.read_pca(tmp_path / "pca.h5ad").transform(rows), p.transform(rows), atol=1e-9
    )
