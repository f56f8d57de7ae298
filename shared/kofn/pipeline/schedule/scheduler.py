"""Whom to ask next: a pure function of the code, what has been heard, and the time."""

import math
from collections.abc import Collection, Sequence

from kofn.pipeline.decode.decoder import Doubt
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.placement import Placement
from kofn.pipeline.schedule.hedging import hedge
from kofn.pipeline.schedule.orders import Asked, Next
from kofn.pipeline.schedule.reserves import call_up


def whom_to_ask(
    code: Code,
    placed: Placement | None,
    asked: Collection[Asked],
    history: WorkerHistory,
    now: float,
    doubts: Sequence[Doubt] = (),
) -> Next:
    """Decide which workers get an order now.

    The paper's schemes ask each worker once. The hedged scheme uses hedged requests: when a worker is
    overdue, others are asked for its pieces.

    Args:
        code: The code of the matrix.
        placed: In the hedged scheme, the pieces and whose they are.
        asked: The orders so far, in the order of sending.
        history: What is known of the workers.
        now: The time, on the clock of ``Asked.sent``.
        doubts: In the hedged scheme, what other workers are to repeat because the check has failed.

    Returns:
        The workers to ask, when to decide again, and whether the product has become impossible.
    """
    if placed:
        return hedge(placed, code.stragglers, asked, doubts, history, now)
    lost = {order.worker for order in asked if order.state in ("dead", "wrong")}
    if not asked:
        return Next({i: () for i in range(code.workers) if i not in history.reserves})
    if len(lost) > code.stragglers:
        return Next({}, hopeless=True)
    if not (reserves := history.reserves - {order.worker for order in asked}):
        return Next({})
    began = min(order.sent for order in asked)
    came = [began, *sorted(order.sent + (order.took or 0) for order in asked if order.state == "answered")]
    from_others = max(0, code.threshold - len(reserves))
    stalled = came[from_others] if from_others < len(came) else math.inf
    return Next(*call_up(reserves, code.threshold - (len(asked) - len(lost)), began, stalled, history, now))
