"""The stack's limits and the plan, which need no emulator."""

import numpy as np
import pytest
import scipy.sparse as sp
from msgspec.structs import replace

import kofn
from benchmarks import census
from kofn.backends.aws import capacity
from kofn.backends.aws.caller import traffic
from kofn.backends.aws.latencies import S3_GET
from kofn.pipeline.estimate.sparse_product import PANEL_NNZ, SparseProduct
from kofn.pipeline.model.code import design
from kofn.pipeline.model.footprint import Problem
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.schemes.choice import problem_of, scheme_of
from tests.pipeline.rig import Rig

COUNTS = sp.csr_array(np.random.default_rng(0).poisson(0.3, (3000, 40)).astype(float))


def encoding(workers, **settings):
    chosen = Settings.of(workers=workers, **settings)
    return Encoding.new(chosen, design(chosen))


def test_the_wait_for_requests_agrees_with_drawn_ones():
    drawn = np.vectorize(S3_GET.quantile)(np.random.default_rng(0).random((200, 16)))
    assert S3_GET.of_all(drawn.size) == pytest.approx(drawn.sum(), rel=0.05)
    assert S3_GET.of_all(drawn.size, 16) == pytest.approx(drawn.max(axis=1).sum(), rel=0.15)


def test_the_census_is_admitted_and_stays_in_memory_but_a_far_larger_one_is_not():
    hedged = encoding(100, scheme="hedged", product="gram")
    assert not traffic.streams(census.STACK, census.admitted(hedged, 3.06))
    assert traffic.streams(census.STACK, census.admitted(hedged, 10))
    with pytest.raises(kofn.TooLarge):
        census.admitted(hedged, 3.06, 30)


def test_what_a_gram_pass_moves_does_not_grow_with_the_rows():
    hedged = encoding(100, scheme="hedged", product="gram")
    few, many = (census.admitted(hedged, 3.06, scale) for scale in (0.1, 1))
    assert (few.x, few.results, few.y) == (many.x, many.results, many.y)


def test_a_sparse_product_is_refused_for_its_requests_though_its_bytes_would_pass():
    side, code = 27_993_600, kofn.Code.design(12, 3)  # nlpkkt240's
    stack, matrix = census.STACK, Problem(side, side, 760_648_352)
    right = SparseProduct(sp.csc_array((side, 500)), np.full(500, 8e5), side, 12, PANEL_NNZ, True, matrix)
    capacity.require_sparse_time(stack, code, right._replace(problem=matrix._replace(stripes=1)))
    with pytest.raises(kofn.TooLarge, match=r"tiles.*some of B's columns"):
        capacity.require_sparse_time(stack, code, right)


def test_a_worker_is_given_time_for_the_requests_that_load_its_share():
    hedged, stack = encoding(1, scheme="hedged"), replace(census.STACK, worker_seconds=5)
    capacity.require_worker_room(stack, hedged, Problem(1000, 1000, 10**6, stripes=1))
    with pytest.raises(kofn.TooLarge, match="workerSeconds"):
        capacity.require_worker_room(stack, hedged, Problem(1000, 1000, 10**6, stripes=1000))


def test_a_stored_matrix_is_planned_as_its_source_was_and_for_other_workers(cluster):
    settings = {"scheme": "hedged", "product": "gram"}
    before = cluster.plan(COUNTS, 4, **settings).summary()
    cluster.encode(COUNTS, 4, name="planned", **settings)
    same, more = (cluster.plan("@planned", n, product="gram").summary() for n in (None, 8))
    assert (same["product"], same["workers"], more["workers"]) == ("gram", 4, 8)
    for key in ("seconds", "loading_seconds", "stored_bytes"):
        assert same[key] == pytest.approx(before[key], rel=0.05)
    assert more["stored_bytes"] == pytest.approx(same["stored_bytes"], abs=8)
    assert more["stored_bytes"] < 4 * COUNTS.nnz + 40 * sum(COUNTS.shape)  # With the checks and the margins.
    assert more["worker_memory_bytes"] < same["worker_memory_bytes"]
    # Two products take two round trips.
    requests = {name: facts["requests"]["direct_product"] for name, facts in before["schemes"].items()}
    assert (requests["min-weight"]["s3_writes"], requests["hedged"]["s3_writes"]) == (2, 1)
    with pytest.raises(kofn.InputError, match="was encoded with scheme"):
        cluster.plan("@planned", scheme="cyclic")
    cluster.remove("planned")


def test_a_stored_coded_matrix_is_planned_for_its_own_workers_only(cluster):
    M = cluster.encode(COUNTS, 4, name="coded")
    assert cluster.plan("@coded").summary()["heaviest_block_nnz"] == {"chosen": max(M.block_nnz)}
    with pytest.raises(kofn.InputError, match="encode it again"):
        cluster.plan("@coded", 8)
    cluster.remove("coded")


def test_the_footprint_of_a_sum_is_that_of_the_workers_results(cluster):
    M = cluster.encode(COUNTS, 5, scheme="hedged")
    needs = scheme_of(M.code).sizing.footprint(problem_of(M._manifest, Product.AX), 0, 1 << 24)
    sizes = [
        sum(a.nbytes for a in result.values) for result in Rig(M, np.ones(40), product=Product.AX).results
    ]
    assert max(sizes) <= needs.widest_result
    assert sum(sizes) == pytest.approx(needs.results, rel=0.01)
