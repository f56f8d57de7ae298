"""Rows, columns or entries in lists and iterators, and the stripes that they become."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from kofn.pipeline.model.products import Product
from tests.backends.shards import Delayed, check, dense, in_shards
from tests.simulation import simulated_cluster
from tests.support import problem, same_bits


@pytest.mark.parametrize("way", ["rows", "columns", "entries"])
@pytest.mark.parametrize("settings", [{}, {"scheme": "hedged"}, {"privacy": 1}], ids=str)
def test_an_iterator_of_shards_gives_both_products(cluster, small_stripes, way, settings):
    A, _ = problem(70, 90, dtype=complex if way == "rows" else float)
    M = cluster.encode(iter(in_shards(A, way)), 4, 1, shards=way, product="both", **settings)
    assert M.summary()["stripes"] > 4
    check(M, A)
    np.testing.assert_allclose(M.diagonal(), A.diagonal())


@pytest.mark.parametrize("way", ["rows", "columns", "entries"])
def test_many_shards_cost_no_more_than_one(cluster, way):
    A = sp.random_array((400, 400), density=0.02, format="csr", rng=0).ceil()
    x = np.random.default_rng(0).standard_normal(400)
    whole = cluster.encode(A, 4, 1, scheme="hedged", product="both")
    M = cluster.encode(in_shards(A, way, 200), 4, 1, shards=way, scheme="hedged", product="both")
    assert M.stored_bytes == whole.stored_bytes
    assert same_bits(M @ x, A @ x)
    assert same_bits(M.T @ x, A.T @ x)


def test_a_tall_matrix_is_cut_in_row_panels_and_a_square_one_is_not(cluster, small_stripes):
    tall, square = problem(3000, 3, density=0.5)[0].tocsr(), problem(600, 600, density=0.01)[0].tocsr()
    for A, copies_of_y in ((tall, range(10, 40)), (square, [1])):
        M = cluster.encode(
            (A[i : i + 10] for i in range(0, A.shape[0], 10)), 4, 1, shards="rows", product="both"
        )
        widths = [stripe.outputs[1] - stripe.outputs[0] for stripe in M._manifest.stripes_for(Product.ATX)]
        assert sum(widths) / A.shape[1] in copies_of_y
        assert max(stripe.nnz for stripe in M._manifest.stripes_for(Product.ATX)) <= 330
        check(M, A)
        np.testing.assert_allclose(M.sum(axis=0), A.sum(axis=0))


def test_memory_does_not_grow_with_the_shards(tmp_path, monkeypatch):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 150_000)
    monkeypatch.setattr("kofn.pipeline.encode.staging._PAGES_IN_A_RUN", 4)  # For pages of the usual length.
    monkeypatch.setattr("sys.intern", str)  # pathlib's names make Python renew a table of megabytes.
    shard = sp.random_array((100, 100), density=0.5, format="csr", rng=0)
    few, many = 60, 240  # Even the few fill several stripes.

    def peak(count):
        tracemalloc.start()
        try:
            cluster.encode(
                (shard for _ in range(count)), 2, 0, shards="rows", scheme="hedged", product="both"
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    with simulated_cluster(tmp_path) as cluster:  # The margins and the check vectors do grow, with the rows.
        assert peak(many) - peak(few) < 0.15 * (many - few) * (shard.data.nbytes + shard.indices.nbytes)


def test_under_full_masks_the_stripes_show_nothing_of_the_shards(cluster, small_stripes):
    def shapes(A, way):
        M = cluster.encode(in_shards(A, way), 4, 1, shards=way, privacy=1, product="both")
        return [(s.label, s.inputs, s.outputs, s.block_bytes) for s in M._manifest.stripes]

    assert shapes(problem(density=0.9)[0], "rows") == shapes(problem(density=0.01)[0], "entries")


def test_an_iterator_may_fill_one_matrix_again(cluster):
    def refilled():
        row = sp.csr_array([[1.0, 1.0]])
        for value in (1, 2, 3):
            row.data[:] = value
            yield row

    assert dense(cluster.encode(refilled(), shards="rows", scheme="hedged")).tolist() == [
        [1, 1],
        [2, 2],
        [3, 3],
    ]


@pytest.mark.parametrize(
    ("A", "given", "message"),
    [
        ([np.eye(2), np.eye(2)], {}, 'say how they join, with shards="rows"'),
        (iter([np.eye(2)]), {}, "say how they join"),
        ([np.eye(2)], {"shards": "diagonal"}, "columns, rows, entries, not 'diagonal'"),
        ([], {"shards": "rows"}, "no shards"),
        (
            [np.eye(2), np.eye(3)],
            {"shards": "rows"},
            "same number of columns, but shard 0 has 2 and shard 1 has 3",
        ),
        ([np.eye(2), np.ones((3, 2))], {"shards": "entries"}, "same number of rows"),
        ([np.eye(2), [[1, np.nan]]], {"shards": "rows"}, "shard 1 holds nan at row 0, column 1"),
        ([[[1e308]]] * 2, {"shards": "entries"}, "sum of the shards holds inf"),
        (Delayed(sp.eye_array(2).tocsr(), ((1, 3), (2,))), {}, r"slice of shape \(1, 2\), and not \(3, 2\)"),
    ],
)
def test_bad_shards_are_refused_and_leave_nothing(tmp_path, small_stripes, A, given, message):
    with simulated_cluster(tmp_path) as cluster, pytest.raises(kofn.InputError, match=message):
        cluster.encode(A, **given)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
