"""AnnData's Zarr stores, with what anndata wrote as the answer."""

import json
import shutil
import sys
import warnings
import zipfile

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr

import kofn
from kofn.backends.aws.bucket import Bucket
from kofn.backends.inputs.matrices import open_matrix
from kofn.formats.annotated.tables import tables_of
from kofn.formats.options import Options
from kofn.formats.reading import Reader
from tests.backends.folders import write_h5ad
from tests.backends.shards import dense
from tests.simulation.cloud import BUCKET, Cloud
from tests.simulation.console import failed, put

pytestmark = pytest.mark.filterwarnings("error::kofn.KofnWarning")

X = np.random.default_rng(0).poisson(1, (12, 5)).astype(np.float32)
CELLS, GENES = [f"cell é{i}" for i in range(12)], list("abcde")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """By version, a store. Version 2 is consolidated, and version 3 is sharded."""
    folder = tmp_path_factory.mktemp("zarr")
    with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", False):
        obs = pd.DataFrame({"kind": pd.Categorical(list("tb") * 6), "depth": X.sum(axis=1)}, CELLS)
        layers = {"csc": sp.csc_matrix(2 * X), "dense": 3 * X}
        cells = anndata.AnnData(sp.csr_matrix(X), obs, pd.DataFrame(index=GENES), layers=layers)

        def chunked(write, group, name, element, dataset_kwargs, iospec):
            if sides := {"csr_matrix": 1, "array": getattr(element, "ndim", 0)}.get(iospec.encoding_type):
                shards = {"shards": (8,) * sides} if version == 3 else {}
                dataset_kwargs = {"chunks": (4,) * sides} | shards
            write(group, name, element, dataset_kwargs=dataset_kwargs)

        for version in (2, 3):
            root = zarr.open_group(folder / f"v{version}.zarr", mode="w", zarr_format=version)
            anndata.experimental.write_dispatched(root, "/", cells, chunked)
        zarr.consolidate_metadata(folder / "v2.zarr")
    return {version: folder / f"v{version}.zarr" for version in (2, 3)}


@pytest.fixture
def store(written, tmp_path):
    return shutil.copytree(written[2], tmp_path / "cells.zarr")


def zipped(store, path, top="", compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for file in sorted(store.rglob("*")):
            archive.write(file, f"{top}{file.relative_to(store)}")
    return path


@pytest.mark.parametrize(
    ("version", "packing", "variable", "factor"),
    [
        (2, None, None, 1),
        (2, ("top/", zipfile.ZIP_DEFLATED), "dense", 3),
        (3, None, "csc", 2),
        (3, ("", zipfile.ZIP_STORED), "dense", 3),
        (3, ("a.zarr/", zipfile.ZIP_DEFLATED), None, 1),
    ],
)
def test_a_store_is_read_whole_and_in_chunks(written, tmp_path, version, packing, variable, factor):
    path = zipped(written[version], tmp_path / "a.zip", *packing) if packing else written[version]
    reader = Reader(Options(variable=variable))
    assert (reader.matrix(path).toarray() == factor * X).all()
    (table,) = tables_of(reader.labels[0])
    assert list(table.names) == CELLS and list(reader.labels[1]) == GENES
    assert list(table.columns) == ["kind", "depth"]
    chunks = [chunk.matrix for _, chunk in open_matrix(path, None, reader, 15).chunks]
    assert len(chunks) > 2
    assert ((sp.hstack if variable == "csc" else sp.vstack)(chunks).toarray() == factor * X).all()


def test_stores_are_samples_beside_h5ad(cluster, written, store, tmp_path):
    zipped(written[3], tmp_path / "donor.zarr.zip")
    write_h5ad(tmp_path / "other.h5ad", pd.DataFrame(X, CELLS, GENES).iloc[:3, ::-1])
    M = cluster.encode(tmp_path, 2, 0, scheme="hedged")
    assert (dense(M) == np.vstack([X, X, X[:3]])).all() and list(M.labels(1)) == GENES


@pytest.mark.parametrize(
    "key", ["X/data/1", "X/indices/1", "X/indptr/0", "X/indptr/3", "obs/_index/0", ".zgroup"]
)
def test_a_half_copied_store_is_refused(store, key):
    (store / key).unlink()
    with pytest.raises(kofn.InputError, match="download the store again"):
        kofn.read_matrix(store)


@pytest.mark.parametrize("key", ["layers/dense/1.0", "obs/depth/.zarray"])
def test_a_loss_that_may_be_none_is_warned_of(store, key):
    (store / key).unlink()
    with pytest.warns(kofn.KofnWarning, match=key):
        kofn.read_matrix(store, variable="dense")


def test_chunks_that_zarr_leaves_out_are_zeros(store):
    A = sp.csr_matrix(np.outer(np.arange(12) > 4, [1.0, 0, 0, 0, 0]))
    root = zarr.open_group(store, use_consolidated=False)
    anndata.io.write_elem(root, "X", A, dataset_kwargs={"chunks": (4,)})
    assert not (store / "X/indices/0").exists() and not (store / "X/indptr/0").exists()
    assert (kofn.read_matrix(store) != A).nnz == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"filters": [{"id": "pickle"}]}, "codec 'pickle'"),
        ({"shape": [1 << 40]}, "inflates past"),
        ({"chunks": [1 << 40]}, "inflates past"),
        ({"shape": [1 << 22], "chunks": [1]}, "inflates past"),
        ({"dtype": "what"}, "damaged.*metadata of X/data"),
    ],
)
def test_bad_metadata_is_refused(store, change, cause):
    file = store / "X/data/.zarray"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(kofn.InputError, match=cause):
        kofn.read_matrix(store)


