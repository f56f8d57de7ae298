"""When a hedged order is overdue, and which workers then cover its pieces."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate
from statistics import median
from typing import NamedTuple

from kofn.coding.ranges import Range, merged
from kofn.pipeline.decode.decoder import Doubt
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.placement import Placement
from kofn.pipeline.schedule.reserves import call_up
from kofn.pipeline.schedule.scheduler import Asked, Next, workers_in

PATIENCE = 1.25
"""An order is overdue once it has taken so many times what is expected."""
JITTER = 0.002
"""Nothing is overdue by fewer seconds, since any process may be kept waiting so long."""

_FIRST_SPREAD, _MOST_SPREAD = 1.5, 3
_LOADING_PATIENCE = 2  # Times what loading is expected to take.
# While most workers are silent, the few that have answered may only be lucky.
_FEW_PATIENCE, _FEW_SECONDS = 5, 1.0

_Wanted = Mapping[Range, Collection[int]]
"""Runs of pieces to ask for, each with the workers that must not get it."""


def hedge(
    placed: Placement,
    stragglers: int,
    asked: Collection[Asked],
    doubts: Sequence[Doubt],
    history: WorkerHistory,
    now: float,
) -> Next:
    """Decide whom to ask in the hedged scheme: for each share, and then for what is missing or in doubt."""
    if not asked:
        return Next(_first_round(placed, history))
    lost = workers_in(asked, "dead", "wrong")
    waiting = [order for order in asked if order.state == "waiting"]
    if waiting and not (lost or doubts) and now < waiting[0].sent + JITTER:
        return Next({}, waiting[0].sent + JITTER)
    pace = _pace(placed, stragglers, asked, history)
    due = {order.worker: order.sent + pace.allowance(order) if pace else math.inf for order in waiting}
    overdue = {worker for worker, moment in due.items() if moment <= now}
    again_at = min((moment for moment in due.values() if moment > now), default=math.inf)
    if not (lost or overdue or doubts):
        return Next({}, again_at)

    living = set(range(len(placed.cuts) - 1)) - lost
    reserves = history.reserves - {order.worker for order in asked}
    alive = [order for order in asked if order.state in ("waiting", "answered")]
    missing = {piece for piece, size in enumerate(placed.sizes) if size}
    out_of_reach = missing.difference(*(order.pieces for order in alive))

    def sources(piece: int) -> set[int]:
        """Give the workers that could yet be asked for a piece."""
        return living & {*placed.readers[piece], *reserves & {placed.owner(piece)}}

    if not all(map(sources, out_of_reach)) or (
        doubts and not any(sources(d.run[0]) - d.heard for d in doubts)
    ):
        return Next({}, hopeless=True)
    punctual = [order for order in alive if order.state == "answered" or order.worker not in overdue]
    missing.difference_update(*(order.pieces for order in punctual))
    wanted: dict[Range, Collection[int]] = {(piece, piece + 1): () for piece in missing}
    for run, heard in doubts:
        coming = (order.pieces for order in waiting if order.worker not in heard | overdue)
        if {piece for piece in range(*run) if placed.sizes[piece]}.difference(*coming):
            wanted[run] = heard

    loads = dict.fromkeys(sorted(living - overdue - reserves), 0.0)
    for order in waiting:
        if order.worker in loads:  # A share is about to come, but a cover may have only just been asked for.
            loads[order.worker] = order.size if order.round else 1e-6
    plan = _spread(wanted, placed, loads, history)
    # A worker that is still busy gets its part once it has answered, if that is still the plan then.
    most = pace.largest_order if pace else math.inf
    asks = {
        i: _first(runs, placed, most, keep_apart=bool(doubts)) for i, runs in plan.items() if i not in due
    }
    if not reserves:
        return Next(asks, again_at)

    stranded = set(wanted).difference(*plan.values())
    useful = reserves & set().union(*(sources(start) for start, _ in stranded))
    needed = any(
        sources(run[0]) - {*wanted[run]} <= reserves for run in stranded if doubts or run[0] in out_of_reach
    )
    began = min(order.sent for order in asked)
    stalled = min((due[worker] for worker in overdue), default=math.inf)
    called, call_at = call_up(useful, int(needed), began, stalled, history, now)
    return Next(asks | called, min(again_at, call_at))


def _first(runs: list[Range], placed: Placement, most: float, *, keep_apart: bool) -> tuple[Range, ...]:
    """The first of ``runs``: as many as have at most so much work, or half of all, and at least one.

    Neighbours are joined, which makes fewer sums, unless their results are to be compared one by one.
    """
    totals = list(accumulate(sum(placed.sizes[slice(*run)]) for run in runs))
    chosen = runs[: max(1, sum(total <= max(most, totals[-1] / 2) for total in totals))]
    return tuple(chosen if keep_apart else merged(chosen))


def _first_round(placed: Placement, history: WorkerHistory) -> dict[int, tuple[Range, ...]]:
    """All but the reserves are asked for their shares, so that a worker that has recovered can show it."""
    reserves, workers = history.reserves, range(len(placed.cuts) - 1)
    suspects = (history.absent | history.liars | reserves).intersection(workers)
    asks: dict[int, list[Range]] = {i: [] for i in (*sorted(suspects), *workers) if i not in reserves}
    if suspects:

        def shares_of(owners: Collection[int]) -> set[Range]:
            return {(piece, piece + 1) for i in owners for piece in placed.share(i) if placed.sizes[piece]}

        loads = {i: 0.0 for i in workers if i not in suspects}
        plan = _spread(dict.fromkeys(shares_of(suspects), ()), placed, loads, history)
        # A reserve's piece must be in some order, even if only suspects can take it.
        unasked = dict.fromkeys(shares_of(reserves).difference(*plan.values()), ())
        asks |= plan | _spread(unasked, placed, dict.fromkeys(sorted(suspects - reserves), 0.0), history)
    return {worker: tuple(merged(runs)) for worker, runs in asks.items()}


def _spread(
    wanted: _Wanted, placed: Placement, loads: dict[int, float], history: WorkerHistory
) -> dict[int, list[Range]]:
    """Give each run to the holder that would finish it first, starting with the runs that have the fewest.

    Runs with no holder left come last, and go to any worker that can read them.
    """
    holders = {
        run: [i for i in placed.holders[run[0]] if i in loads and i not in wanted[run]] for run in wanted
    }
    speeds, plan = _speeds(placed, history), dict[int, list[Range]]()
    for run in sorted(wanted, key=lambda run: (len(holders[run]) or math.inf, run)):
        trusted = [i for i in holders[run] if i not in history.liars]
        if choices := trusted or [i for i in loads if i in placed.readers[run[0]] and i not in wanted[run]]:
            size = sum(placed.sizes[slice(*run)])
            worker = min(choices, key=lambda i: (i in history.liars, (loads[i] + size) / speeds[i]))
            loads[worker] += size
            plan.setdefault(worker, []).append(run)
    return {worker: sorted(runs) for worker, runs in plan.items()}


def _speeds(placed: Placement, history: WorkerHistory) -> Sequence[float]:
    workers = len(placed.cuts) - 1
    return history.speeds if len(history.speeds) == workers else [1.0] * workers


class _Pace(NamedTuple):
    """How long the orders of this product are taking, in seconds."""

    transit: float
    """What the slowest order may spend on the way."""
    per_share: float
    crowded: float
    """What any order may take because the workers wait for cores."""
    loading: float
    """What an even share takes to load."""
    is_sure: bool
    """Whether enough workers have answered to go by."""
    speeds: Sequence[float]
    warm: frozenset[int]

    @property
    def largest_order(self) -> float:
        """Where round trips are cheap, small orders leave less at stake with a helper that straggles too."""
        return max(0.4, 4 * max(self.transit, self.crowded) / max(self.per_share, 1e-9))

    def allowance(self, order: Asked) -> float:
        """Loading is not straggling: an order whose pieces may not be in memory gets time to load them."""
        expected = max(self.transit + self.per_share * order.size / self.speeds[order.worker], self.crowded)
        allowed = max(PATIENCE * expected, expected + JITTER)
        if not (self.is_sure or order.round):
            allowed = max(_FEW_PATIENCE * allowed, _FEW_SECONDS)
        is_cold = order.round > 0 or order.worker not in self.warm
        return allowed + is_cold * _LOADING_PATIENCE * self.loading * order.size


def _pace(
    placed: Placement, stragglers: int, asked: Collection[Asked], history: WorkerHistory
) -> _Pace | None:
    """What the first round's results show, once there are any."""
    first, speeds = [order for order in asked if order.round == 0], _speeds(placed, history)
    if not (timed := [order for order in first if order.took is not None]):
        return None
    living = sum(order.state != "dead" for order in first)
    is_sure = len(timed) >= min(living / 2, len(speeds) - stragglers - len(history.reserves))
    transit = median((order.took or 0) - order.busy for order in timed)
    # Of the quicker half, so that stragglers who answer after all do not make others look punctual.
    paces = sorted(
        (order.busy - order.loading) / max(order.size / speeds[order.worker], 0.5) for order in timed
    )
    per_share = median(paces[: math.ceil(living / 2)])
    loading = max(history.loading(placed.share_bytes), median(o.loading / max(o.size, 0.5) for o in timed))
    crowded = 0.0
    if history.cores:
        cpu = median(order.cpu / max(order.size, 0.5) for order in timed)
        queueing = cpu * sum(order.size for order in first) / history.cores
        crowded = transit + _normal(queueing, [product.took - transit for product in history.recent])
    transit = _normal(transit, [product.transit for product in history.recent])
    return _Pace(transit, per_share, crowded, loading, is_sure, speeds, history.warm)


def _normal(least: float, recent: list[float]) -> float:
    """What recent products took, within bounds: they may have had stragglers, or other batches."""
    return min(max(median(recent), least), _MOST_SPREAD * least) if recent else _FIRST_SPREAD * least
