"""Texts that list entries: graphs, size lines, and what must not be taken for either."""

import gzip
import lzma

import numpy as np
import pytest

import kofn
from tests.formats.samples import tar

A = [[2.5, 0, 0, 1], [0, 3, 0, 0], [4, 0, 0, -1.5]]
PADDED = np.pad(A, ((0, 1), (0, 2)))
BODY = "1 1 2.5\n1 4 1\n2 2 3\n3 1 4\n3 4 -1.5\n"
FROM_0 = "0 0 2.5\n0 3 1\n1 1 3\n2 0 4\n2 3 -1.5\n"
TIMED = BODY.replace("\n", " 964982703\n")
PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
WEIGHTED = [[0, 7, 0], [7, 0, 9], [0, 9, 0]]
RING = [[0, 1, 0, 1], [1, 0, 1, 0]] * 2
COUNTS = [[2, 0, 1], [0, 3, 0], [1, 0, 4]]
COMPLEX = [[1.5 + 2j, 0], [0, 3 - 4j]]

READ = {
    "size line": ("3 4 5\n" + BODY, A),
    "size line, from 0, commas": ("# made today\n" + ("3 4 5\n" + FROM_0).replace(" ", ","), A),
    "size line, empty last rows": ("4 6 5\n" + BODY, PADDED),
    "size line, decimal commas": (("3 4 5\n" + BODY).replace(" ", ";").replace(".", ","), A),
    "size line, blanks and decimal commas": ("3 4 5\n" + BODY.replace(".", ","), A),
    "size line, as savetxt writes it": ("3.0e+00 4.0e+00 5.0e+00\n" + BODY, A),
    "size line above a header": ("4,6,5\nrow,col,value\n" + BODY.replace(" ", ","), PADDED),
    "named size line": ("rows cols nnz\n2 2 1\n1 2 5\n", [[0, 5], [0, 0]]),
    "size in a comment": ("% 4 6 5\n" + BODY, PADDED),
    "size line, many integers": (
        "21 21 20\n" + "".join(f"{i} {i} 1\n" for i in range(20)),
        np.diag([1] * 20 + [0]),
    ),
    "size line, pattern": ("2 3 2\n1 1\n2 2\n", [[1, 0, 0], [0, 1, 0]]),
    "shape alone": ("4 6\n" + BODY, PADDED),
    "shape alone, padded by a spreadsheet": ("4,6,\n" + BODY.replace(" ", ","), PADDED),
    "nodes and edges": ("3 2\n1 3 7\n2 3 9\n", [[0, 0, 7], [0, 0, 9], [0, 0, 0]]),
    "bag of words": ("4\n6\n5\n" + BODY, PADDED),
    "small edge list": ("0 1 2\n1 2 3\n2 0 4\n", [[0, 2, 0], [0, 0, 3], [4, 0, 0]]),
    "edge list, largest first": ("2 2 5\n0 1 1\n1 0 2\n", [[0, 1, 0], [2, 0, 0], [0, 0, 5]]),
    "two edges": ("2 1\n1 0\n", [[0, 0, 0], [1, 0, 0], [0, 1, 0]]),
    "ratings": ("userId,movieId,rating,timestamp\n" + TIMED.replace(" ", ","), A),
    "ratings first": ("time,rating,user,item,note\n99,5,1,2,good\n", [[0, 5]]),
    "ratings of 0": ("user,item,rating\n1,1,0\n1,2,5\n", [[0, 5]]),
    "Spark's names": ("_c0,_c1,_c2\n" + FROM_0.replace(" ", ","), A),
    "double colons": (TIMED.replace(" ", "::"), A),
    "imaginary by name": ("row,col,real_part,imag_part\n1,1,1.5,2\n2,2,3,-4\n", COMPLEX),
    "shape in a title": ("rows=4 cols=6\n" + BODY, PADDED),
    "shape in a comment": ("# shape: (4, 6)\n" + FROM_0, PADDED),
    "R's summary": (
        '2 x 3 sparse Matrix of class "dgCMatrix", with 2 entries\n  i j x\n1 2 1 5\n2 1 2 6\n',
        [[0, 6, 0], [5, 0, 0]],
    ),
    "Fortran's names": ("icol,irow,val\n2,1,5\n", [[0, 5]]),
    "one known name": ("val,feature,row\n5,2,1\n", [[0, 5]]),
    "a saved index": ("Unnamed: 0,user,item,rating\n0,1,2,5\n", [[0, 5]]),
    "networkx": ("1 1 {}\n0 1 {'color': 'red', 'weight': np.float64(1.5)}\n", [[0, 1.5], [0, 1]]),
    "networkx, unweighted": ("0 1 {}\n1 0 {'color': 'red'}\n", [[0, 1], [1, 0]]),
    "networkx, one column": ("0 1 np.int64(3)\n", [[0, 3], [0, 0]]),
    "libsvm, size line": ("4 6 9\n0,2 0:2.5 3:1\n1 1:3\n4 0:4 3:-1.5\n\n", PADDED),
    "libsvm, size line, from 1": ("3 4\n1 1:2.5 4:1\n1 2:3\n1 1:4 4:-1.5\n", A),
    "libsvm, size line, blank row": ("3 1 2\n0 0:1\n\n1 0:2\n\n", [[1], [0], [2]]),
    "libsvm, rows of one space": (" \n0 0:1\n \n1 0:2\n \n", [[0], [1], [0], [2], [0]]),
    "libsvm, stray blank": ("1 1:1\n\n1 1:2\n\n", [[1], [2]]),
    "libsvm, first row empty": ("1\n1 1:2\n", [[0], [2]]),
    "libsvm, said base": ("# Column indices are zero-based\n1 1:2\n", [[0, 2]]),
    "metis": ("% a path\n3 2\n2\n1 3\n% last\n2\n", PATH),
    "metis, like an edge list": ("4 4\n2 4\n1 3\n2 4\n1 3\n", RING),
    "metis, isolated nodes": ("4 1\n\n3\n2\n\n", np.pad([[0, 1], [1, 0]], 1)),
    "metis 1": ("3 2 1\n2 7\n1 7 3 9\n2 9\n", WEIGHTED),
    "metis 010": ("3 2 010\n5 2\n5 1 3\n5 2\n", PATH),
    "metis 100": ("3 2 100\n5 2\n5 1 3\n5 2\n", PATH),
    "metis 111, ncon": ("3 2 111 2\n4 5 6 2 7\n4 5 6 1 7 3 9\n4 5 6 2 9\n", WEIGHTED),
    "dimacs arcs": ("c at 1:2\np sp 3 2\nc arcs\na 1 2 7\na 2 1 9\n", [[0, 7, 0], [9, 0, 0], [0, 0, 0]]),
    "dimacs edges": ("p edge 3 2\nn 1 5\ne 1 2\ne 3 2\n", PATH),
    "dimacs, listed twice": ("p col 3 4\ne 1 2\ne 2 1\ne 2 3\ne 3 2\n", PATH),
    "konect bip": ("% bip unweighted\n% 2 2 3\n1 1\n2 2\n", [[1, 0, 0], [0, 1, 0]]),
    "konect sym": ("% sym posweighted\n1 2 7 99\n3 2 9 99\n", WEIGHTED),
    "konect, repeats and a loop": ("% sym positive\n1 2\n2 1\n2 2\n", [[0, 2], [2, 1]]),
    "konect asym": ("% asym unweighted\n1\t2\n", [[0, 1], [0, 0]]),
    "konect archive": (tar({"a/README.a": b"x", "a/out.a": b"% bip unweighted\n1 2\n"}), [[0, 1]]),
}


