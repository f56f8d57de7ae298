"""Folders with labels or metadata, read from a prefix in S3."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import kofn
from tests.backends.folders import LABELLED, V3, frame, public_folders, write_counts, write_h5ad
from tests.backends.shards import dense
from tests.stack import faults
from tests.stack.driving import with_limits
from tests.stack.test_shards import put
from tests.support import needs_data


def uploaded(emulator, folder):
    for path in folder.rglob("*"):
        if path.is_file():
            put(emulator, f"{folder.name}/{path.relative_to(folder)}", path.read_bytes())
    return f"s3://{emulator.bucket}/inputs/{folder.name}"


@needs_data
def test_the_public_folders(emulator, stack, cluster, monkeypatch):
    """The stack's reader hands them to a local encoder, which saves an execution for each."""
    monkeypatch.setattr(cluster._backend, "open_matrix", stack._backend.open_matrix)
    for case in public_folders():
        mode = "entries" if case["outcome"] == "read or warn" else case["options"].partition("=")[2] or None
        M = cluster.encode(uploaded(emulator, LABELLED / case["file"]), 2, 0, scheme="hedged", shards=mode)
        assert dense(M).tolist() == json.loads(case["dense"]), case["file"]
        for axis, names in enumerate((case["row_labels"], case["column_labels"])):
            assert (list(M.labels(axis)) == json.loads(names)) if names else M.labels(axis) is None


def test_an_execution_reads_an_archive_of_samples_and_obeys_drop(emulator, stack, tmp_path):
    samples = [frame(3), frame(4, first=3)]
    for number, cells in enumerate(samples):
        write_counts(tmp_path / "raw", cells, *(f"GSM{number}_{name}" for name in V3))
    archive = Path(shutil.make_archive(tmp_path / "raw", "tar", tmp_path / "raw"))
    put(emulator, archive.name, archive.read_bytes())
    uri = f"s3://{emulator.bucket}/inputs/{archive.name}"
    M = stack.encode(uri, 2, 0, scheme="hedged", matrix_options={"drop": ["gene1"]})
    whole = pd.concat(samples).drop(columns="gene1").T
    assert M.sum(axis=0).tolist() == whole.sum().tolist()
    assert [list(M.labels(axis)) for axis in (0, 1)] == [list(names) for names in whole.axes]


def test_an_execution_finds_the_names_beside_a_file_and_warns_of_logarithms(emulator, stack, tmp_path):
    cells = np.log1p(frame(8))
    write_counts(tmp_path, cells, "spliced.mtx", "features.tsv", "barcodes.tsv")
    with pytest.warns(kofn.KofnWarning, match="log-transformed already"):
        M = stack.encode(f"{uploaded(emulator, tmp_path)}/spliced.mtx", 2, 0, scheme="hedged", log1p=True)
    assert list(M.labels(1)) == list(cells.index)


def test_parts_that_are_read_apart_follow_the_first_shard(emulator, stack, tmp_path):
    samples = [frame(60, 40, first) for first in (0, 60, 120)]
    write_h5ad(tmp_path / "a/cells.h5ad", samples[0], sp.csc_matrix)
    write_h5ad(tmp_path / "b/cells.h5ad", samples[1])
    write_counts(tmp_path / "c", samples[2], "x.mtx", "x.genes.txt", "x.barcodes.txt")
    with (
        with_limits(emulator, encoder_mb=153),
        faults.on_request(emulator, "PUT .*/read/", lambda _: None) as reads,
    ):
        M = stack.encode(uploaded(emulator, tmp_path), 2, 0, scheme="hedged")
    whole, x = pd.concat(samples), np.arange(180.0)
    assert len(reads) > 2
    assert M.T @ x == pytest.approx(whole.to_numpy().T @ x)
    assert [list(M.labels(axis)) for axis in (0, 1)] == [list(names) for names in whole.axes]
