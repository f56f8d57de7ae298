"""Whom to ask next, against simulated workers. No time passes but the simulation's."""

import heapq
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kofn
from kofn.coding.shares import placement
from kofn.pipeline.model.history import Asked, Slowest, WorkerHistory
from kofn.pipeline.schedule.scheduler import whom_to_ask

DEADLINE = 1e9


def simulate(n, s, fate, history=WorkerHistory(), sizes=None):  # noqa: B008
    """How a product ends, when, and its orders. ``fate(order)`` gives its seconds and its end."""
    code, placed = kofn.Code.design(n, s, scheme="hedged"), placement(n, s)
    sizes = sizes or [1 / placed.each] * code.blocks
    asked, events, now, numbers = [], [], 0.0, itertools.count()
    while True:
        round = asked[-1].round + 1 if asked else 0
        have = {piece for order in asked if order.state == "answered" for piece in order.pieces}
        if asked and have >= set(np.flatnonzero(sizes)):
            return "done", now, asked
        asking = whom_to_ask(code, sizes, asked, history, now)
        assert asking == whom_to_ask(code, sizes, asked, history, now)
        if asking.hopeless:
            return "hopeless", now, asked
        for worker, copies in asking.asks.items():
            assert all(worker in placed.holders[piece] for piece in copies)
            assert all(order.state == "answered" for order in asked if order.worker == worker)
            own = not (round and copies)
            assert own == all(order.worker != worker for order in asked)
            pieces = [*(placed.share(worker) if own else ()), *copies]
            asked.append(order := Asked(worker, round, pieces, sum(sizes[p] for p in pieces), now))
            seconds, end = fate(order)
            heapq.heappush(events, (now + seconds, next(numbers), order, end))
        if not asking.asks:
            assert asking.again_at > now
            now = min(asking.again_at, events[0][0] if events else math.inf)
        if now > DEADLINE:
            return "deadline", now, asked
        while events and events[0][0] <= now:
            *_, order, end = heapq.heappop(events)
            order.state = end
            if order.state != "dead":
                order.took = order.busy = now - order.sent
            for earlier in asked:
                if order.state == "wrong" and earlier.worker == order.worker:
                    earlier.state = "wrong"


@st.composite
def products(draw, too_many):
    n = draw(st.integers(2, 13))
    s = draw(st.integers(0, n - 1))
    count = draw(st.integers(s + 1, n) if too_many else st.integers(0, s))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    faults = {int(i): rng.choice(["silent", "dead", "wrong"]) for i in rng.permutation(n)[:count]}
    suspects = [frozenset(rng.permutation(n)[: rng.integers(3)].tolist()) for _ in range(2)]

    def fate(order):
        """A faulty worker may behave for a while."""
        fault = faults.get(order.worker) if rng.random() < 0.8 else None
        seconds = math.inf if fault == "silent" else order.size * 10 ** rng.uniform(-2, 2)
        return seconds, fault or "answered"

    blocks = n * placement(n, s).each
    sizes = (rng.random(blocks) * (rng.random(blocks) < 0.9)).tolist()
    reserves = frozenset(range(n - draw(st.integers(0, min(s, n - s - 1))), n))
    asleep = frozenset(i for i in reserves if rng.random() < 0.5)
    cores = draw(st.sampled_from([None, 2]))
    return n, s, fate, WorkerHistory(*suspects, cores=cores, asleep=asleep, reserves=reserves), sizes


@settings(max_examples=200)
@given(products(too_many=False))
def test_it_finishes_under_any_order_of_up_to_s_faults(product):
    end, _, asked = simulate(*product)
    assert end == "done"
    pairs = [(order.worker, piece) for order in asked for piece in order.pieces]
    assert len(pairs) == len(set(pairs))


