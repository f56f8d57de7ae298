"""What the pipeline asks of a Reader: shards, guesses, and refusals before memory is spent."""

import gzip
import tracemalloc

import msgspec
import numpy as np
import pytest

import kofn
from kofn.formats.chunk import Guess
from kofn.formats.options import Options, Precedent
from kofn.formats.reading import Reader
from tests.formats.samples import saved

BANNER = "%%MatrixMarket matrix coordinate real general\n"


def test_a_shard_leaves_base_and_shape_open(write):
    reader = Reader(Options(base=1, shape=(9, 9)))
    matrix, extent, *_ = reader.shard(write("row,col,value\n1,2,5\n"))
    assert matrix.toarray().tolist() == [[0, 0, 0], [0, 0, 5]]
    assert (extent.shape, extent.open, extent.has_zero) == ((2, 3), (True, True), False)
    assert reader.shard(write("1 0:2\n \n")).extent.open == (False, True)
    assert reader.shard(write(BANNER + "2 2 1\n1 1 1\n")).extent.open == (False, False)


@pytest.mark.parametrize(
    "content", ["", "\n", "row,col,value\n", "_c0,_c1,_c2\n", "# none\n", gzip.compress(b"", mtime=0)]
)
def test_an_empty_shard_is_none_and_settles_nothing(write, content):
    reader = Reader()
    assert (reader.shard(write(content)), reader.precedent, reader.notes) == (None, None, [])


def test_prose_is_no_empty_shard(write):
    with pytest.raises(kofn.InputError, match="no numbers"):
        Reader().shard(write("These files were made on Monday\n"))


@pytest.mark.parametrize(
    ("first", "later", "options", "dense"),
    [
        ("value,col,row\n5,0,0\n", "7,1,0\n", {}, [[0, 7]]),
        ("0,0,1.5\n", "0,1,2\n1,1,2.5\n", {}, [[0, 2], [0, 2.5]]),
        ("0 0 1\n", "1 1 1\n0 0 4\n", {}, [[4, 0], [0, 1]]),
        ("0 0 1\n", "0 0 1\n0 1 0\n1 0 0\n", {}, [[1, 0], [0, 0]]),
        ("2 2 3\n0 0 1.5\n0 1 1\n1 1 1\n", "2 2 1\n1 1 4\n", {}, [[0, 0], [0, 4]]),
        ("i;j;x\n0;0;1,5\n", "0;0;1,234\n", {}, [[1.234]]),
        ("1 1:2\n", "1\n0\n", {}, [[], []]),
        ("% sym unweighted\n1 2\n", "2 1\n", {}, [[0, 1], [1, 0]]),
        ("id,a,b\n1,5,6\n2,7,8\n", "3,1,2\n", {"format": "table"}, [[1, 2]]),
        ("a,b\n5,6\n", "7,5\n", {"format": "table"}, [[7, 5]]),
    ],
)
def test_a_later_shard_follows_the_first_in_another_process(write, first, later, options, dense):
    reader, other = Reader(Options.of(options)), Reader(Options.of(options))
    reader.shard(write(first))
    other.precedent = msgspec.json.decode(msgspec.json.encode(reader.precedent), type=Precedent)
    assert other.shard(write(later)).matrix.toarray().tolist() == dense


def test_shards_report_their_decimal_marks_and_note_each_guess_once(write):
    reader = Reader()
    marks = [reader.shard(write(f"0;0;{value}\n")).extent.decimal for value in ("1.5", "2", "1,5", "2,5")]
    assert marks == [".", None, ",", ","]
    assert len(reader.notes) == 2


@pytest.mark.parametrize(
    ("content", "guess"),
    [
        ("i,j,x\n1,2,3\n", ((1, 2), (True, True), 0, False)),
        ("i,j,x\n0,2,3\n", ((1, 3), (True, True), None, False)),
        ("1 2\n", ((3, 3), (True, True), 1, True)),
        ("1 2:5\n", ((1, 2), (False, True), 0, False)),
        (BANNER + "1 1 0\n", None),
    ],
)
def test_a_shape_taken_from_the_indices_is_remembered(write, content, guess):
    reader = Reader()
    reader.matrix(write(content))
    assert reader.guess == (guess and Guess(*guess))


def test_a_claimed_shape_takes_no_memory(write):
    path = write(BANNER + "500000000 500000000 3\n1 1 1\n1 1 2\n2 2 0\n")
    Reader().matrix(path)  # Imports take some.
    tracemalloc.start()
    A = Reader().matrix(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (A.shape, A.data.tolist(), peak < 1 << 25) == ((500_000_000,) * 2, [3], True)


LONG = 100_000
TOO_LONG = {
    "claim": BANNER + "900000000 1 1\n1 1 1\n",
    "npy": saved(np.save, np.zeros(LONG, bool)),
    "column": gzip.compress(b"1\n" * LONG + b"never parsed"),
    "row": gzip.compress(b"x1\n" + b"1," * LONG + b"never parsed"),
    "literal": "x = [" + "1;" * LONG + "never parsed]",
    "JSON": "[" + "1," * LONG + "never parsed",
}


@pytest.mark.parametrize("content", TOO_LONG.values(), ids=TOO_LONG)
def test_a_vector_far_too_long_is_refused_unparsed(write, content):
    with pytest.raises(kofn.InputError, match=r"has (more than )?[\d,]+ entries, but the product needs 3"):
        Reader().vectors(write(content), needed=3)


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_a_wide_batch_that_fits_is_read(write, delimiter):
    x = np.random.default_rng(0).integers(10**5, 10**6, (3, 50_000))
    content = "Loads\n" + "".join(delimiter.join(map(str, row)) + "\n" for row in x.tolist())
    np.testing.assert_array_equal(Reader().vectors(write(content), needed=3), x)


def test_slices_of_a_long_column_join_up(write, monkeypatch):
    monkeypatch.setattr("kofn.formats.text.grid.SLICE", 7)
    assert kofn.read_vector(write("\n".join(map(str, range(5, 99))))).tolist() == list(range(5, 99))


def test_lack_of_memory_is_named(write, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("kofn.formats.reading.as_vectors", fail)
    with pytest.raises(kofn.TooLarge, match="not enough memory"):
        kofn.read_vector(write("1\n2\n"))


def test_a_vector_far_longer_than_its_banner_says_is_not_parsed(write):
    path = write("%%MatrixMarket matrix array real general\n3 1\n" + "1\n" * 20_000)
    with pytest.raises(kofn.InputError, match="the product needs 3"):
        Reader().vectors(path, needed=3)