@pytest.mark.parametrize(("content", "dense"), READ.values(), ids=READ)
def test_read_plain_and_compressed(write, content, dense):
    content = content.encode() if isinstance(content, str) else content
    for path in write(content), write(gzip.compress(content), ".txt.gz"):
        np.testing.assert_array_equal(kofn.read_matrix(path).toarray(), dense)


@pytest.mark.parametrize(
    ("content", "suffix", "dense"),
    [
        ("2 2 1\n1 1 5\n", ".mtx", [[5, 0], [0, 0]]),
        ("3 3\n2 3\n1 3\n1 2\n", ".graph", 1 - np.eye(3)),
        ("1 0\n0 1\n1 1\n", ".graph", [[0, 1], [1, 1]]),
    ],
)
def test_a_name_settles_a_doubt(write, content, suffix, dense):
    np.testing.assert_array_equal(kofn.read_matrix(write(content, suffix)).toarray(), dense)


TABLE, TRIPLETS = {"format": "table"}, {"format": "triplets"}
DOUBTS = {
    "size or entry": (
        "2 2 2\n1 1 5\n1 2 6\n",
        {},
        "--format. to mtx.*--skip. to 0",
        [({"format": "mtx"}, [[5, 6], [0, 0]]), ({"skip": 0}, [[0, 0, 0], [0, 5, 6], [0, 0, 2]])],
    ),
    "size or edge": ("3 2\n1 2\n2 3\n", {}, "to mtx", [({"format": "mtx"}, np.eye(3, k=1))]),
    "columns or edges": (
        "3 2\n1 1 5\n2 2 6\n",
        {},
        "--shape. to 3x2 or 3x3",
        [({"shape": (3, 2)}, [[5, 0], [0, 6], [0, 0]]), ({"shape": (3, 3)}, np.diag([5, 6, 0]))],
    ),
    "named rows": (",a,b\ng1,2,0\ng2,0,3\n", {}, "to table", [(TABLE, [[2, 0], [0, 3]])]),
    "named rows and corner": ("gene,a,b\ng1,2,1\ng2,4,3\n", {}, "to table", [(TABLE, [[2, 1], [4, 3]])]),
    "R's names": ('"a" "b"\n"g1" 2 1\n"g2" 4 3\n', {}, "to table", [(TABLE, [[2, 1], [4, 3]])]),
    "numbered columns": (
        "s1,s2,s3\n2,1,5\n1,2,7\n",
        {},
        "to table.*to triplets",
        [(TABLE, [[2, 1, 5], [1, 2, 7]]), (TRIPLETS, [[0, 7], [5, 0]])],
    ),
    "pandas's counts": (",0,1,2\n0,2,0,1\n1,0,3,0\n2,1,0,4\n", {}, "to table", [(TABLE, COUNTS)]),
    "pandas's entries": (
        "0,1,2\n0,1,1.5\n",
        {},
        "--skip. to 1 .*to triplets",
        [(TRIPLETS | {"skip": 1}, [[0, 1.5]])],
    ),
    "bare counts": ("2 0 1\n0 3 0\n1 0 4\n", {}, "to table", [(TABLE, COUNTS)]),
    "one to nine": ("1 2 3\n4 5 6\n7 8 9\n", {}, "to table", [(TABLE, np.arange(1, 10).reshape(3, 3))]),
    "size under a skipped title": (
        "2024\n2 2 2\n1 1 5\n1 2 6\n",
        {"skip": 1},
        "to mtx",
        [({"format": "mtx"}, [[5, 6], [0, 0]])],
    ),
    "tall counts": ("2 0 1\n0 3 0\n1 0 4\n" * 3, {}, "to table", [(TABLE, COUNTS * 3)]),
    "fractions": ("1.5 2\n3 4\n", {}, "'1.5' is not an index.*to table", [(TABLE, [[1.5, 2], [3, 4]])]),
    "dense under its size": (
        "2 3\n2 1 1\n1 2 3\n",
        {},
        "to table and .*--skip. to 1",
        [(TABLE | {"skip": 1}, [[2, 1, 1], [1, 2, 3]])],
    ),
    "two columns under their size": (
        "2 2\n5 6\n7 8\n",
        TABLE,
        "--skip. to 1",
        [({"skip": 1}, [[5, 6], [7, 8]])],
    ),
    "times": (TIMED, {}, r"\(--format\) to triplets", [(TRIPLETS, A)]),
    "imaginary": (
        "1 1 1.5 2\n2 2 3 -4\n",
        TRIPLETS,
        "--variable. to 3,4 .* to 3 ",
        [({"variable": "3,4"}, COMPLEX), ({"variable": "3"}, np.real(COMPLEX))],
    ),
    "imaginary by a likeness of names": (
        "i,j,vr,vi\n1,1,1.5,2\n2,2,3,-4\n",
        {},
        "--variable. to 3,4 .* to vr ",
        [({"variable": "3,4"}, COMPLEX), ({"variable": "vr"}, np.real(COMPLEX))],
    ),
    "imaginary first": ("m,n,imag,real\n1,1,2,1.5\n2,2,-4,3\n", {}, "to triplets", [(TRIPLETS, COMPLEX)]),
    "numbered rows": (
        "id,a,b,c\n1,1,2,5\n2,2,1,6\n3,2,2,7\n",
        {},
        "to table.*to triplets",
        [(TABLE, [[1, 2, 5], [2, 1, 6], [2, 2, 7]]), (TRIPLETS, [[0, 5], [6, 7]])],
    ),
    "symmetric": ("2 1 1\n1 3 1\n1 1 4\n", {}, "to table", [(TABLE, 1 + np.diag([1, 2, 3]))]),
    "one to six": ("1 2 3\n4 5 6\n", {}, "to table", [(TABLE, [[1, 2, 3], [4, 5, 6]])]),
    "pandas's square": (",0,1\n0,1,2\n1,2,1\n", {}, "to table", [(TABLE, [[1, 2], [2, 1]])]),
    "imaginary edges": (
        "0 0 1.5 2\n1 1 3 -4\n",
        {"format": "edges"},
        "3,4",
        [({"variable": "3,4"}, COMPLEX)],
    ),
    "label or count": (
        "2\n1 1:5\n0 1:6\n",
        {},
        "--skip. to 1 .* to 0",
        [({"skip": 1}, [[5], [6]]), ({"skip": 0}, [[0], [5], [6]])],
    ),
    "triangle": ("3 3\n2 3\n1 3\n1 2\n", {}, "to metis", [({"format": "metis"}, 1 - np.eye(3))]),
}


