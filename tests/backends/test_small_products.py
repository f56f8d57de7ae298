"""A small hedged product is left to one worker, and to all of them as soon as that one fails."""

import numpy as np
import pytest
from msgspec.structs import replace

import kofn
from tests.simulation import MemoryStore, simulated_cluster
from tests.support import problem, same_bits

A, x = problem(60, 400)
ALL = set(range(12))


@pytest.fixture
def M():
    """A matrix whose first product has been made, on a cluster of its own."""
    with simulated_cluster() as cluster:
        M = cluster.encode(A, scheme="hedged")
        assert asked(M) == ALL
        yield M


def asked(M, x=x):
    """Make a product, compare it with scipy's, and give the workers that got an order."""
    orders = M._session.backend.orders
    orders.clear()
    assert same_bits(M.T @ x, A.T @ x)
    return {order.worker for order in orders}


def test_only_a_small_product_without_a_report_goes_to_one_worker(M):
    assert asked(M) == asked(M, np.ones((60, 3)) * 1j) == {0}
    assert asked(M, np.ones((60, 1000))) == ALL
    assert M.multiply(x).used == sorted(ALL)
    assert asked(M) == {0}


def test_changing_between_one_worker_and_all_loads_nothing(M, monkeypatch):
    asked(M)
    monkeypatch.delattr(MemoryStore, "get_range")
    assert M.multiply(x).used == sorted(ALL)
    assert asked(M) == {0}


@pytest.mark.parametrize("fault", [{"delay": 3600}, {"fail": True}, {"corrupt": True}], ids=str)
@pytest.mark.parametrize("faulty", [1, 3])
def test_all_are_asked_until_that_worker_has_recovered(M, monkeypatch, fault, faulty):
    backend = M._session.backend
    hand_over, began = backend.hand_over, backend.clock.time()
    with monkeypatch.context() as patch:
        patch.setattr(
            backend,
            "hand_over",
            lambda order, channel: hand_over(
                replace(order, **fault) if order.worker < faulty else order, channel
            ),
        )
        assert asked(M) == ALL and backend.clock.time() - began < 0.05
        assert asked(M) == ALL and [order.share for order in backend.orders].count((0, 96)) == 0
    asked(M), asked(M)
    assert asked(M) == {0}


def test_both_tries_share_the_timeout(M):
    backend, M.timeout = M._session.backend, 1
    backend.before_work = lambda machine, order, channel: machine.sleep(3600)
    began = backend.clock.time()
    with pytest.raises(kofn.DeadlineExceeded, match=r"workers \[0, 1, 2, .*11\] did not answer"):
        M.T @ x
    assert backend.clock.time() - began == pytest.approx(1, abs=0.005)
