"""Files that name their rows and columns, or say that their edges are undirected."""

import csv
import io
import json
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from kofn.errors import notes_and_warnings
from kofn.formats.binary import parquet
from kofn.formats.ids import numbering
from kofn.formats.options import Options
from kofn.formats.reading import Reader
from kofn.formats.source import Source
from tests.formats.samples import saved
from tests.formats.test_parquet import table, text
from tests.support import DATA, invoke_json

LABELLED = DATA / "labelled"
TABLE, TRIPLETS, LABELS = {"format": "table"}, {"format": "triplets"}, {"ids": "labels"}
NONE = (None, None)
PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
CHAIN, ABC = [[0, 1, 0], [0, 0, 1], [0, 0, 0]], (list("abc"),) * 2
BIG = ["999999999999", "9007199254740992", "9007199254740993"]  # Doubles cannot tell the last two apart.


def read(path, is_vector=False, **options):
    """The values, the labels and the warnings."""
    reader = Reader(Options.of(options), Options.of(options))
    values = reader.vectors(path) if is_vector else reader.matrix(path)
    labels = (reader.vector_labels, None) if is_vector else reader.labels
    return values, labels, " ".join(notes_and_warnings(reader.notes)[1])


def public_cases():
    if not LABELLED.is_dir():
        return [pytest.param(None, marks=pytest.mark.skip(reason="the cases are not beside the clone"))]
    with (LABELLED / "expected.tsv").open() as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        rows = [row for row in rows if row["through"] != "encode"]
    return [pytest.param(row, id=f"{row['file']} {row['options']}".strip()) for row in rows]


ADVISED = {
    "dense_row_ids_two_columns.csv": TABLE,
    "triplets_header_012.csv": TRIPLETS | {"skip": 1},
    "papers.cites": LABELS,
    "user_items.txt": {"format": "adjlist"},
    "series_shuffled.csv": {"ids": "indices"},
    "spark_vectors.parquet": None,
}


@pytest.mark.parametrize("row", public_cases())
def test_each_public_case_is_read_or_names_options_that_work(row):
    path, is_vector = LABELLED / row["file"], row["through"] == "read_vector"
    options = {k: int(v) if v.isdigit() else v for k, v in (o.split("=") for o in row["options"].split())}
    if row["file"] in ADVISED:
        try:
            said, outcome = read(path, is_vector, **options)[2], "read or warn"
        except kofn.InputError as error:
            said, outcome = str(error), "read or refuse"
        assert outcome == row["outcome"]
        if (advised := ADVISED[row["file"]]) is None:
            assert "libsvm" in said
            return
        assert all(f"option {name}" in said and str(value) in said for name, value in advised.items())
        options |= advised
    values, labels, warned = read(path, is_vector, **options)
    assert (values if is_vector else values.toarray()).tolist() == json.loads(row["dense"])
    expected = [
        list(map(str, json.loads(row[k]))) if row[k] else None for k in ("row_labels", "column_labels")
    ]
    assert (list(labels), warned) == (expected, "")


def frame(index=None, **columns):
    return table({k: text(v) if isinstance(v[0], str) else np.array(v) for k, v in columns.items()}, index)