@pytest.mark.parametrize(("content", "given", "advice", "ways"), DOUBTS.values(), ids=DOUBTS)
def test_each_option_that_a_refusal_names_gives_the_matrix_meant(write, content, given, advice, ways):
    with pytest.raises(kofn.InputError, match=advice):
        kofn.read_matrix(write(content), **given)
    for options, dense in ways:
        np.testing.assert_array_equal(kofn.read_matrix(write(content), **given | options).toarray(), dense)


RDS = b"X\n\0\0\0\3\0\4\3\1\0\3\5\0"
REFUSED = {
    "cut under a size line": ("3 4 6\n" + BODY, "", "line 1: .*truncated"),
    "cut without a banner": ("3 4 3\n1 1 1\n", ".mtx", "line 1: .*truncated"),
    "cut bag of words": ("3\n4\n6\n" + BODY, "", "truncated"),
    "cut libsvm": ("3 4 5\n1 1:2\n", "", "1 rows, but line 1 promises 3"),
    "blank among many labels": ("1,2 1:1\n\n1 1:2\n", "", "line 2: .*put a label"),
    "blanks that may be a row": ("1 1:1\n\t\n1 1:2\n", "", "line 2: .*put a label"),
    "first value missing": ("a,b,c,time\n1,1,,99\n1,2,5,99\n", "", "line 2: a cell is empty"),
    "units under a header": ("col,row,value\n-,-,-\n1,2,3\n", "", "line 2: .*remove the line"),
    "feature without a value": ("1 1:2 4\n", "", "write 4:1"),
    "cut metis": ("3 2\n2\n1 3\n", ".graph", "3 neighbours.*truncated"),
    "one-way metis": ("3 2\n2\n1 3\n1\n", ".graph", "one end only"),
    "cut dimacs": ("p sp 3 2\na 1 2 7\n", "", "1 edges, but line 1 promises 2"),
    "dimacs node": ("c\np sp 2 1\na 1 3 7\n", "", "line 3: the column index 3"),
    "a formula": ("p cnf 2 1\n1 -2 0\n", "", "DIMACS cnf"),
    "another attribute": ("0 1 {'cost': 2}\n", "", "data=..cost"),
    "Abaqus": ("1,1, 1,1,  2.0e+00\n1,2, 1,1, -1.0e+00\n", "", "Abaqus.*FORMAT=COORDINATE"),
    "Pajek": ("*Vertices 3\n*Edges\n1 2 1\n", ".net", "Pajek.*networkx"),
    "rds": (gzip.compress(RDS), ".rds", "R's own.*writeMM"),
    "RData": (lzma.compress(b"RDX3\n" + RDS), "", "R's own.*writeMM"),
    "PETSc's script": ("% Size = 1 1\nzzz = zeros(1,3);\nzzz = [\n1 1 2.0\n];\n", ".m", "PETSc.*binary"),
}


@pytest.mark.parametrize(("content", "suffix", "cause"), REFUSED.values(), ids=REFUSED)
def test_refused(write, content, suffix, cause):
    with pytest.raises(kofn.InputError, match=cause):
        kofn.read_matrix(write(content, suffix))


def test_another_column_of_values_gets_no_imaginary_parts(write):
    path = write("row,col,re,im,abs\n1,1,3,4,5\n")
    assert kofn.read_matrix(path, variable="abs").toarray().tolist() == [[5]]


def test_the_export_that_is_advised_for_abaqus_reads(write):
    path = write("1 1  2.0e+00\n1 2 -1.0e+00\n2 1 -1.0e+00\n", ".mtx")
    assert kofn.read_matrix(path, format="triplets").toarray().tolist() == [[2, -1], [-1, 0]]