@settings(max_examples=200)
@given(products(too_many=True))
def test_with_more_it_fails_at_once_or_at_the_deadline_unless_every_piece_is_still_held(product):
    n, s, _, _, sizes = product
    end, _, asked = simulate(*product)
    placed = placement(n, s)
    have = {piece for order in asked if order.state == "answered" for piece in order.pieces}
    lost = {order.worker for order in asked if order.state in ("dead", "wrong")}
    gone = [
        p for p in np.flatnonzero(sizes) if p not in have and {p // placed.each, *placed.holders[p]} <= lost
    ]
    assert (end == "hopeless") == bool(gone)
    if end == "deadline":
        assert any(order.state == "waiting" for order in asked)


def steady(**slowdowns):
    return lambda order: (order.size * slowdowns.get(f"w{order.worker}", 1), "answered")


def work(asked):
    return sum(order.size for order in asked) / 12


def test_nothing_is_hedged_while_nobody_is_late():
    end, seconds, asked = simulate(12, 3, steady(w3=1.2))
    assert (end, seconds, work(asked)) == ("done", pytest.approx(1.2), pytest.approx(1))


def test_a_late_share_is_spread_over_all_the_others():
    _, seconds, asked = simulate(12, 3, steady(w3=100))
    assert seconds < 1.25 + 2.01 / 11
    assert work(asked) == pytest.approx(13 / 12)


def test_a_worker_that_missed_the_last_product_is_covered_in_the_first_round():
    _, seconds, asked = simulate(12, 3, steady(w3=100), WorkerHistory(absent=frozenset({3})))
    assert (seconds, {order.round for order in asked}) == (pytest.approx(12 / 11), {0})


def test_waiting_for_a_core_is_not_straggling():
    code = kofn.Code.design(12, 3, scheme="hedged")
    asked = [Asked(i, 0, placement(12, 3).share(i), 1, 0.0) for i in range(12)]
    for order in asked[:10]:  # Two at a time, a second each.
        order.state, order.took, order.busy, order.cpu = "answered", 1 + order.worker // 2, 1, 1
    assert (
        whom_to_ask(code, [1 / 11] * 132, asked, WorkerHistory(cores=2, recent=(Slowest(6, 5),)), 6).asks
        == {}
    )
    assert whom_to_ask(code, [1 / 11] * 132, asked, WorkerHistory(cores=2, recent=(Slowest(6, 5),)), 60).asks


def test_the_papers_schemes_ask_everybody_once():
    code = kofn.Code.design(4, 1)
    assert list(whom_to_ask(code, [], [], WorkerHistory(), 0).asks) == [0, 1, 2, 3]
    asked = [Asked(i, 0, [i], 1, 0.0, "dead" if i < 2 else "waiting") for i in range(4)]
    assert whom_to_ask(code, [], asked[1:], WorkerHistory(), 1e9) == ({}, math.inf, False)
    assert whom_to_ask(code, [], asked, WorkerHistory(), 0).hopeless


TWO_RESERVES = WorkerHistory(asleep=frozenset({11}), reserves=frozenset({10, 11}))


def test_reserves_are_covered_for_and_not_asked_while_others_can_do_their_work():
    end, _, asked = simulate(12, 3, steady(w3=100), TWO_RESERVES)
    assert (end, {order.worker for order in asked}) == ("done", set(range(10)))


@pytest.mark.parametrize(
    ("dead", "silent", "now", "called"),
    [
        (1, 0, 0.1, []),
        (2, 0, 0.1, [10]),  # The one that is up is enough.
        (3, 0, 0.1, [10, 11]),
        (0, 2, 0.2, []),
        (0, 2, 1, [10]),
        (0, 3, 60, [10, 11]),
        (0, 4, 60, []),  # They would not be enough.
    ],
)
def test_a_coded_product_calls_up_reserves_when_it_cannot_finish_without(dead, silent, now, called):
    states = ["dead"] * dead + ["waiting"] * silent + ["answered"] * (10 - dead - silent)
    asked = [Asked(i, 0, [i], 1, 0.0, state, took=0.1) for i, state in enumerate(states)]
    code = kofn.Code.design(12, 3)
    assert list(whom_to_ask(code, [], [], TWO_RESERVES, 0).asks) == list(range(10))
    assert list(whom_to_ask(code, [], asked, TWO_RESERVES, now).asks) == called
