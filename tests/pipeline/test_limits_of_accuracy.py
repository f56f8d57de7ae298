"""How little is cleared as noise, and how small a lie is caught: the manual's figures, from both sides."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from msgspec.structs import replace

import kofn
from kofn.pipeline.estimate.sparse_product import PANEL_NNZ, SparseProduct
from kofn.pipeline.model.products import Product
from tests.pipeline.rig import Rig
from tests.support import DATA, needs_data

pytestmark = pytest.mark.filterwarnings("error::kofn.KofnWarning")

EPSILON = np.finfo(float).eps
DROPPED = 'true entries .* dropped.*scheme="hedged".*does not guard small outputs against a liar'


def decaying(rate):
    A = sp.random_array((3000, 3000), density=1 / 300, format="csc", rng=0)
    A.data = np.exp(-rate * A.data)
    return A


def missing(y, reference):
    return ((reference != 0) > (y != 0)).nnz


def test_a_sparse_product_that_drops_true_entries_warns_once_and_hedged_keeps_them(cluster):
    A = decaying(16)
    M = cluster.encode(A)
    with pytest.warns(kofn.KofnWarning, match=DROPPED) as caught:
        runs = [M.multiply(A, sparse=True, fail=fail) for fail in ([], [0, 1, 2])]
    assert len(caught) == 1
    for run in runs:
        assert missing(run.y, A.T @ A)
        assert run.report.warnings == M.summary()["warnings"] == [str(caught[0].message)]
    assert (cluster.multiply(A, A, sparse=True, scheme="hedged").y != A.T @ A).nnz == 0


def test_a_sparse_product_with_faint_entries_that_all_survive_is_quiet(cluster):
    A = decaying(12)
    assert not missing(cluster.multiply(A, A, sparse=True).y, A.T @ A)


def test_one_dropped_entry_far_below_all_others_is_noticed(cluster):
    A = sp.eye_array(90, format="lil")
    A[3, 50] = 1e-30
    with pytest.warns(kofn.KofnWarning, match=DROPPED):
        assert missing(cluster.multiply(A, sp.eye_array(90), sparse=True).y, A.T) == 1


def test_dropped_entries_are_noticed_in_a_dense_product(cluster):
    rng = np.random.default_rng(0)
    A = sp.csc_array(np.where(rng.random((60, 90)) < 0.8, 1, 10 ** rng.uniform(-14, -8, (60, 90))))
    with pytest.warns(kofn.KofnWarning, match=DROPPED):
        assert missing(cluster.multiply(A, sp.eye_array(60), sparse=True).y, A.T)


def test_terms_that_cancel_are_not_taken_for_dropped_entries(cluster):
    A = sp.block_diag([np.array([[1], [2], [-3]])] * 90, format="csc")
    assert cluster.multiply(A, abs(A).sign(), sparse=True).y.nnz == 0


@needs_data
@pytest.mark.parametrize("name", ["a9a", "bcspwr10", "qc324", "west0479", "wiki-Vote", "bayer10", "bcsstk16"])
def test_real_matrices_warn_just_where_they_lose_entries(cluster, name):
    A = sp.csc_array(scipy.io.mmread(DATA / f"matrices/{name}.mtx.gz")) * 1.0
    B, M = A[:, :: 1 + A.shape[1] // 500], cluster.encode(A)
    rig = Rig(M, SparseProduct.of(B, M._session.backend.store, M._manifest, Product.ATX, PANEL_NNZ))
    y = rig.product(collector := rig.collector(rig.results))
    said = collector.describe(kofn.Report("run", name, 0.0)).warnings
    assert bool(said) == bool(missing(y, A.T @ B))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_true_output_of_a_few_times_the_usual_noise_floor_is_kept(cluster, sparse):
    """The manual says that about 1e-13 of an output's scale is cleared."""
    M, x = cluster.encode(sp.eye_array(90)), np.r_[0, 0.99, np.full(88, 3e-13)]
    if sparse:
        store, B = M._session.backend.store, sp.csc_array(x[:, None])
    rig = Rig(M, SparseProduct.of(B, store, M._manifest, Product.ATX, PANEL_NNZ) if sparse else x)
    y = rig.decode(range(12))
    np.testing.assert_allclose(y.toarray()[:, 0] if sparse else y, x, rtol=0.05)


def lied_to(M, x, change, product=None):
    """A collector that has every result, of which worker 0's has ``change`` added to its first row."""
    rig = Rig(M, x, product)
    first, *others = rig.results
    values = first.values[0].copy()
    values[0] += change
    return rig, rig.collector([replace(first, values=[values, *first.values[1:]]), *others])


def passes(M, x, change, product=None):
    rig, collector = lied_to(M, x, change, product)
    return collector.step(rig.now).decodable


@pytest.mark.parametrize("seed", range(3))
def test_hedged_catches_the_least_error_that_the_manual_promises(cluster, seed):
    A = sp.random_array((300, 200), density=0.1, format="csc", rng=seed)
    A = sp.csc_array(A / A.sum(axis=0))
    x, counts = np.random.default_rng(seed).uniform(0.5, 1, 300), np.diff(A.indptr)
    slack = 4 * EPSILON * math.sqrt(np.square(counts).sum() + 200 * (200 + 300))
    M = cluster.encode(A, 4, 1, scheme="hedged")
    assert not passes(M, x, 4 * slack)
    assert passes(M, x, slack / 4)


def test_a_summed_product_catches_the_least_error_that_the_manual_promises(cluster):
    A, x = sp.random_array((300, 200), density=0.1, format="csr", rng=0), np.full(300, 0.99)
    terms = np.diff(A.indptr).max() + np.bincount(A.indices).max()
    slack = EPSILON * (terms / 2 + 4 * math.sqrt(500)) * A.sum()
    M = cluster.encode(A, 4, 1, scheme="hedged", product="Ax")
    assert not passes(M, x, 8 * slack, "ATx")
    assert passes(M, x, slack / 4, "ATx")


def test_a_lie_in_a_small_output_passes_unless_the_faint_entries_are_a_vector_of_their_own(cluster):
    M, x = cluster.encode(sp.eye_array(40), 4, 1, scheme="hedged"), np.logspace(-20, 0, 40)
    rig, collector = lied_to(M, x, x[0])
    assert rig.product(collector)[0] == 2 * x[0]
    faint = x < 1e-12
    assert not passes(M, np.c_[x * faint, x * ~faint], [x[0], 0])


def test_the_warning_that_sends_users_to_hedged_says_what_its_check_misses(cluster):
    with pytest.warns(kofn.KofnWarning, match="hedged.*largest entry of x.*small outputs against a liar"):
        cluster.multiply(sp.eye_array(90), np.logspace(-30, 0, 90))
