"""Sums that a stack's workers add up themselves."""

import numpy as np
import pytest
import scipy.sparse as sp

from kofn.pipeline.schedule import adding
from tests.simulation.network import delay, refuse
from tests.support import same_bits

rng = np.random.default_rng(0)
DENSE = sp.random_array((400, 60), density=0.2, rng=rng)
BANDED = sp.diags_array([1.5, -2.25, 0.3], offsets=[-1, 0, 1], shape=(4000, 4000))


@pytest.fixture
def gram(cloud, monkeypatch):
    """Give a matrix's Gram product, after making sure that it has the bits of the caller's own sum."""
    M = cloud.cluster().encode(DENSE, 10, scheme="hedged", product="Ax")
    X = rng.standard_normal((60, 3))
    expected = M.gram @ X
    np.testing.assert_allclose(expected, DENSE.T @ (DENSE @ X), atol=1e-10)
    monkeypatch.setattr(adding, "LEAST_BYTES", 0)
    cloud.service.sleep(1)  # Until that product has been called off.

    def multiply(**faults):
        run = M.multiply(X, product="gram", **faults)
        assert same_bits(run.y, expected)
        return run

    return multiply


def test_small_sums_are_left_to_the_caller():
    assert (adding.adders_for(1e7, 1e5, 100), adding.adders_for(6e7, 3e7, 100)) == (0, 0)
    assert adding.adders_for(1.5e9, 15e6, 100) == 32


def test_the_caller_reads_one_sum_and_nothing_stays(cloud, gram):
    with cloud.before("caller GetObject parts/") as own, cloud.before("worker.* GetObject parts/") as theirs:
        run = gram()
    cloud.service.sleep(5)
    assert (own.hits, bool(theirs.hits), cloud.keys("parts/")) == ([], True, [])
    assert run.moved <= (10 + len(run.report.covers) + 1) * run.y.nbytes  # x for each order, and y once.


@pytest.mark.parametrize("fault", [delay(500), refuse(403, "AccessDenied")], ids=["slow", "failing"])
def test_another_worker_stands_in_for_an_adder(cloud, gram, fault):
    began = cloud.world.now
    with (
        cloud.before("worker.* GetObject parts/", fault, times=1) as rule,
        cloud.before("caller PutObject .*/closed") as jobs,
    ):
        gram()
        cloud.service.sleep(1)
    assert rule.hits and len(jobs.hits) == 1 and cloud.world.now < began + 5


def test_slow_and_dead_workers_are_covered_before_the_sums_are_added(cloud, gram):
    with cloud.before("worker.* GetObject parts/") as added:
        run = gram(slow={3: 500}, fail=[4])
    assert added.hits and set(run.covered) == {3, 4}


def test_a_liar_is_named_by_a_second_attempt_and_spoils_no_later_one(cloud, gram):
    assert gram(corrupt=[2]).wrong == [2]
    with cloud.before("worker.* GetObject parts/") as added:
        gram(corrupt=[2])
    assert not added.hits


@pytest.mark.parametrize("change", [lambda content: content[8:] + content[:8], lambda content: content[:8]])
def test_a_stored_sum_that_is_changed_or_cut_short_is_not_believed(cloud, gram, change):
    def spoil(request):
        cloud.write(request.target, change(cloud.objects[request.target]))

    with cloud.after("worker-5 PutObject parts/.*/sums/", spoil, times=1) as spoiled:
        gram()
    assert spoiled.hits


def test_sums_that_reach_different_rows_keep_their_bits(cloud, monkeypatch):
    M, X = cloud.cluster().encode(BANDED, 10, scheme="hedged", product="Ax"), rng.standard_normal((4000, 2))
    expected = M.gram @ X, M.T @ X
    monkeypatch.setattr("kofn.backends.adders.adders_for", lambda *sizes: 4)
    with cloud.before("worker.* GetObject parts/") as added:
        assert same_bits(M.gram @ X, expected[0]) and same_bits(M.T @ X, expected[1])
    assert added.hits
