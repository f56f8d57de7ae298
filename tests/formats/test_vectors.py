"""Vectors as programs and people write them."""

import numpy as np
import pytest
import scipy.io

import kofn
from tests.formats.samples import saved, tar

X = [1.5, -2.25, 1234.5]
SAME = {
    "column": "1.5\n-2.25\n1234.5",
    "row": "1.5 -2.25 1234.5\n",
    "row with commas": "1.5, -2.25, 1234.5,\n",
    "header": "load\n1.5\n-2.25\n1234.5\n",
    "title": "Load case 3, in kN\n\nload\n1.5\n-2.25\n1234.5\n",
    "details": "Exported,2026-01-05\nRows,3\n\nnode,load\n1,1.5\n2,-2.25\n3,1234.5\n",
    "pandas": ",0\n0,1.5\n1,-2.25\n2,1234.5\n",
    "pandas, sorted": ",load\n7,1.5\n0,-2.25\n3,1234.5\n",
    "index last, as floats": "load,node\n1.5,1.0\n-2.25,2.0\n1234.5,3.0\n",
    "a column of notes": "load,status\n1.5,checked\n-2.25,ok\n1234.5,ok\n",
    "title, empty row": 'Loads\n""\nload\n1.5\n-2.25\n1234.5\n',
    "a title one word short": "Load vector\n1.5 -2.25 1234.5\n",
    "a named index over pandas's 0": "node,0\na,1.5\nb,-2.25\nc,1234.5\n",
    "dates": "date,x\n2020-01-01,1.5\n2020-01-02,-2.25\n2020-01-03,1234.5\n",
    "trailing comments": "1.5 # left\n-2.25\n1234.5 # right\n",
    "R print, wrapped": "[1] 1.50 -2.25\n[3] 1234.50\n",
    "Octave": "# name: x\n# type: matrix\n# rows: 3\n# columns: 1\n 1.5\n -2.25\n 1234.5\n",
    "SuiteSparse": tar(
        {"k/k.mtx": saved(scipy.io.mmwrite, np.eye(3)), "k/k_b.mtx": saved(scipy.io.mmwrite, np.c_[X])}
    ),
    "R csv": '"","x"\n"1",1.5\n"2",-2.25\n"3",1234.5\n',
    "R table": '"x"\n"1" 1.5\n"2" -2.25\n"3" 1234.5\n',
    "R csv2": '"";"x"\n"1";1,5\n"2";-2,25\n"3";1234,5\n',
    "R print": "[1] 1.50 -2.25 1234.50\n",
    "labels": "left,1.5\nmid span,-2.25\nright,1234.5\n",
    "labelled row": "a,b,c\n1.5,-2.25,1234.5\n",
    "MATLAB ascii": "   1.5000000e+00\t\n  -2.2500000e+00\t\n   1.2345000e+03\t\n",
    "MATLAB literal": "x = [1.5; -2.25; 1234.5];\n",
    "numpy print": "[ 1.5  -2.25 1234.5 ]\n",
    "Fortran": "1.5D0\n-2.25d0\n1.2345D+03\n",
    "quotes": '"1.5"\n"-2.25"\n"1,234.5"\n',
    "semicolons": "1,5;-2,25;1.234,5\n",
    "Excel's sep": "sep=;\nload;\n1,5;\n-2,25;\n1\xa0234,5;\n;\n",
    "decimal commas, one ragged": "15e-1\n-2,25\n1.234,5\n",
    "blank lines, comments": "# x\n\n1.5\n  \n-2.25\n% more\n1234.5\n\n",
    "fence": "```\n1.5\n-2.25\n1234.5\n```\n",
    "typography": "１．５\n−2.25\n1234.5\n",
    "line ends": "1.5\r-2.25\r\n1234.5\n",
    "mark": "1.5\n-2.25\n1234.5\n".encode("utf-8-sig"),
    "UTF-16": "Last\t\r\n1.5\t\r\n-2.25\t\r\n1234.5\t\r\n".encode("utf-16"),
    "UTF-16, no mark": "1.5\n-2.25\n1234.5\n".encode("utf-16-be"),
    "code page": "Größe in µm\n1.5\n-2.25\n1234.5\n".encode("cp1252"),
    "JSON": "[1.5, -2.25, 1234.5]",
    "JSON object": '{"unit": "kN", "x": [[1.5], [-2.25], [1234.5]]}',
    "JSON series": '{"0": 1.5, "1": -2.25, "2": 1234.5}',
    "JSON records": '[{"x": 1.5}, {"x": -2.25}, {"x": 1234.5}]',
    "Matrix Market": saved(scipy.io.mmwrite, np.c_[X]),
    "mat": saved(scipy.io.savemat, {"A": np.eye(3), "n": 3, "b": X}),
    "npy row": saved(np.save, [X]),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_each_gives_the_clean_values(write, content):
    assert kofn.read_vector(write(content)).tolist() == X


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("7", [7]),
        ("[1., 2., 3.]", [1, 2, 3]),
        (" " * 40_000 + "1\n2\n", [1, 2]),
        ("<!-- a -->\n" * 40 + "x\n1\n", [1]),
        ("0\n1.5\n", [0, 1.5]),
        ("1,2,3\n", [1, 2, 3]),
        ("a,b\n5,2\n3,4\n", [[5, 2], [3, 4]]),
        ("1.0 2.5\n2.0 3.5\n", [[1, 2.5], [2, 3.5]]),
        (",0,1\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]]),
        ("1,5 2,5\n3 4\n", [[1.5, 2.5], [3, 4]]),
        ("1,234;2\n", [1.234, 2]),
        (" (1e0+2e0j)\n3-4i\n5\n-2j\n", [1 + 2j, 3 - 4j, 5, -2j]),
        ("x =\n\n   1.5000 + 2.0000i\n  -3.0000 - 4e-01i\n", [1.5 + 2j, -3 - 0.4j]),
        ("1 + 2i   3 - 4i   5 -6i\n", [1 + 2j, 3 - 4j, 5, -6j]),
    ],
)
def test_other_values(write, content, values):
    assert kofn.read_vector(write(content)).tolist() == values


