"""``work`` counts the multiplications of all rounds, and a sparse product's lateness goes by its terms."""

import numpy as np
import pytest
import scipy.sparse as sp
from msgspec.structs import replace

from kofn.pipeline.estimate.sparse_product import PANEL_NNZ, SparseProduct
from kofn.pipeline.model.messages import Reply
from kofn.pipeline.model.products import Product
from tests.pipeline.rig import Rig
from tests.support import problem

SIDE = 60
rng = np.random.default_rng(0)
ROWS = rng.permutation(12 * SIDE)  # So that no range of the rows gives the shares away.
A = sp.csr_array(sp.block_diag([rng.uniform(1, 2, (SIDE, SIDE)) for _ in range(12)]))[ROWS]
B = sp.csc_array(
    rng.uniform(1, 2, (12 * SIDE, 900)) * (ROWS // SIDE == 5)[:, None]
)  # It meets share 5 alone.


def rig_of(cluster, scheme):
    M = cluster.encode(A, 12, 3, scheme=scheme)
    return Rig(M, SparseProduct.of(B, cluster._store, M._manifest, Product.ATX, PANEL_NNZ))


@pytest.mark.parametrize("late", [[4], [0, 7, 11]])
def test_work_counts_the_later_rounds(cluster, late):
    matrix, x = problem(300, 400)
    M = cluster.encode(matrix, 12, 3, scheme="hedged")
    repeated = sum(M.summary()["share_nnz"][i] for i in late)
    assert Rig(M, x).finish(silent=late).tally.work == pytest.approx(1 + repeated / matrix.nnz)


@pytest.mark.parametrize(("silent", "work"), [([], 1), ([5], 2), ([2], 1), ([2, 5], 2)])
def test_work_counts_a_sparse_products_terms(cluster, silent, work):
    assert rig_of(cluster, "hedged").finish(silent=silent).tally.work == pytest.approx(work, abs=0.03)


def test_a_coded_sparse_product_counts_the_terms_of_its_blocks(cluster):
    rig = rig_of(cluster, "min-weight")
    in_rows = np.diff(B.tocsr().indptr)
    terms = sum(np.diff(sp.csc_array(rig.M.block(i)).indptr) @ in_rows for i in range(12))
    assert rig.collector(rig.results).tally.work == pytest.approx(terms / (np.diff(A.indptr) @ in_rows))


@pytest.mark.parametrize(("missing", "is_covered"), [(5, False), (2, True)])
def test_the_worker_that_has_all_the_terms_is_given_time_for_them(cluster, missing, is_covered):
    """Those with no terms take 10 ms, and the one with over three million takes ten times as long."""
    rig = rig_of(cluster, "hedged")
    collector = rig.collector()
    for result in rig.results:
        if result.worker != missing:
            done = rig.now + (0.1 if result.worker == 5 else 0.01)
            collector.offer(
                Reply(result.worker, replace(result, started=rig.now, finished=done, loading=0)), done
            )
    assert bool(collector.step(rig.now + 0.1).orders) == is_covered
    assert collector.step(rig.now + 5).orders