PLAYS = [[0, 2], [5, 3]], (["u1", "u2"], ["a", "b"])
GENES = [[1, 2], [3, 4]], (["70", "12"], ["a", "b"])
READ = {
    "words": ("b c\na b\n", {}, CHAIN, ABC),
    "words under a header": ("target;source\nc;b\nb;a\n", {}, CHAIN, ABC),
    "words, comments and quotes": ('# x\n"b", "c"\n\n% y\na,b\n,\n', {}, CHAIN, ABC),
    "words with blanks": (
        "Route 1,Route 2\nRoute 2,Route 3\n",
        {},
        CHAIN,
        (["Route 1", "Route 2", "Route 3"],) * 2,
    ),
    "a number among words": (
        "b c\n7 b\nc b\nb b\n",
        {},
        [[0, 1, 0], [0, 1, 1], [0, 1, 0]],
        (list("7bc"),) * 2,
    ),
    "networkx's words": ("a b {'weight': 1}\nb c {}\n", {}, CHAIN, ABC),
    "addresses": ("1.0.0.1 1.0.0.2\n", {"format": "edges"}, [[0, 1], [0, 0]], (["1.0.0.1", "1.0.0.2"],) * 2),
    "long numbers": ("{1} {2}\n{0} {1}\n".format(*BIG), {}, CHAIN, (BIG, BIG)),
    "asked for": ("10 0100\n9 10.0\n", LABELS, CHAIN, (["9", "10", "0100"],) * 2),
    "users and items": ("user,item,plays\nu2,b,3\nu1,b,2\nu2,a,5\n", {}, *PLAYS),
    "users and items alone": (
        "user,item\nann,pie\nbob,tea\n",
        {},
        [[1, 0], [0, 1]],
        (["ann", "bob"], ["pie", "tea"]),
    ),
    "decimal commas": ("u2 b 3,0\nu1 b 2,0\nu2 a 5,0\n", TRIPLETS, *PLAYS),
    "one axis of words": ("user,item,n\nu2,2,3\nu1,2,2\nu2,1,5\n", {}, PLAYS[0], (["u1", "u2"], None)),
    "Parquet's words": (frame(user=["u2", "u1", "u2"], item=list("bba"), plays=[3, 2, 5]), {}, *PLAYS),
    "Parquet's long numbers": (
        frame(src=[*map(int, BIG[:2])], dst=[*map(int, BIG[1:])]),
        {},
        CHAIN,
        (BIG, BIG),
    ),
    "row ids": ("PatientID,a,b\n70,1,2\n12,3,4\n", TABLE, *GENES),
    "row ids last": ("a,b,id\n1,2,70\n3,4,12\n", TABLE, *GENES),
    "Parquet's row ids": (frame(id=[70, 12], a=[1, 3], b=[2, 4]), TABLE, *GENES),
    "Parquet's index": (frame(["k"], a=[1, 3], b=[2, 4], k=[70, 12]), TABLE, *GENES),
    "a mere numbering": (",0,1\n0,1,2\n1,3,4\n", TABLE, GENES[0], NONE),
    "empty rows": (",\n1,2\n,\n", TABLE | {"empty": 0}, [[0, 0], [1, 2], [0, 0]], NONE),
    "times": ("user,item,created_at\n0,1,1600000000\n", {}, [[0, 1]], NONE),
    "times of edges": ("src,dst,ts,edge_id\n0,1,1600000000000,7\n1,2,1600000000001,8\n", {}, CHAIN, NONE),
    "durations": ("user,item,time\n0,1,35\n", {}, [[0, 35]], NONE),
    "running id": ("event_id,user,item,rating\n71,0,1,4\n50,0,0,2\n", {}, [[2, 4]], NONE),
    "running id last": ("user,item,id\n0,1,1\n0,0,2\n", {}, [[1, 1]], NONE),
    "Parquet's running id": (frame(id=[1, 2], user=[0, 0], item=[1, 0], rating=[4, 2]), {}, [[2, 4]], NONE),
    "a chosen column": ("a,n,b\n0,7,1\n", {"variable": "n"}, [[0, 7]], NONE),
    "mirrored": ("0 1\n2 1\n1 0\n2 2\n", {"symmetric": True}, np.add(PATH, np.diag([0, 0, 1])), NONE),
    "mirrored triplets": ("row,col,value\n1,2,1\n2,3,1\n", {"symmetric": True}, PATH, NONE),
    "mirrored words": ("user,item\na,b\nb,c\n", {"symmetric": True}, PATH, ABC),
    "mirrored Matrix Market": (saved(scipy.io.mmwrite, sp.coo_array(CHAIN)), {"symmetric": True}, PATH, NONE),
    "Gephi, mixed": (
        "Source,Target,Type,Id,Label\na,b,Undirected,0,\nb,c,Directed,1,\n",
        {},
        [*PATH[:2], [0] * 3],
        ABC,
    ),
    "Gephi in Parquet": (frame(Source=[0, 1], Target=[1, 2], Type=["Undirected"] * 2), {}, PATH, NONE),
    "SNAP, both ways": ("# Undirected graph: x\n0 1\n1 0\n1 2\n2 1\n", {}, PATH, NONE),
    "adjacency": ("b c\na b\nc\n", {"format": "adjlist"}, CHAIN, ABC),
    "adjacency, lone node": ("0 1\n2\n", {"format": "adjlist"}, [[0, 1, 0], [0] * 3, [0] * 3], NONE),
}


@pytest.mark.parametrize(("content", "options", "dense", "labels"), READ.values(), ids=READ)
def test_read_without_a_warning(write, content, options, dense, labels):
    A, found, warned = read(write(content), **options)
    np.testing.assert_array_equal(A.toarray(), dense)
    assert (found, warned) == (labels, "")


