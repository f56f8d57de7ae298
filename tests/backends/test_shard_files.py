"""Folders of shards: what is guessed about them, and what is advised where x does not fit."""

import gzip
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from kofn.formats.reading import Reader
from kofn.formats.shards.streaming import file_chunks
from tests.backends.shards import dense, in_shards
from tests.formats.test_parquet import table
from tests.support import DATA, error, invoke, invoke_json, needs_data, problem


def folder_of(tmp_path, *texts, suffix="csv", spark=False):
    (folder := tmp_path / "parts").mkdir()
    for i, text in enumerate(texts):
        (folder / f"part-{i:05}.{suffix}").write_text(text)
    if spark:
        (folder / "_SUCCESS").touch()
        (folder / f".part-00000.{suffix}.crc").write_bytes(b"crc")
    return folder


HEADER = "row,col,value\n"


@pytest.mark.parametrize(
    ("texts", "given", "expected"),
    [
        # Only the last part shows that indices count from 0.
        ([f"{HEADER}1,1,2\n", "", HEADER, f"{HEADER}1,1,3\n0,2,4\n"], {}, [[0, 0, 4], [0, 5, 0]]),
        ([f"{HEADER}1,1,2\n", f"{HEADER}2,3,4\n"], {}, [[2, 0, 0], [0, 0, 4]]),
        ([f"{HEADER}1,1,2\n", f"{HEADER}1,1,-2\n1,2,1\n"], {"shape": (2, 2)}, [[0, 1], [0, 0]]),
        ([f"{HEADER}1,1,2\n", f"{HEADER}1,1,2\n"], {"base": 0}, [[0, 0], [0, 4]]),
        (["col,row,value\n2,1,2\n", "1,2,3\n"], {}, [[0, 2], [3, 0]]),
        (["1 2\n", "1 1\n"], {}, [[0, 0, 0], [0, 1, 1], [0, 0, 0]]),
        (["1 1:2\n0 2:3\n", "", "1 3:5\n"], {}, [[2, 0, 0], [0, 3, 0], [0, 0, 5]]),
        (["1 1:2\n", "1 0:5\n0\n"], {"shape": (3, 3)}, [[0, 2, 0], [5, 0, 0], [0, 0, 0]]),
    ],
)
def test_sparks_folder_is_one_data_set(cluster, tmp_path, texts, given, expected):
    M = cluster.encode(
        folder_of(tmp_path, *texts, spark=True), workers=2, scheme="hedged", matrix_options=given
    )
    assert (dense(M).tolist(), M.nnz) == (expected, np.count_nonzero(expected))


