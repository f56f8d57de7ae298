"""Wrong result tiles of a sparse result, put in the store by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
from msgspec.structs import replace

from kofn.pipeline.estimate.sparse_product import SparseProduct
from kofn.pipeline.model.messages import Reply, Sparse
from kofn.pipeline.model.products import Product
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from tests.pipeline.rig import Rig
from tests.support import problem, sparse_error

A = sp.csc_array(sp.random_array((60, 47), density=0.1, rng=0))
B = problem(60, 31, density=0.1, seed=1)[0]
PANEL_NNZ = 300


@pytest.fixture(scope="module", params=["hedged", "min-weight"])
def M(cluster, request):
    return cluster.encode(A, 4, 1, scheme=request.param)


def rigged(M):
    return Rig(M, SparseProduct.of(B, M._session.backend.store, M._manifest, Product.ATX, PANEL_NNZ))


def tile_key(rig, worker, panel):
    return keys.answer(keys.tiles(rig.job.id, panel), worker, 0)


def rewrite(rig, change):
    """Change the second result tile of worker 1."""
    packed = records.load(rig.store, tile_key(rig, 1, 1), Sparse).matrix
    arrays = [array.copy() for array in packed.arrays]
    changed = change(*arrays) or replace(packed, arrays=arrays)
    records.save(rig.store, tile_key(rig, 1, 1), Sparse(changed))


def finished(rig, collector):
    """The product, once any further orders have been carried out."""
    while not (step := collector.step(rig.now)).decodable:
        assert step.orders
        collector.sent(step.orders, rig.now)
        for order in step.orders:
            collector.offer(Reply(order.worker, rig.work(order), order.round), rig.now)
    return collector.decode(lambda assembly: assembly.whole())


def nudge(values, indices, pointers):
    values[0] *= 1 + 1e-6


def move(values, indices, pointers):
    indices[0] = indices[0] == 0


def overrun(values, indices, pointers):
    indices[0] = 60_000


def tangle(values, indices, pointers):
    pointers[1] = 10**9


def poison(values, indices, pointers):
    values[0] = np.nan


@pytest.mark.parametrize(
    "change",
    [
        nudge,
        move,
        overrun,
        tangle,
        poison,
        lambda *_: Packed.compressed(sp.csr_array((1, 1))),
        lambda *arrays: Packed((3, 3), "dense", [arrays[0]]),
        lambda values, *rest: Packed((len(rest[1]) - 1, 3), "csr", [values.astype(int), *rest]),
    ],
)
def test_a_wrong_tile_names_its_worker(M, change):
    rig = rigged(M)
    rewrite(rig, change)
    collector = rig.collector(rig.results)
    assert sparse_error(finished(rig, collector), A, B) < 1e-9
    assert list(collector.tally.lost) == [1]


def test_huge_entries_that_cancel_cannot_spoil_a_coded_product(cluster):
    rig = rigged(cluster.encode(A, 4, 1))
    packed = records.load(rig.store, tile_key(rig, 1, 1), Sparse).matrix
    values, indices, pointers = packed.arrays
    arrays = [
        np.r_[1e300, -1e300, values],
        np.r_[indices[:1], indices[:1], indices],
        np.r_[0, pointers[1:] + 2],
    ]
    rewrite(rig, lambda *_: replace(packed, arrays=arrays))
    collector = rig.collector(rig.results)
    assert sparse_error(finished(rig, collector), A, B) < 1e-9
    assert list(collector.tally.lost) == [1]


def test_a_tile_that_changes_after_the_check_is_not_used(M):
    rig = rigged(M)
    collector = rig.collector(rig.results)
    assert collector.step(rig.now).decodable
    rewrite(rig, nudge)
    assert finished(rig, collector) is None
    assert sparse_error(finished(rig, collector), A, B) < 1e-9
    assert collector.tally.lost == {1: "it changed its result after the check"}


def test_all_results_for_a_panel_are_bounded(M):
    rig = rigged(M)
    panels = rig.job.spec.panels
    sizes = [
        sum(records.load(rig.store, tile_key(rig, i, panel), Sparse).matrix.nnz for i in range(4))
        for panel in range(len(panels))
    ]
    assert sum(sizes) >= (A.T @ B).nnz > 2 * PANEL_NNZ
    assert max(sizes) <= PANEL_NNZ