@pytest.mark.parametrize(
    ("content", "cause", "options", "values"),
    [
        ("a,b\n5,\n3,4\n", "line 2: a cell is empty.*--vector-empty", {"empty": 0}, [[5, 0], [3, 4]]),
        ('[{"a": 1, "b": 2}, {"a": 3, "b": 4}]', "a, b.*--vector-variable", {"variable": "b"}, [2, 4]),
        ('[{"id": 1, "x": "2"}, {"x": "4", "id": 3}]', "id, x", {"variable": "id"}, [1, 3]),
        ('1\n""\n3\n', "line 2: a cell is empty", {"empty": 2}, [1, 2, 3]),
        (
            "7,5\n2,25\n",
            "line 1: '7,5' may be one number or two.*--vector-decimal",
            {"decimal": ","},
            [7.5, 2.25],
        ),
        ("7,5\n2,25\n", "one number or two", {"decimal": "."}, [[7, 5], [2, 25]]),
        ('"1,234"\n5\n', "line 1: the mark in '1,234'", {"decimal": "."}, [1234, 5]),
        ("1.234;2,5\n", "line 1: the mark in '1.234'", {"decimal": ","}, [1234, 2.5]),
        ("0,1.5\n1,2.5\n", "index or a vector.*--vector-index-column", {"index_column": True}, [1.5, 2.5]),
        ("1 5\n2 6\n", "index or a vector", {"index_column": False}, [[1, 5], [2, 6]]),
        ("0,1,2\n1.5,2.5,3.5\n", "line 1: .*pandas.*--vector-skip", {"skip": 1}, [1.5, 2.5, 3.5]),
        ("0;1\n1,5;2,5\n", "pandas", {"skip": 1}, [1.5, 2.5]),
        ("a,b\n1.5,\n,\n3,4\n,\n", "a cell is empty", {"empty": 0}, [[1.5, 0], [0, 0], [3, 4]]),
        ("a,b\n5,x\n2,3\n", "'x' is not", {"variable": "a"}, [5, 2]),
        ("n/a\n1\n2\n", "line 1: 'n/a' is not a number.*--vector-skip", {"skip": 1}, [1, 2]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(write, content, cause, options, values):
    with pytest.raises(kofn.InputError, match=cause):
        kofn.read_vector(write(content))
    assert kofn.read_vector(write(content), **options).tolist() == values


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize(
    "cell",
    [
        "NaN",
        "-inf",
        "NA",
        "#DIV/0!",
        "#N/A",
        "(2.25)",
        "2.25-",
        "5%",
        "$5",
        "1_000",
        "approx 1.5",
        "1.2.3",
        "10²",
        "#NV",
        "#¡DIV/0!",
        "<NA>",
        "Err:502",
    ],
)
def test_a_spoiled_value_is_never_dropped_or_bent(write, cell, place):
    lines = ["1.5", "2.5"]
    lines.insert(place, cell)
    with pytest.raises(kofn.InputError, match=f"line {place + 1}"):
        kofn.read_vector(write("\n".join(lines)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1 2 3\n4 5\n", "line 2: it has 2 fields, but line 1 has 3"),
        ("a,1.5\nb,oops\nc,2\n", "line 2: 'oops'"),
        ("n/a,1.5,2\n", "line 1: 'n/a'"),
        ("load\nabout 7\n1\n", "line 2: 'about 7'"),
        ("x =\n\n 1.0e+03 *\n\n 1.2\n 2.5\n", "line 3: '1.0e"),
        ("a,b\nNA,NA\n1,2\n", "line 2: 'NA NA'"),
        ("a,b\n,0\n1,2\n", "line 2: a cell is empty"),
        ("# name: x\n# type: scalar\n1\n\n# name: y\n# type: scalar\n2\n", "Octave"),
        ("load\n", "no numbers"),
        ("[1, null]", "'null' at position 1"),
        ("[1, true]", "'true' at position 1"),
        ("[1, NaN]", "nan at"),
        ("[[1, 2], [3]]", "equally long"),
        ("[1, 2", "line 1: it is truncated"),
        ('{"x": [1], "y": [2]}', "--vector-variable"),
    ],
)
def test_refused(write, content, cause):
    with pytest.raises(kofn.InputError, match=cause):
        kofn.read_vector(write(content))


def test_a_libsvm_files_labels(tmp_path):
    path = tmp_path / "train.svm"
    path.write_text("# a comment\n+1 1:5 3:2\n-1\n\n2.5 qid:3 2:1 # last\n")
    assert kofn.read_vector(path, variable="labels").tolist() == [1, -1, 2.5]
    assert kofn.read_matrix(path, variable="features").shape == (3, 3)
    with pytest.raises(kofn.InputError, match="it has features, labels"):
        kofn.read_vector(path, variable="label")
    path.write_text("1 1:5\n1,2 2:1\n")
    with pytest.raises(kofn.InputError, match="line 2: this row has several labels"):
        kofn.read_vector(path, variable="labels")