NETWORKX = "#a.py\n# GMT Mon\n# \n0 1\n1 2\n2\n"
DOUBTS = {
    "sparse ids": ("10 500\n500 900\n", "--ids. to labels", LABELS, CHAIN),
    "meant to be sparse": ("0 30\n", "or to indices", {"ids": "indices"}, np.eye(31, k=30)),
    "SNAP": ("# Undirected graph\n0 1\n1 2\n", "added the reverse.*--symmetric", {"symmetric": False}, CHAIN),
    "networkx": (NETWORKX, "added the reverse.*--symmetric", {"symmetric": False}, CHAIN),
    "bare times": ("0 1 1600000000\n1 2 1600000009\n", "--variable. to none", {"variable": "none"}, CHAIN),
    "a header of words": ("boss staff\na b\nb c\n", "--skip. to 1", {"skip": 1}, CHAIN),
    "a typo": ("0 1\n1 2\n2 O\n", "line 3: 'O'.*--ids. to labels", LABELS, np.eye(4, k=1)),
    "two weights": (
        "# Undirected\n0 1 5\n1 0 6\n",
        "symmetric=False",
        {"symmetric": False},
        [[0, 5], [6, 0]],
    ),
    "dense": ("id,a,b\n7,1,2\n3,3,4\n", "to table", TABLE, GENES[0]),
    "numbered pairs": (
        "id,a,b\n1,0,1\n2,0,0\n",
        "--index-column. to yes",
        TRIPLETS | {"index_column": True},
        [[1, 1]],
    ),
    "items": ("0 2\n1 0 1 2\n", "to adjlist", {"format": "adjlist", "shape": (2, 3)}, [[0, 0, 1], [1, 1, 1]]),
    "ids in two cases": (
        "source,target\nAnn,ann\n",
        "'Ann' and 'ann'.*--ids. to labels",
        LABELS,
        [[0, 1], [0, 0]],
    ),
    "accents in two forms": ("source,target\ne\u0301,\xe9\n", "different ids", LABELS, [[0, 1], [0, 0]]),
    "a mistyped direction": (
        "Source,Target,Type\n0,1,Undirected\n1,2,Undirected.\n",
        "'undirected.'.*--symmetric",
        {"symmetric": True},
        PATH,
    ),
    "a first value left out": (
        "user,item,n\nu1,a,\nu1,b,2\nu2,a,5\nu2,b,3\n",
        "line 2.*--empty",
        {"empty": 0},
        PLAYS[0],
    ),
    "size above words": ("3 2\na b\nb c\n", "--skip. to 1", {"skip": 1}, CHAIN),
}


@pytest.mark.parametrize(("content", "advice", "options", "dense"), DOUBTS.values(), ids=DOUBTS)
def test_the_option_that_a_warning_or_a_refusal_names_settles_it(write, content, advice, options, dense):
    with warnings.catch_warnings(action="error"):
        with pytest.raises((kofn.InputError, kofn.KofnWarning), match=advice):
            kofn.read_matrix(write(content))
        np.testing.assert_array_equal(kofn.read_matrix(write(content), **options).toarray(), dense)


@pytest.mark.parametrize("content", [NETWORKX, "# Undirected graph\n0 1\n2 1\n"])
def test_a_graph_that_shows_itself_undirected_is_mirrored(write, content):
    assert read(write(content))[0].toarray().tolist() == PATH


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("source,target\na,b\nsource,target\nb,c\n", "header occurs again"),
        ("source,target,weight\na,b,1\nb,,2\n", "line 3: an id is empty"),
        ("a b 1\nb c x\na c 2\n", "line 2: 'x' is not a number"),
    ],
)
def test_refused(write, content, cause):
    with pytest.raises(kofn.InputError, match=cause):
        kofn.read_matrix(write(content))


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        ("ann,n/a", "'n/a' is not a number"),
        ("ann,\nanna,#DIV/0!", "a cell is empty"),
        ('"ann\nmarie",1', "a quoted cell goes on"),
    ],
)
def test_a_spoiled_first_entry_is_not_taken_for_a_heading(write, first, cause):
    with pytest.raises(kofn.InputError, match=f"line 2: {cause}"):
        kofn.read_vector(write(f"id,value\n{first}\nbob,2\ncy,3\n"))


def test_a_row_of_totals_is_doubted(write):
    with pytest.warns(kofn.KofnWarning, match="last row, 'Total'"):
        assert kofn.read_vector(write("id,value\nbob,2\ncy,3\nTotal,5\n")).tolist() == [2, 3, 5]


