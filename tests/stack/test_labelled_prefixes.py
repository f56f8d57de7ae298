"""Folders with labels or metadata, read from a prefix in S3."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from tests.backends.folders import LABELLED, frame, public_folders, write_counts, write_h5ad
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