@pytest.mark.parametrize(
    ("way", "given", "expected"),
    [
        (None, {}, [[0, 0, 0, 4], [0, 2, 0, 0]]),
        (None, {"shape": (2, 3)}, [[0, 0, 0, 0, 4, 0], [0, 2, 0, 0, 0, 0]]),
        ("rows", {}, [[0, 0], [0, 2], [0, 4]]),
        ("entries", {}, [[0, 4], [0, 2]]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*side by side")
def test_triplets_count_from_one_base_however_they_join(cluster, tmp_path, way, given, expected):
    folder = folder_of(tmp_path, f"{HEADER}1,1,2\n", f"{HEADER}0,1,4\n")
    M = cluster.encode(folder, shards=way, workers=2, scheme="hedged", matrix_options=given)
    assert dense(M).tolist() == expected
    said = [note for note in M.summary()["notes"] if "shards side by side" in note and "--shards" in note]
    assert len(said) == (way is None)


def test_each_guess_is_noted_once(cluster, tmp_path):
    M = cluster.encode(folder_of(tmp_path, *["1 1:2\n"] * 30, suffix="libsvm", spark=True))
    assert M.shape == (30, 1)
    assert len(M.summary()["notes"]) == 4


def test_a_10x_folder_whose_barcodes_do_not_fit(cluster, tmp_path):
    A = sp.coo_array([[1, 0, 2], [0, 3, 0]])
    with gzip.open(tmp_path / "matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, A)
    for name in ("barcodes", "features"):
        (tmp_path / f"{name}.tsv.gz").write_bytes(gzip.compress(b"a\nb\n"))
    with pytest.warns(kofn.KofnWarning, match="2 names in .*barcodes"):
        M = cluster.encode(tmp_path, scheme="hedged")
    assert (dense(M).tolist(), list(M.labels(0)), M.labels(1)) == (A.toarray().tolist(), ["a", "b"], None)


@pytest.mark.parametrize(
    ("texts", "given", "message"),
    [
        ([f"{HEADER}1,1,2\n", ""], {}, "part-00001.csv: it holds no entries"),
        ([f"{HEADER}1,1,2\n", f"{HEADER}0,1,2\n"], {"base": 1}, "part-00001.csv.* index 0"),
        (
            [f"{HEADER}1,1,2\n", f"{HEADER}5,1,2\n"],
            {"shape": (3, 3)},
            "part-00001.csv.* 5 rows, and there are 3",
        ),
        (["i;j;x\n1;1;2.125\n", "i;j;x\n1;1;2,5\n"], {}, "--decimal"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*side by side")
def test_files_that_do_not_agree_are_refused(cluster, tmp_path, texts, given, message):
    with pytest.raises(kofn.InputError, match=message):
        cluster.encode(folder_of(tmp_path, *texts), matrix_options=given)


@pytest.mark.parametrize("spark", [False, True])
@pytest.mark.parametrize(
    ("x", "advice", "option", "y"),
    [
        ([1, 2, 3], "--base 0", {"base": 0}, [0, 10, 18]),
        ([1, 2, 3, 4], "--shape 4x2", {"shape": (4, 2)}, [5, 12]),
    ],
)
def test_where_a_guess_keeps_x_from_fitting_the_advice_works(cluster, tmp_path, spark, x, advice, option, y):
    texts = [f"{HEADER}1,1,5\n", f"{HEADER}2,2,6\n"] if spark else [f"{HEADER}1,1,5\n2,2,6\n"]
    folder = folder_of(tmp_path, *texts, spark=spark)
    with pytest.raises(kofn.InputError, match=advice):
        cluster.multiply(folder, x)
    np.testing.assert_allclose(cluster.multiply(folder, x, matrix_options=option).y, y, atol=1e-9)


def test_where_x_fits_the_shards_joined_another_way_the_error_says_which(cluster, tmp_path):
    for i in range(3):
        sp.save_npz(tmp_path / f"{i}.npz", sp.eye_array(2, 5))
    with pytest.raises(kofn.InputError, match="--shards rows"):
        cluster.multiply(tmp_path, np.ones(6))
    assert cluster.multiply(tmp_path, np.ones(6), shards="rows").y == pytest.approx([3, 3, 0, 0, 0])
    with pytest.raises(kofn.InputError, match="give one file"):
        cluster.multiply(np.eye(2), tmp_path, sparse=True)


def test_a_claimed_shape_is_compared_with_x_before_it_takes_memory(cluster, tmp_path):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    (tmp_path / "square.mtx").write_text(f"{banner}500000000 500000000 2\n1 1 1\n1 1 1\n")
    (tmp_path / "long.mtx").write_text(f"{banner}900000000 1 1\n1 1 1\n")
    tracemalloc.start()
    try:
        with pytest.raises(kofn.InputError, match=r"500000000 entries, but x has 3"):
            cluster.multiply(tmp_path / "square.mtx", [1, 2, 3])
        with pytest.raises(kofn.InputError, match=r"900,000,000.* 3"):
            cluster.multiply(np.eye(3), tmp_path / "long.mtx")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_the_commands_take_shards(tmp_path, simulated_workers):
    A, x = problem()
    for i, shard in enumerate(in_shards(A, "rows", 4)):
        sp.save_npz(tmp_path / f"{i}.npz", sp.csr_array(shard))
    assert invoke_json("plan", tmp_path, "--shards", "rows")["nnz"] == A.nnz
    done = invoke("multiply", tmp_path, "-", "--shards", "rows", input="\n".join(map(str, x)))
    assert error(np.array(done.stdout.split(), float), A, x) < 1e-9


@needs_data
@pytest.mark.parametrize(
    ("name", "given", "y"),
    [
        ("spark_rows", {}, [2, 10, 22]),
        ("spark_libsvm", {}, [14, 6, 40]),
        ("shards_base", {"shape": (3, 2)}, [2, 3, 0, 26]),
        ("tenx_dir", {}, [5, 6, 13]),
    ],
)
def test_the_public_folders(cluster, name, given, y):
    M = cluster.encode(DATA / "cases" / name, workers=2, scheme="hedged", matrix_options=given)
    assert (M.T @ np.arange(1.0, M.shape[0] + 1)).tolist() == y


def test_a_later_shard_may_name_its_columns_in_another_order(cluster, tmp_path):
    folder = folder_of(tmp_path, "user,item,r\n1,2,3\n", "r,item,user\n4,1,2\n", spark=True)
    np.testing.assert_allclose(dense(cluster.encode(folder, 2, 0)), [[0, 3], [4, 0]], atol=1e-12)


def test_streamed_shards_share_their_guesses_and_notes(tmp_path):
    one, two = np.array([1]), np.array([2])
    (tmp_path / "0").write_bytes(table({"user": one, "item": two, "r": one}))
    (tmp_path / "1").write_bytes(table({"item": two, "user": one, "r": one}))
    reader = Reader()
    for name in "010":
        (chunk,) = file_chunks(reader, tmp_path / name, name, 10, skips_empty=False)
        assert (chunk.matrix.row.tolist(), chunk.matrix.col.tolist()) == ([1], [2])
    assert len(reader.notes) == 1


def test_a_size_line_alone_is_an_empty_shard(cluster, tmp_path):
    folder = folder_of(tmp_path, "1 3 0\n", "1 3 3\n1 1 .5\n1 2 2\n1 3 4\n", "2 3 0\n")
    with pytest.raises(kofn.InputError, match=r"empty shard.* to mtx"):
        cluster.encode(folder, 2, 0, shards="rows")
    want = np.array([[0, 0, 0], [0.5, 2, 4], [0, 0, 0], [0, 0, 0]])
    M = cluster.encode(folder, 2, 0, shards="rows", matrix_options={"format": "mtx"})
    np.testing.assert_allclose(dense(M), want, atol=1e-12)
    (folder / "part-00000.csv").unlink()
    np.testing.assert_allclose(dense(cluster.encode(folder, 2, 0, shards="rows")), want[1:], atol=1e-12)
    (folder / "part-00002.csv").write_text("2 3 2\n1 1 5\n")
    with pytest.raises(kofn.InputError, match=r"00002.*truncated"):
        cluster.encode(folder, 2, 0, shards="rows")
