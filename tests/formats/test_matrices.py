"""One small file for each way in which a matrix can be misread."""

import gzip
import io
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from kofn.formats.options import Options
from kofn.formats.reading import Reader
from tests.formats.samples import boeing, hdf5, saved, tar


def market(body, kind="coordinate real general"):
    return f"%%MatrixMarket matrix {kind}\n{body}\n"


def cards(kind, formats, *lines, sizes="2 2 2"):
    return "\n".join(["title", "3 1 1 1", f"{kind} {sizes} 0", formats, *lines, ""])


def zipped(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


EYE = sp.csc_array(np.eye(2))
READ = {
    "D exponent": (market("1 1 1\n1 1 1.5D+02"), [[150]]),
    "decimal comma": (market("1 2 2\n1 1 2,75\n1 2 1,234"), [[2.75, 1.234]]),
    "fraction under integer": (market("1 1 1\n1 1 2.75", "coordinate integer general"), [[2.75]]),
    "beyond int64": (market(f"1 1 1\n1 1 {2**64}", "coordinate integer general"), [[2.0**64]]),
    "plus sign, late comment": (market("1 1 1\n% note\n1 1 +2"), [[2]]),
    "duplicates and zeros": (market("1 2 3\n1 1 1\n1 2 0\n1 1 2"), [[3, 0]]),
    "upper triangle": (market("2 2 1\n1 2 3", "coordinate real skew-symmetric"), [[0, 3], [-3, 0]]),
    "hermitian array": (market("2 2\n1 0\n2 3\n4 0", "array complex hermitian"), [[1, 2 - 3j], [2 + 3j, 4]]),
    "UTF-16": (market("1 1 1\n1 1 2").encode("utf-16"), [[2]]),
    "old Mac lines": (market("1 1 1\n1 1 2").replace("\n", "\r"), [[2]]),
    "legacy comment": (market("% Müller\n1 1 1\n1 1 2").encode("cp1252"), [[2]]),
    "a very long comment": (market("%" + "x" * 2**21 + "\n1 1 1\n1 1 2"), [[2]]),
    "touching fields": (
        cards("RUA", "(3I1) (2I1) (2D8.1)", "123", "12", "-1.5D+01-2.5D-01"),
        [[-15, 0], [0, -0.25]],
    ),
    "no exponent letter": (
        cards("RUA", "(3I2) (2I2) (2E9.1)", " 1 2 3", " 1 2", "  1.5-100  2.5E 01"),
        [[1.5e-100, 0], [0, 25]],
    ),
    "scale, implied point": (
        cards("RUA", "(3I2) (2I2) (1P,2F6.2)", " 1 2 3", " 1 2", "  25.0  1234"),
        [[2.5, 0], [0, 1.234]],
    ),
    "skew cards": (cards("IZA", "(3I2) (2I2) (2I2)", " 1 2 2", " 2", " 5", sizes="2 2 1"), [[0, -5], [5, 0]]),
    "scipy's own cards": (
        lambda: (scipy.io.hb_write(text := io.StringIO(), -EYE), text.getvalue())[1],
        -np.eye(2),
    ),
    "libsvm": ("1 qid:3 2: .5 # note\n-1\n1,2 1:2\n", [[0, 0.5], [0, 0], [2, 0]]),
    "libsvm from 0": ("1 0:1 1:2\n", [[1, 2]]),
    "edges": ("# Directed\n# FromNodeId\tToNodeId\n0\t2\n", [[0, 0, 1], [0, 0, 0], [0, 0, 0]]),
    "two numbers a line": ("1,0\n0,0\n", [[1, 0], [1, 0]]),
    "networkx": ("0 1 {'weight': 2.5}\n1 1 {'weight': 3}\n", [[0, 2.5], [0, 3]]),
    "a time is no weight": ("id,node_1,node_2,Type,timestamp\n7,0,1,Directed,99\n", [[0, 1], [0, 0]]),
    "long names": ("Column Number,Row Number,Value\n2,1,5\n", [[0, 5]]),
    "a title one word short": ("Some graph\n0 0 5\n1 1 6\n", [[5, 0], [0, 6]]),
    "pandas, unnamed": (",0,1,2\n0,0,0,4\n1,1,1,2\n", [[4, 0], [0, 2]]),
    "repeats that overflow": (
        market(f"1 1 2\n1 1 {2**62}\n1 1 {2**62}", "coordinate integer general"),
        [[2.0**63]],
    ),
    "weighted edges": ("1,0,2.5\n", [[0, 0], [2.5, 0]]),
    "named edges": ("Target,Source,Type,Weight\n0,1,Directed,3\n", [[0, 0], [3, 0]]),
    "columns in any order": ("Value;Column;Row;Note\n1,5;2;1;a b\n", [[0, 1.5]]),
    "pandas index": (",row,col,data\n0,0,1,5\n1,0,0,6\n", [[6, 5]]),
    "R's triplets": ('"i" "j" "x"\n"1" 1 2 5\n"2" 1 1 6\n', [[6, 5]]),
    "numpy's header": ("# col row value\n2.0e0 1.0e0 5e0\n", [[0, 5]]),
    "complex triplets": ("i\tj\tre\tim\n1\t1\t2\t3\n", [[2 + 3j]]),
    "title, details, units": ("Export\nRows,1\n\nrow,col,value\n(-),(-),(kN)\n1,2,3\n,,\n", [[0, 3]]),
    "dense 7.3": (hdf5(A=np.array([[1.0, 2, 3]])), [[1, 2, 3]]),
    "the one matrix": (saved(scipy.io.savemat, {"b": [1, 2], "K": EYE, "s": "text"}), np.eye(2)),
    "zip": (zipped("A.mtx", market("1 1 1\n1 1 2")), [[2]]),
}


@pytest.mark.parametrize(("content", "dense"), READ.values(), ids=READ)
def test_read(write, content, dense):
    A = kofn.read_matrix(write(content() if callable(content) else content))
    np.testing.assert_array_equal(A.toarray(), dense)
    assert A.nnz == np.count_nonzero(dense)


def npz(**changes):
    fields = {"format": "csr", "shape": [2, 2], "data": [1.0], "indices": [0], "indptr": [0, 1, 1]}
    return saved(np.savez, **fields | changes)


REFUSED = {
    "two points": (market("1 1 1\n1 1 1.2.3"), "line 3: '1.2.3' is not a number"),
    "cut exponent": (market("1 1 1\n1 1 1.5e"), "line 3: '1.5e' is not"),
    "fields that shift": (market("2 2 2\n1 1.5\n2 2 3 4"), "line 3: it has 2 fields"),
    "fractional index": (market("2 2 1\n1 1.5 2"), "line 3: the column index 1.5"),
    "not finite": (market("1 1 2\n1 1 1\n1 1 1e999"), "line 4: '1e999' is not finite"),
    "both triangles": (market("2 2 2\n2 1 3\n1 2 3", "coordinate real symmetric"), "line 4: .*in both"),
    "oblong symmetric": (market("2 3 0", "coordinate real symmetric"), "must be square"),
    "mixed marks": (market("1 2 2\n1 1 1.5\n1 2 2,5"), "line 4: .*different decimal marks"),
    "absurd shape": (market(f"{10**12} 5 1\n1 1 1"), "line 2: a shape of 1,000,000,000,000 × 5.*--max-bytes"),
    "absurd count": (market(f"5 5 {10**15}\n1 1 1"), "truncated: it has 1 of"),
    "absurd array": (market("100000 100000\n1", "array real general"), "truncated"),
    "rounded node": ("0 2.66988E+12\n", "may have been rounded"),
    "absurd npy": (
        saved(np.save, np.ones(2)).replace(b"(2,), }" + b" " * 12, b"(1000000000000,), }"),
        "promises",
    ),
    "absurd npz": (npz(shape=[2, 10**13]), "a shape of"),
    "npz index": (npz(indices=[7]), "damaged.*indices"),
    "mat text without dimensions": (
        saved(scipy.io.savemat, {"s": "text"}).replace(b"\5\0\0\0\x08\0\0\0\1", b"\5\0\0\0\x01\0\0\0\1"),
        "dimensions are malformed",
    ),
    "pandas's numbers": ("0,1,2\n0,0,1.5\n1,1,2.5\n", "line 1: .*pandas"),
    "decimal commas among commas": ("row,col,value\n1,1,2,5\n", "4 columns"),
    "late banner": ("% note\n" + market("1 1 1\n1 1 2"), "line 1: its banner"),
    "Octave": ("# name: A\n# type: sparse matrix\n1 1 1.5\n", "save -v7"),
    "JSON entries": ('{"row": [0], "col": [0], "data": [1.5]}', "sparse"),
    "pickle": (pickle.dumps(EYE), "pickle"),
    "elemental": (cards("RUE", "(3I2) (2I2) (2E9.1)"), "line 3: it is elemental"),
    "cut cards": (boeing(EYE)[:-9], "truncated|cut short"),
    "card pointers": (cards("PUA", "(3I2) (2I2)", " 1 3 2", " 1 2"), "line 5: its column pointers"),
    "feature twice": ("1 1:2\n1 2:1 2:3\n", "line 2: feature 2 is given twice"),
    "cut pair": ("1 1:2 3:\n", "line 1: '3:' is not index:value"),
    "two value columns": ("row,col,p,q\n1,1,2,3\n", r"2 value columns \(p, q\).*--variable"),
    "dense table": ("1,2,3,4\n", "--format"),
    "two matrices": (tar({"a.mtx": b"1", "b.mtx": b"2"}), "2 files"),
    "cut gzip": (gzip.compress(market("1 1 1\n1 1 2").encode())[:-5], "truncated"),
    "spreadsheet": (zipped("[Content_Types].xml", ""), "save it as CSV"),
    "web page": ("<!DOCTYPE html><html>404", "HTML"),
    "empty": ("", "it is empty"),
    "noise": (bytes(range(256)), "binary"),
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_refused(write, content, cause):
    with pytest.raises(kofn.InputError, match=rf"file\d+.*({cause})"):
        kofn.read_matrix(write(content))


def test_a_name_that_promises_a_format_is_held_to_it(write):
    with pytest.raises(kofn.InputError, match="banner"):
        kofn.read_matrix(write("2 2 1.5\n1 1 5\n", ".mtx"))
    assert kofn.read_matrix(write(market("1 1 1\n1 1 2"), ".mtx.gz")).sum() == 2


@pytest.mark.parametrize(
    ("content", "options", "dense", "guesses"),
    [
        ("i,j,x\n1,2,3\n", {}, [[0, 3]], ["heading", "from 1", "shape 1 × 2"]),
        ("i,j,x\n1,2,3\n", {"base": 0, "shape": (2, 4)}, [[0] * 4, [0, 0, 3, 0]], ["heading"]),
        ("1 2 3\n", {"format": "triplets", "base": 1}, [[0, 3]], ["columns", "shape"]),
        (
            "# Undirected, Edges: 5\n0 0 2 9\n",
            {"format": "edges", "base": 0},
            [[2]],
            ["left out", "columns", "shape", "promise 5"],
        ),
        ("1 2 3\n4 5 6\n", {"format": "table"}, [[1, 2, 3], [4, 5, 6]], []),
        (market("1 1 1\n0 0 2"), {"base": 0}, [[2]], []),
        (saved(np.savez, A=np.eye(2), B=2 * np.eye(2)), {"variable": "B"}, 2 * np.eye(2), []),
    ],
)
def test_options_settle_what_would_be_guessed(write, content, options, dense, guesses):
    reader = Reader(Options.of(options))
    np.testing.assert_array_equal(reader.matrix(write(content)).toarray(), dense)
    assert all(guess in note for guess, note in zip(guesses, reader.notes, strict=True))


def test_an_unknown_option_is_refused():
    with pytest.raises(kofn.InputError, match="unknown field `bsae`"):
        kofn.read_matrix("A.mtx", bsae=0)


@pytest.mark.parametrize(
    "wrap",
    [
        gzip.compress,
        lambda data: zipped("a.npy", data),
        lambda data: saved(scipy.io.savemat, {"A": np.frombuffer(data)}, do_compression=True),
    ],
)
def test_a_bomb_is_refused_in_little_memory(write, monkeypatch, wrap):
    monkeypatch.setattr("kofn.formats.source.ALWAYS_INFLATED", 1 << 20)
    path = write(wrap(bytes(1 << 26)))
    tracemalloc.start()
    with pytest.raises(kofn.TooLarge, match=r"inflates past.*--max-bytes"):
        kofn.read_matrix(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 25


def test_the_limit_can_be_raised(write, monkeypatch):
    monkeypatch.setattr("kofn.formats.source.ALWAYS_INFLATED", 1000)
    path = write(gzip.compress(saved(np.save, np.zeros((500, 500)))))
    with pytest.raises(kofn.TooLarge):
        kofn.read_matrix(path)
    assert kofn.read_matrix(path, max_bytes=10**7).shape == (500, 500)