def test_many_named_edges_agree_with_brute_force(write):
    pairs = np.random.default_rng(0).integers(0, 300, (120_000, 2))  # Over one slice of text.
    lines = [f"n{u:03},n{v:03}" for u, v in pairs.tolist()]
    lines.insert(-5, "# a late comment")
    expected = np.zeros((300, 300))
    np.add.at(expected, tuple(pairs.T), 1)
    np.testing.assert_array_equal(kofn.read_matrix(write("\n".join(lines))).toarray(), expected)


def test_streamed_parquet_keeps_its_labels():
    content = READ["Parquet's words"][0]
    (chunk,) = parquet.chunks(Source("A", Options(), is_shard=True), io.BytesIO(content), 2)
    assert (chunk.matrix.toarray().tolist(), chunk.labels, chunk.extent.keyed) == (*PLAYS, (True, True))


@pytest.mark.parametrize(
    ("content", "options", "values", "labels", "start"),
    [
        ("node_id,x\n2,7\n3,8\n1,6\n", {}, [6, 7, 8], "123", 1),
        (",x\n1,7\n2,8\n0,6\n", {"ids": "indices"}, [6, 7, 8], "012", 0),
        (",x\n1,7\n2,8\n0,6\n", LABELS, [7, 8, 6], "120", None),
        ("userId,x\n9,7\n4,8\n", {}, [7, 8], "94", None),
        ("b,7\na,8\n", {}, [7, 8], "ba", None),
        ("b,a\n7,8\n", {}, [7, 8], "ba", None),
        ("id,x,y\n9,1,7\n4,2,8\n", {"variable": "y"}, [7, 8], "94", None),
        (frame(id=[9, 4], x=[7, 8]), {}, [7, 8], "94", None),
    ],
)
def test_a_vector_keeps_its_ids(write, content, options, values, labels, start):
    x, (found, _), warned = read(write(content), is_vector=True, **options)
    assert (x.tolist(), found, numbering(found), warned) == (values, list(labels), start, "")


FILES = {
    "mtx": saved(scipy.io.mmwrite, sp.coo_array(CHAIN)),
    "npy": saved(np.save, CHAIN),
    "npz": saved(sp.save_npz, sp.csr_array(CHAIN)),
    "mat": saved(scipy.io.savemat, {"A": CHAIN}),
    "json": json.dumps(CHAIN),
    "libsvm": "1 2:1\n1 3:1\n1\n",
    "metis": "3 1\n2\n1\n\n",
    "dimacs": "p sp 3 2\na 1 2 1\na 2 3 1\n",
    "konect": "% asym\n1 2\n2 3\n",
    "adjlist": "1 2 3\n2 3\n",
    "edges": "1 2\n2 3\n",
    "triplets": "row,col\n1,2\n2,3\n",
    "table": "0 1 0\n0 0 1\n0 0 0\n",
    "parquet": frame(row=[1, 2], col=[2, 3]),
}


@pytest.mark.parametrize("found", FILES)
def test_no_option_is_ignored_in_silence(write, found):
    path = write(FILES[found])
    plain, labels, _ = read(path, format=found)
    other = {"variable": "other", "base": int(found in ("edges", "adjlist")), "shape": (7, 7), "skip": 2}
    other |= {"delimiter": "|", "ids": "labels", "index_column": True}
    for name, value in (other | ({} if found == "metis" else {"symmetric": True})).items():
        try:
            A, names, warned = read(path, format=found, **{name: value})
        except kofn.InputError:
            continue
        assert (
            f"option {name}" in warned or names != labels or A.toarray().tolist() != plain.toarray().tolist()
        ), name


@pytest.mark.parametrize("place", ["cluster", pytest.param("stack", marks=pytest.mark.emulated)])
def test_a_warning_reaches_the_caller_of_encode(request, place, write):
    cluster = request.getfixturevalue(place)
    with pytest.warns(kofn.KofnWarning, match="--ids"):
        M = cluster.encode(write("10 500\n500 900\n", ".txt"), workers=2, stragglers=1)
    assert any("--ids" in warning for warning in M.summary()["warnings"])


def test_a_warning_reaches_the_commands_summary(write, tmp_path, simulated_workers):
    A, x = write("# Undirected graph\n0 1\n1 2\n"), write("1\n2\n3\n")
    summary = invoke_json("multiply", A, x, "--workers", "2", "--stragglers", "1", "-o", tmp_path / "y.npy")
    assert any("--symmetric" in warning for warning in summary["warnings"])
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), [2, 4, 2])
