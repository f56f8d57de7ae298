"""Shards are joined by their labels, and a folder's own metadata counts."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import kofn
from tests.backends.folders import (
    ATLAS,
    LABELLED,
    V3,
    assert_outcome,
    atlas_cases,
    frame,
    parquet,
    public_folders,
    write,
    write_counts,
    write_h5ad,
    write_log,
)
from tests.backends.shards import dense
from tests.support import needs_data

pytestmark = pytest.mark.filterwarnings("error::kofn.KofnWarning")

KB = "cells_x_genes.mtx", "cells_x_genes.genes.txt", "cells_x_genes.barcodes.txt"


@pytest.fixture
def encode(cluster):
    return lambda A, **options: cluster.encode(A, 2, 0, scheme="hedged", **options)


def assert_holds(M, expected):
    assert dense(M).tolist() == expected.to_numpy().tolist()
    assert [list(M.labels(axis)) for axis in (0, 1)] == [list(names) for names in expected.axes]


@needs_data
@pytest.mark.parametrize("case", public_folders(), ids=lambda case: case["file"])
def test_the_public_folders(encode, case):
    options = dict(option.split("=") for option in case["options"].split())
    if case["outcome"] == "read or warn":
        with pytest.warns(kofn.KofnWarning, match=r"shards\) to entries"):
            encode(LABELLED / case["file"])
        options["shards"] = "entries"
    M = encode(LABELLED / case["file"], **options)
    assert dense(M).tolist() == json.loads(case["dense"])
    for axis, names in enumerate((case["row_labels"], case["column_labels"])):
        assert (list(M.labels(axis)) == json.loads(names)) if names else M.labels(axis) is None


@needs_data
@pytest.mark.parametrize("case", atlas_cases(), ids=lambda case: case["file"])
def test_the_inputs_that_single_cell_tools_write(encode, case):
    assert_outcome(encode, ATLAS / case["file"], case)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("layout", [sp.csr_matrix, sp.csc_matrix, np.array])
def test_streamed_h5ad_shards_follow_the_first(
    encode, small_stripes, monkeypatch, tmp_path, layout, transpose
):
    monkeypatch.setattr("kofn.formats.annotated.tables.AT_ONCE", 7)
    samples = [frame(30, 25, first) for first in (0, 30, 60)]
    for i, cells in enumerate(samples):
        write_h5ad(tmp_path / f"{i}.h5ad", cells, layout)
    whole = pd.concat(samples)
    assert_holds(encode(tmp_path, transpose=transpose), whole.T if transpose else whole)


def test_shards_that_share_their_cells_lie_side_by_side(encode, tmp_path):
    genes, proteins = frame(5), frame(5, 3).add_prefix("CD").iloc[::-1]
    paths = [write_h5ad(tmp_path / f"{i}.h5ad", cells) for i, cells in enumerate((genes, proteins))]
    assert_holds(encode(tmp_path), genes.join(proteins))
    assert_holds(encode(iter(paths), shards="columns"), genes.join(proteins))


def test_entries_are_aligned_along_both_axes(encode, tmp_path):
    first, second = frame(5), 2 * frame(5).iloc[[3, 1, 4, 0, 2], ::-1]
    paths = [write_h5ad(tmp_path / f"{i}.h5ad", cells) for i, cells in enumerate((first, second))]
    assert_holds(encode(paths, shards="entries"), 3 * first)


def test_genes_that_differ_are_named(encode, tmp_path):
    first, second = frame(4), frame(4).rename(columns={"gene2": "other"})
    write_h5ad(tmp_path / "a.h5ad", first)
    write_h5ad(tmp_path / "b.h5ad", second)
    with pytest.raises(kofn.InputError, match=r"b.h5ad has 1 .*'other'.*'gene2'.* to columns"):
        encode(tmp_path)
    assert_holds(encode(tmp_path, shards="columns"), pd.concat([first, second], axis=1))


def test_names_may_repeat_where_nothing_is_matched_by_them(encode, tmp_path):
    cells = frame(3, 3).set_axis(["a", "a", "b"], axis=1)
    paths = [write_h5ad(tmp_path / f"{i}.h5ad", cells) for i in range(2)]
    assert_holds(encode(tmp_path), pd.concat([cells, cells]))
    write_h5ad(paths[1], cells.iloc[:, ::-1])
    with pytest.raises(kofn.InputError, match="repeats 'a'"):
        encode(tmp_path)


def test_h5ad_shards_without_real_names_stay_side_by_side(encode, tmp_path):
    cells = frame(2, 2).set_axis(["0", "1"]).set_axis(["0", "1"], axis=1)
    for i in range(2):
        write_h5ad(tmp_path / f"{i}.h5ad", cells)
    with pytest.warns(kofn.KofnWarning, match="to rows"):
        assert encode(tmp_path).shape == (2, 4)
    assert_holds(encode(tmp_path, shards="rows"), pd.concat([cells, cells]))


def test_a_shard_without_names_is_not_joined_silently(encode, tmp_path):
    first, second = frame(2), frame(2, first=2)
    a, b, bare = (
        write_h5ad(tmp_path / "a.h5ad", first),
        write_h5ad(tmp_path / "b.h5ad", second),
        np.ones((1, 6)),
    )
    with pytest.raises(kofn.InputError, match="put a shard with names first"):
        encode([bare, a, b], shards="rows")
    with pytest.warns(kofn.KofnWarning, match="matched by position"):
        M = encode([a, bare, b], shards="rows")
    assert dense(M).tolist() == np.vstack([first, bare, second[first.columns]]).tolist()
    assert (M.labels(0), list(M.labels(1))) == (None, list(first.columns))


@pytest.mark.parametrize(
    "names",
    [
        [f"s#/{name}" for name in V3],
        [f"s#/outs/filtered_feature_bc_matrix/{name}" for name in V3],
        [f"s#/hg19/{name}" for name in ("matrix.mtx", "genes.tsv", "barcodes.tsv")],
        [f"GSM#_{name}" for name in V3],
        ["GSM#.mtx.gz", "GSM#.genes.tsv.gz", "GSM#.barcodes.tsv.gz"],
        ["matrix_s#.mtx", "features_s#.tsv", "barcodes_s#.tsv"],
        [f"s#/counts_unfiltered/{name}" for name in KB],
    ],
    ids=lambda names: names[0],
)
def test_samples_are_shards(encode, tmp_path, names):
    samples = [frame(6, first=first) for first in (0, 6, 12)]  # A square does not show its orientation.
    for number, cells in zip((1, 2, 10), samples, strict=True):
        write_counts(tmp_path, cells, *(name.replace("#", str(number)) for name in names))
    write(tmp_path / "README.txt", "Three samples")
    assert_holds(encode(tmp_path), pd.concat(samples) if names[2].endswith(".txt") else pd.concat(samples).T)


def test_a_sample_twice_is_refused_and_a_list_of_folders_works(encode, tmp_path):
    samples = [frame(3), frame(2, first=3)]
    for i, cells in enumerate(samples):
        for kind in ("raw", "filtered"):
            write_counts(tmp_path / f"s{i}/{kind}_feature_bc_matrix", cells, *V3)
    with pytest.raises(kofn.InputError, match="seem to be the same cells"):
        encode(tmp_path)
    folders = sorted(tmp_path.glob("*/filtered*"))
    assert_holds(encode(folders, shards="columns"), pd.concat(samples).T)
    assert_holds(encode(folders[0]), samples[0].T)


def test_no_sample_is_lost_silently(encode, tmp_path):
    write_counts(tmp_path / "s1", frame(3), *V3)
    write(tmp_path / "s2/counts.csv", "1,2\n")
    with pytest.raises(kofn.InputError, match="holds the folder s2"):
        encode(tmp_path)
    write_h5ad(tmp_path / "s1/other.h5ad", frame(3))
    with pytest.warns(kofn.KofnWarning, match="not other.h5ad"):
        assert_holds(encode(tmp_path / "s1"), frame(3).T)


def test_a_delta_table_has_only_its_current_files(encode, tmp_path):
    for name, value in (("row=0/old", 9.0), ("row=0/a b", 2.0), ("row=1/c", 3.0), ("row=1/uncommitted", 7.0)):
        write(tmp_path / f"{name}.parquet", parquet(col=[int(value) % 2], value=[value]))

    def add(name):
        return {"add": {"path": f"{name}.parquet", "partitionValues": {"row": name[4]}}}

    removal = {"remove": {"path": "row=0/old.parquet"}}
    write_log(tmp_path, [add("row=0/old"), add("row=1/c")], [add("row=0/a%20b"), removal])
    assert dense(encode(tmp_path)).tolist() == [[2, 0], [0, 3]]
    (tmp_path / f"_delta_log/{0:020}.json").unlink()
    with pytest.raises(kofn.InputError, match=r"checkpoints.*plain Parquet"):
        encode(tmp_path)


@pytest.mark.parametrize("null", ["", None, "__HIVE_DEFAULT_PARTITION__"])
@pytest.mark.parametrize("is_delta", [True, False])
def test_a_null_partition_is_not_a_label(encode, tmp_path, null, is_delta):
    rows = {"row=a/p.parquet": "a", f"row={null or ''}/p.parquet": null}
    for path in rows:
        write(tmp_path / path, parquet(col=["c"], value=[1.0]))
    if is_delta:
        write_log(
            tmp_path, [{"add": {"path": path, "partitionValues": {"row": rows[path]}}} for path in rows]
        )
    with pytest.raises(kofn.InputError, match="its row is null"):
        encode(tmp_path)


@pytest.mark.parametrize(
    ("add", "log", "message"),
    [
        ({"deletionVector": {"cardinality": 1}}, {}, "deletion vectors"),
        ({"path": "/elsewhere/a.parquet"}, {}, "outside its folder"),
        ({"path": None}, {}, "damaged"),
        ({}, {"settings": {"delta.columnMapping.mode": "name"}}, "column mapping"),
        ({}, {"protocol": {"minReaderVersion": 3, "readerFeatures": ["novelty"]}}, "novelty"),
    ],
)
def test_what_is_not_read_of_delta_is_refused(encode, tmp_path, add, log, message):
    write_log(tmp_path, [{"add": {"path": "a.parquet"} | add}], **log)
    with pytest.raises(kofn.InputError, match=message):
        encode(tmp_path)


@pytest.mark.parametrize(
    "files",
    [
        {"col=0/p": parquet(row=[0], value=[2.0]), "col=2/p": parquet(row=[1], value=[3.0])},
        {"row=0/col=0/p": parquet(value=[2.0]), "row=1/col=2/p": parquet(value=[3.0])},
        {"row=0/p.csv": "col,value\n0,2\n", "row=1/p.csv.gz": "col,value\n2,3\n"},
        {"year=2024/p.csv": "0,0,2\n", "year=2025/p.csv": "1,2,3\n"},
        {"site=7/p": parquet(row=[0, 1, 1], col=[0, 2, 2]), "site=9/p": parquet(row=[0, 1], col=[0, 2])},
    ],
    ids=lambda files: next(iter(files)),
)
def test_hives_names_are_columns(encode, tmp_path, files):
    for name, content in files.items():
        write(tmp_path / name, content)
    assert dense(encode(tmp_path, matrix_options={"shape": (2, 3)})).tolist() == [[2, 0, 0], [0, 0, 3]]


def test_a_key_of_unknown_meaning_is_refused(encode, tmp_path):
    paths = [write(tmp_path / f"site={i}/p.csv", f"user,item,rating\n{i},0,4\n") for i in range(2)]
    with pytest.raises(kofn.InputError, match=r"partitioned by site.*as a list"):
        encode(tmp_path)
    assert dense(encode(paths, shards="entries")).tolist() == [[4], [4]]


def test_parts_without_a_marker_stay_side_by_side_with_a_warning(encode, tmp_path):
    for i in range(2):
        write(tmp_path / f"data_{i}.parquet", parquet(row=[i], col=[0], value=[i + 1.0]))
    with pytest.warns(kofn.KofnWarning, match="to entries"):
        assert dense(encode(tmp_path)).tolist() == [[1, 0], [0, 2]]
    assert dense(encode(tmp_path, shards="entries")).tolist() == [[1], [2]]


@pytest.mark.parametrize("sizes", ["", "% 2 3 3\n"])
@pytest.mark.parametrize("kind", ["sym", "asym"])
def test_a_split_konect_file_is_one_network(encode, tmp_path, kind, sizes):
    write(tmp_path / "out.a.00", f"% {kind} unweighted\n{sizes}1 2\n")
    write(tmp_path / "out.a.01", "2 3\n")
    A = np.eye(3, k=1)
    assert dense(encode(tmp_path)).tolist() == (A + A.T * (kind == "sym")).tolist()


def test_shards_whose_ids_are_labels_are_refused_and_one_file_works(encode, tmp_path):
    texts = ["ann bob\nbob ann\n", "bob cy\ncy ann\n"]
    for i, text in enumerate(texts):
        write(tmp_path / f"parts/{i}.txt", text)
    with pytest.raises(kofn.InputError, match="in one file"):
        encode(tmp_path / "parts", shards="entries")
    names = ["ann", "bob", "cy"]
    expected = pd.DataFrame([[0, 1, 0], [1, 0, 1], [1, 0, 0]], names, names)
    assert_holds(encode(write(tmp_path / "all.txt", "".join(texts))), expected)
