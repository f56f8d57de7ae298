"""When a hedged order is overdue, and which workers then cover its pieces."""

import math
from collections.abc import Collection, Iterable, Sequence
from itertools import accumulate
from statistics import median
from typing import NamedTuple

from kofn.coding.shares import Placement, placement
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.history import Asked, Next, WorkerHistory
from kofn.pipeline.schedule.reserves import call_up

PATIENCE = 1.25
"""An order is overdue once it has taken so many times what is expected."""


_JITTER = 0.002  # Seconds. Nothing is overdue by less, since any process may be kept waiting so long.


_FIRST_SPREAD, _MOST_SPREAD = 1.5, 3


def hedge(
    code: Code,
    sizes: Sequence[float],
    asked: Collection[Asked],
    lost: set[int],
    history: WorkerHistory,
    now: float,
) -> Next:
    """Do ``whom_to_ask`` for the hedged scheme: ask for each share, then for copies of what is missing."""
    placed = placement(code.workers, code.stragglers)
    if not asked:
        return Next(_first_round(code, placed, sizes, history))

    waiting = [order for order in asked if order.state == "waiting"]
    if waiting and not (lost or history.liars) and now < waiting[0].sent + _JITTER:
        return Next({}, waiting[0].sent + _JITTER)
    pace = _pace(code, asked, history)
    due = {order.worker: order.sent + pace.allowance(order) if pace else math.inf for order in waiting}
    overdue = {worker for worker, moment in due.items() if moment <= now}
    again_at = min((moment for moment in due.values() if moment > now), default=math.inf)
    if not (lost or overdue or history.liars):
        return Next({}, again_at)

    alive = [order for order in asked if order.state in ("waiting", "answered")]
    wanted = {piece for piece, size in enumerate(sizes) if size}
    out_of_reach = wanted.difference(*(order.pieces for order in alive))
    reserves = history.reserves - {order.worker for order in asked}

    def sources(piece: int) -> set[int]:
        """Who could yet be asked for it."""
        return (set(placed.holders[piece]) - lost) | (reserves & {piece // placed.each})

    if not all(map(sources, out_of_reach)):
        return Next({}, hopeless=True)
    for order in alive:
        if order.worker not in history.liars and (order.state == "answered" or order.worker not in overdue):
            wanted.difference_update(order.pieces)

    loads = dict.fromkeys(sorted(set(range(code.workers)) - lost - overdue - reserves), 0.0)
    for order in waiting:
        if order.worker in loads:  # A share is about to come, but copies may have only just been asked for.
            loads[order.worker] = order.size if order.round else 1e-6
    tried = {(order.worker, piece) for order in asked for piece in wanted.intersection(order.pieces)}
    plan = _spread(wanted, placed, sizes, loads, history.liars, tried)
    # A worker that is still busy gets its part once it has answered, if that is still the plan then.
    most = pace.largest_order if pace else math.inf
    asks = {i: _first(copies, sizes, most) for i, copies in plan.items() if i not in due}
    if not reserves:
        return Next(asks, again_at)

    stranded = wanted.difference(*plan.values())
    useful = reserves & set().union(*map(sources, stranded))
    missing = any(sources(piece) <= reserves for piece in stranded & out_of_reach)
    began = min(order.sent for order in asked)
    stalled = min((due[worker] for worker in overdue), default=math.inf)
    called, call_at = call_up(useful, int(missing), began, stalled, history, now)
    return Next(asks | called, min(again_at, call_at))


def _first(pieces: tuple[int, ...], sizes: Sequence[float], most: float) -> tuple[int, ...]:
    """As many of ``pieces`` as have at most so much work together, and at least one."""
    fitting = sum(total <= most for total in accumulate(sizes[piece] for piece in pieces))
    return pieces[: max(1, fitting)]


def _first_round(
    code: Code, placed: Placement, sizes: Sequence[float], history: WorkerHistory
) -> dict[int, tuple[int, ...]]:
    """All but the reserves are asked for their shares, so that a worker that has recovered can show it."""
    reserves = history.reserves
    suspects = (history.absent | history.liars | reserves).intersection(range(code.workers))
    asks: dict[int, tuple[int, ...]] = {
        worker: () for worker in (*sorted(suspects), *range(code.workers)) if worker not in reserves
    }
    if not suspects:
        return asks
    wanted = [piece for worker in suspects for piece in placed.share(worker) if sizes[piece]]
    loads = {worker: 0.0 for worker in range(code.workers) if worker not in suspects}
    plan = _spread(wanted, placed, sizes, loads)
    # A reserve's piece must be in some order, even if all its other holders are suspects.
    unasked = {piece for worker in reserves for piece in placed.share(worker) if sizes[piece]}
    last_resort = dict.fromkeys(sorted(suspects - reserves), 0.0)
    return asks | plan | _spread(unasked.difference(*plan.values()), placed, sizes, last_resort)


def _spread(
    pieces: Iterable[int],
    placed: Placement,
    sizes: Sequence[float],
    loads: dict[int, float],
    last_resort: Collection[int] = (),
    tried: Collection[tuple[int, int]] = (),
) -> dict[int, tuple[int, ...]]:
    """Give each piece to the least loaded of its holders, starting with the pieces that have the fewest."""
    choices = {
        piece: [i for i in placed.holders[piece] if i in loads and (i, piece) not in tried]
        for piece in pieces
    }
    plan: dict[int, list[int]] = {}
    for piece in sorted(choices, key=lambda piece: (len(choices[piece]), piece)):
        if choices[piece]:
            worker = min(choices[piece], key=lambda i: (i in last_resort, loads[i]))
            loads[worker] += sizes[piece]
            plan.setdefault(worker, []).append(piece)
    return {worker: tuple(sorted(copies)) for worker, copies in plan.items()}


class _Pace(NamedTuple):
    """How long the orders of this product are taking, in seconds."""

    transit: float
    """What the slowest order may spend on the way."""
    per_share: float
    crowded: float
    """What any order may take because the workers wait for cores."""

    @property
    def largest_order(self) -> float:
        """Where round trips are cheap, small orders leave less at stake with a helper that straggles too."""
        return max(0.4, 4 * max(self.transit, self.crowded) / max(self.per_share, 1e-9))

    def allowance(self, order: Asked) -> float:
        expected = max(self.transit + self.per_share * order.size, self.crowded)
        return max(PATIENCE * expected, expected + _JITTER)


def _pace(code: Code, asked: Collection[Asked], history: WorkerHistory) -> _Pace | None:
    """What the first round's results show, once half of the living have answered."""
    first = [order for order in asked if order.round == 0]
    timed = [order for order in first if order.took is not None]
    living = sum(order.state != "dead" for order in first)
    if not timed or len(timed) < min(living / 2, code.threshold - len(history.reserves)):
        return None
    transit = median((order.took or 0) - order.busy for order in timed)
    # Of the quicker half, so that stragglers who answer after all do not make others look punctual.
    per_share = median(sorted(order.busy / max(order.size, 0.5) for order in timed)[: math.ceil(living / 2)])
    crowded = 0.0
    if history.cores:
        cpu = median(order.cpu / max(order.size, 0.5) for order in timed)
        queueing = cpu * sum(order.size for order in first) / history.cores
        crowded = transit + _normal(queueing, [product.took - transit for product in history.recent])
    return _Pace(_normal(transit, [product.transit for product in history.recent]), per_share, crowded)


def _normal(least: float, recent: list[float]) -> float:
    """What recent products took, within bounds: they may have had stragglers, or other batches."""
    return min(max(median(recent), least), _MOST_SPREAD * least) if recent else _FIRST_SPREAD * least
