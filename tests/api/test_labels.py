"""Vectors that have labels are aligned to the matrix, and results can carry the labels."""

import csv
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import kofn
from tests.support import invoke

ROWS, COLUMNS = ["=1+1", "SEPT2,x", "<b>"], ["c", "a", "d", "b"]
FRAME = pd.DataFrame(np.arange(12.0).reshape(3, 4) ** 2, ROWS, COLUMNS)
X = pd.Series([1.0, 10, 100, 1000], sorted(COLUMNS))
HEDGED = {"scheme": "hedged", "workers": 3}


@pytest.fixture(scope="module")
def M(cluster):
    return cluster.encode(FRAME, product="both", **HEDGED)


def test_a_frame_keeps_its_labels_but_not_pandas_own_count(cluster, M):
    assert (list(M.labels(0)), list(M.labels(1)), list(M.T.labels(0))) == (ROWS, COLUMNS, COLUMNS)
    assert cluster.encode(FRAME.reset_index(drop=True), **HEDGED).labels(0) is None
    assert list(cluster.encode(FRAME, transpose=True, **HEDGED).labels(0)) == COLUMNS
    stacked = cluster.encode([FRAME[:1], FRAME[1:][sorted(COLUMNS)]], shards="rows", product="Ax", **HEDGED)
    np.testing.assert_array_equal(stacked @ X, FRAME @ X)
    assert list(stacked.labels(0)) == ROWS


def test_every_way_to_multiply_aligns_as_pandas_does(cluster, M):
    batch, y = pd.DataFrame({"u": X, "v": -X}), (FRAME @ X)[::-1]
    for found, expected in [
        (M @ X, FRAME @ X),
        (M.matvec(X), FRAME @ X),
        (M.matmat(batch), FRAME @ batch),
        (M.T @ y, FRAME.T @ y),
        (M.rmatvec(y), FRAME.T @ y),
        (M.__rmatmul__(y), y @ FRAME),
        (M.gram @ X, FRAME.T @ y),
        (M.gram.matvec(X), FRAME.T @ y),
        (M.multiply(y).y, FRAME.T @ y),
        (M.multiply(batch, product="Ax", sparse=True).y.toarray(), FRAME @ batch),
        (cluster.multiply(M, X, product="Ax").y, FRAME @ X),
        (cluster.multiply(FRAME, X, product="Ax", **HEDGED).y, FRAME @ X),
    ]:
        np.testing.assert_array_equal(found, expected)


def test_plain_vectors_go_by_position_and_read_no_label(M):
    expected = FRAME.to_numpy() @ X.to_numpy()
    np.testing.assert_array_equal(M @ X.reset_index(drop=True), expected)
    with mock.patch("kofn.pipeline.encode.stored_labels.find_labels", side_effect=AssertionError):
        np.testing.assert_array_equal(M @ X.to_numpy(), expected)


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (X.drop("d"), "no value for the column 'd'"),
        (X.rename({"a": "A"}), "column 'a', and a value for 'A'"),
        (pd.concat([X, X[:1]]), "x repeats the label 'a'"),
    ],
)
def test_what_does_not_match_is_refused_by_name(M, x, words):
    with pytest.raises(kofn.InputError, match=words):
        M @ x


def test_repeated_labels_are_allowed_where_nothing_is_matched(cluster):
    frame = FRAME.set_axis(list("aabc"), axis=1)
    M = cluster.encode(frame, product="Ax", **HEDGED)
    np.testing.assert_array_equal(M @ X.set_axis(list("aabc")), FRAME.to_numpy() @ X.to_numpy())
    with pytest.raises(kofn.InputError, match="repeats the label 'a'"):
        M @ X.set_axis(list("abca"))


@pytest.fixture
def edges(tmp_path, monkeypatch):
    """A graph with words for ids, and a weight for each node in another order."""
    monkeypatch.chdir(tmp_path)
    graph = nx.relabel_nodes(nx.gnp_random_graph(40, 0.2, seed=1, directed=True), lambda i: f"user_{7 * i}")
    nx.write_edgelist(graph, "edges.txt", data=False)
    weights = pd.Series(np.arange(40.0), list(graph), name="value")
    weights.to_csv("x.csv", index_label="id")
    return graph, {node: sum(weights[other] for other in graph.predecessors(node)) for node in graph}


def written(path):
    with Path(path).open(newline="") as file:
        return {name: float(value) for name, value in list(csv.reader(file))[1:]}


def test_pagerank_agrees_with_networkx_by_name(cluster, edges):
    graph, _ = edges
    M = cluster.encode("edges.txt", normalize=1, **HEDGED)
    rank = np.full(40, 1 / 40)
    for _ in range(60):
        rank = 0.85 * (M.T @ rank)
        rank += (1 - rank.sum()) / 40
    assert dict(zip(M.labels(1), rank, strict=True)) == pytest.approx(nx.pagerank(graph, tol=1e-12), rel=1e-6)


def test_a_csv_result_has_ids_and_other_labels_when_asked(edges, simulated_workers):
    flags = ["--scheme", "hedged", "--workers", "3", "-o", "y.csv"]
    assert invoke("multiply", "edges.txt", "x.csv", *flags).returncode == 0
    assert written("y.csv") == edges[1]
    FRAME.to_csv("table.csv")
    X.to_csv("x.csv", header=["value"], index_label="id")
    table = ["multiply", "table.csv", "x.csv", "--format", "table", "--product", "Ax"]
    assert invoke(*table, *flags).returncode == 0
    np.testing.assert_array_equal(np.loadtxt("y.csv"), FRAME @ X)
    assert invoke(*table, "--labels", *flags).returncode == 0
    assert written("y.csv") == (FRAME @ X).rename({"=1+1": "'=1+1"}).to_dict()
    assert invoke(*table, "--labels", "-o", "y.npy").returncode == 2


def test_on_the_stack_wherever_the_matrix_and_the_vector_lie(edges, emulator, stack):
    for name in ("edges.txt", "x.csv"):
        emulator.client("s3").upload_file(name, emulator.bucket, f"inputs/labels/{name}")
    remote = f"s3://{emulator.bucket}/inputs/labels/"
    for matrix, vector in ((f"{remote}edges.txt", "x.csv"), ("edges.txt", f"{remote}x.csv")):
        run = stack.multiply(matrix, vector, labels="ids", **HEDGED)
        assert dict(zip(run.labels, run.y, strict=True)) == edges[1]