@pytest.mark.parametrize("key", ["zarr.json", "X/data/c/0"])
@pytest.mark.parametrize("length", [0, 50])
def test_a_file_that_is_cut_short_is_refused(written, tmp_path, key, length):
    file = shutil.copytree(written[3], tmp_path / "cells") / key
    file.write_bytes(file.read_bytes()[:length])
    with pytest.raises(kofn.InputError, match="truncated"):
        kofn.read_matrix(tmp_path / "cells")


def test_what_is_not_one_store_of_anndata_is_refused(written, tmp_path):
    for path, cause in {
        written[3] / "layers/dense": "not AnnData's",
        zipped(written[2].parent, tmp_path / "both.zip"): "beside the Zarr store",
        shutil.make_archive(tmp_path / "cells", "tar", written[2] / "var"): "unpack it",
    }.items():
        with pytest.raises(kofn.InputError, match=cause):
            kofn.read_matrix(path)


def test_a_store_that_changes_is_refused(store):
    chunks = open_matrix(store, None, Reader(), 15).chunks
    next(chunks)
    (store / "X/data/0").write_bytes(b"other")
    with pytest.raises(kofn.InputError, match="changed while"):
        list(chunks)


def test_without_zarr_the_extra_is_named(written, monkeypatch):
    monkeypatch.delitem(sys.modules, "kofn.formats.binary.zarr_store", raising=False)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(kofn.InputError, match=r"pip install 'kofn\[zarr\]'"):
        kofn.read_matrix(written[2])


def test_the_caller_reads_stores_in_s3_for_a_stack(written, tmp_path, monkeypatch):
    files = filter(lambda path: path.is_file(), written[3].rglob("*"))
    objects = {f"atlas/a.zarr/{file.relative_to(written[3])}": file.read_bytes() for file in files}
    objects["atlas/b.zarr.zip"] = zipped(written[2], tmp_path / "b.zip").read_bytes()
    get_range = Bucket.get_range

    def at_once(bucket, key, start, stop, pinned=None):
        """The threads of zarr cannot wait in simulated time."""
        content = objects.get(key.removeprefix("inputs/"))
        return content[start:stop] if content else get_range(bucket, key, start, stop, pinned)

    monkeypatch.setattr(Bucket, "get_range", at_once)
    with Cloud() as cloud:
        for name, content in objects.items():
            put(cloud, name, content)
        uri, stack = f"s3://{BUCKET}/inputs/atlas", cloud.cluster()
        for source, expected in {uri: np.vstack([X, X]), f"{uri}/a.zarr/": X}.items():
            assert (dense(stack.encode(source, 2, 0, scheme="hedged")) == expected).all()
        assert "on your machine" in failed(cloud, {"matrix": uri, "encode_only": True, "name": "a"})[1]
