"""Whom to ask next, against simulated workers. No time passes but the simulation's."""

import heapq
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kofn
from kofn.coding.ranges import subtrees
from kofn.coding.schemes import groups_in_a_share
from kofn.pipeline.model.history import Slowest, WorkerHistory
from kofn.pipeline.model.placement import place
from kofn.pipeline.schedule.balancing import rebalanced
from kofn.pipeline.schedule.hedging import hedge
from kofn.pipeline.schedule.scheduler import Asked, AskOnce

DEADLINE = 1e9
EVEN = place([1 / 16] * 192, 12, 3)


def simulate(placed, s, fate, history=WorkerHistory()):  # noqa: B008
    """How a product ends, when, and its orders. ``fate(order)`` gives its seconds and its end."""
    sizes = placed.sizes
    asked, events, now, numbers = [], [], 0.0, itertools.count()
    while True:
        round = asked[-1].round + 1 if asked else 0
        have = {piece for order in asked if order.state == "answered" for piece in order.pieces}
        if asked and have >= set(np.flatnonzero(sizes)):
            return "done", now, asked
        asking = hedge(placed, s, asked, (), history, now)
        assert asking == hedge(placed, s, asked, (), history, now)
        if asking.hopeless:
            return "hopeless", now, asked
        for worker, runs in asking.asks.items():
            copies = [piece for run in runs for piece in range(*run)]
            assert all(worker in placed.readers[piece] for piece in copies)
            assert all(order.state == "answered" for order in asked if order.worker == worker)
            own = not (round and copies)
            assert own == all(order.worker != worker for order in asked)
            pieces = [piece for piece in (*(placed.share(worker) if own else ()), *copies) if sizes[piece]]
            asked.append(order := Asked(worker, round, pieces, sum(sizes[p] for p in pieces), now, own=own))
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
def products(draw, is_open, faulty):
    """``faulty(n, s)`` gives the least and the most faulty workers. Version 2's placement is not open."""
    n = draw(st.integers(2, 13))
    s = draw(st.integers(0, n - 1))
    count = draw(st.integers(*faulty(n, s)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    faults = {int(i): rng.choice(["silent", "dead", "wrong"]) for i in rng.permutation(n)[:count]}
    suspects = [frozenset(rng.permutation(n)[: rng.integers(3)].tolist()) for _ in range(2)]

    def fate(order):
        """A faulty worker may behave for a while."""
        fault = faults.get(order.worker) if rng.random() < 0.8 else None
        seconds = math.inf if fault == "silent" else order.size * 10 ** rng.uniform(-2, 2)
        return seconds, fault or "answered"

    blocks = 48 if is_open else n * groups_in_a_share(n, s)
    sizes = (rng.random(blocks) * (rng.random(blocks) < 0.9)).tolist()
    reserves = frozenset(range(n - draw(st.integers(0, min(s, n - s - 1))), n))
    asleep = frozenset(i for i in reserves if rng.random() < 0.5)
    cores = draw(st.sampled_from([None, 2]))
    # The speeds may have been measured with another number of workers.
    speeds = tuple(rng.uniform(0.2, 2, draw(st.sampled_from([0, n - 1, n, n + 3])))) if is_open else ()
    history = WorkerHistory(*suspects, cores=cores, asleep=asleep, reserves=reserves, speeds=speeds)
    placed = place(sizes, n, s, () if is_open else range(0, blocks + 1, blocks // n)).following(speeds)
    return placed if is_open else placed._replace(readers=placed.holders), s, fate, history


def assert_done(end, asked):
    assert end == "done"
    pairs = [(order.worker, piece) for order in asked for piece in order.pieces]
    assert len(pairs) == len(set(pairs))


@settings(max_examples=150)
@given(products(True, lambda n, s: (0, n - 1)) | products(True, lambda n, s: (n - 1, n - 1)))
def test_it_finishes_while_one_worker_is_left(product):
    end, _, asked = simulate(*product)
    assert_done(end, asked)


@given(products(True, lambda n, s: (n, n)))
def test_it_gives_up_early_only_when_all_workers_are_lost(product):
    end, _, asked = simulate(*product)
    lost = {order.worker for order in asked if order.state in ("dead", "wrong")}
    assert (end == "hopeless") == (len(lost) == len(product[0].cuts) - 1)
    assert end != "deadline" or any(order.state == "waiting" for order in asked)


@given(st.integers(1, 250), st.integers(0, 2**32))
def test_the_subtrees_of_all_shares_have_each_piece_once_for_any_n_and_speeds(n, seed):
    rng = np.random.default_rng(seed)
    placed = place(rng.random(192).tolist(), n, min(3, n - 1)).following(rng.uniform(0.1, 3, n).tolist())
    nodes = [node for run in itertools.pairwise(placed.cuts) for node in subtrees(*run)]
    assert [piece for node in nodes for piece in range(*node)] == list(range(192))
    assert all((stop - start).bit_count() == 1 and start % (stop - start) == 0 for start, stop in nodes)


@settings(max_examples=100)
@given(products(False, lambda n, s: (0, s)))
def test_with_stored_copies_it_finishes_under_any_order_of_up_to_s_faults(product):
    end, _, asked = simulate(*product)
    assert_done(end, asked)


@settings(max_examples=100)
@given(products(False, lambda n, s: (s + 1, n)))
def test_with_more_it_fails_at_once_or_at_the_deadline_unless_every_piece_is_still_held(product):
    placed, sizes = product[0], product[0].sizes
    end, _, asked = simulate(*product)
    have = {piece for order in asked if order.state == "answered" for piece in order.pieces}
    lost = {order.worker for order in asked if order.state in ("dead", "wrong")}
    gone = [
        p for p in np.flatnonzero(sizes) if p not in have and {placed.owner(p), *placed.holders[p]} <= lost
    ]
    assert (end == "hopeless") == bool(gone)
    if end == "deadline":
        assert any(order.state == "waiting" for order in asked)


def steady(**slowdowns):
    return lambda order: (order.size * slowdowns.get(f"w{order.worker}", 1), "answered")


def work(asked):
    return sum(order.size for order in asked) / 12


def test_nothing_is_hedged_while_nobody_is_late():
    end, seconds, asked = simulate(EVEN, 3, steady(w3=1.2))
    assert (end, seconds, work(asked)) == ("done", pytest.approx(1.2), pytest.approx(1))


def test_a_late_share_is_spread_over_all_the_others():
    _, seconds, asked = simulate(EVEN, 3, steady(w3=100))
    assert seconds < 1.25 + 3.01 / 16
    assert work(asked) == pytest.approx(13 / 12)


def test_a_worker_that_missed_the_last_product_is_covered_in_the_first_round():
    _, seconds, asked = simulate(EVEN, 3, steady(w3=100), WorkerHistory(absent=frozenset({3})))
    assert (seconds, {order.round for order in asked}) == (pytest.approx(1 + 2 / 16), {0})


def test_waiting_for_a_core_is_not_straggling():
    asked = [Asked(i, 0, EVEN.share(i), 1, 0.0) for i in range(12)]
    for order in asked[:10]:  # Two at a time, a second each.
        order.state, order.took, order.busy, order.cpu = "answered", 1 + order.worker // 2, 1, 1
    assert hedge(EVEN, 3, asked, (), WorkerHistory(cores=2, recent=(Slowest(6, 5),)), 6).asks == {}
    assert hedge(EVEN, 3, asked, (), WorkerHistory(cores=2, recent=(Slowest(6, 5),)), 60).asks


def settle(slowdown, products=60, placed=EVEN, history=WorkerHistory()):  # noqa: B008
    """The time and the shares of each product in a row. ``slowdown(product, worker)`` sets the speeds."""
    times, shares = [], []
    for number in range(products):
        now = placed.following(history.speeds)
        _, seconds, asked = simulate(
            now,
            3,
            lambda order, number=number: (order.size * slowdown(number, order.worker), "answered"),
            history,
        )
        first = [order for order in asked if order.round == 0]
        used = {order.worker for order in first if order.state == "answered"}
        history = rebalanced(history.after(used, set(), set(range(12)) - used), now, first, seconds)
        times.append(seconds)
        shares.append(tuple(now.cuts))
    return times, shares


@pytest.mark.parametrize("slow", [0, 5, 11])
def test_shares_settle_near_the_best_division_when_a_worker_is_three_times_slower(slow):
    times, shares = settle(lambda _, worker: 3 if worker == slow else 1)
    assert max(times[30:]) <= 1.15 * 12 / (11 + 1 / 3)
    assert len(set(shares[30:])) == 1
    assert shares[-1][slow + 1] - shares[-1][slow] <= 16 / 3 * 1.15


def test_a_worker_that_recovers_gets_its_share_back():
    _, shares = settle(lambda number, worker: 3 if worker == 5 and number < 30 else 1)
    assert shares[29] != shares[-1] == tuple(EVEN.cuts)


@pytest.mark.parametrize("noise", ["jitter", "2% slow"])
def test_noise_alone_moves_no_piece(noise):
    rng = np.random.default_rng(0)
    draws = rng.uniform(1, 1.3, (100, 12)) if noise == "jitter" else 1 + 9 * (rng.random((100, 12)) < 0.02)
    assert set(settle(lambda number, worker: draws[number, worker], 100)[1]) == {tuple(EVEN.cuts)}


def test_pieces_move_only_once_the_time_lost_pays_for_loading_them():
    def first_move(share_bytes):
        placed, history = EVEN._replace(share_bytes=share_bytes), WorkerHistory(load_speed=1.0)
        for number in range(1, 100):
            took = [3 if i == 5 else 1 for i in range(12)]
            first = [Asked(i, 0, EVEN.share(i), 1, 0, "answered", t, t) for i, t in enumerate(took)]
            if (history := rebalanced(history, placed, first, 3)).speeds:
                return number
        return math.inf

    # After the first five products, each loses about 1.9 s, and the largest new share is about 1.1.
    assert first_move(0) == 5
    assert 24 <= first_move(40) <= 30


def test_the_papers_schemes_ask_everybody_once():
    code = kofn.Code.design(4, 1)
    assert list(AskOnce(code, WorkerHistory()).whom_to_ask([], (), 0).asks) == [0, 1, 2, 3]
    asked = [Asked(i, 0, [i], 1, 0.0, "dead" if i < 2 else "waiting") for i in range(4)]
    assert AskOnce(code, WorkerHistory()).whom_to_ask(asked[1:], (), 1e9) == ({}, math.inf, False, "")
    assert AskOnce(code, WorkerHistory()).whom_to_ask(asked, (), 0).hopeless


TWO_RESERVES = WorkerHistory(asleep=frozenset({11}), reserves=frozenset({10, 11}))


def test_reserves_are_covered_for_and_not_asked_while_others_can_do_their_work():
    end, _, asked = simulate(EVEN, 3, steady(w3=100), TWO_RESERVES)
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
    assert list(AskOnce(code, TWO_RESERVES).whom_to_ask([], (), 0).asks) == list(range(10))
    assert list(AskOnce(code, TWO_RESERVES).whom_to_ask(asked, (), now).asks) == called
