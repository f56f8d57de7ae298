"""Whom to ask next: a pure function of the code, what has been heard, and the time."""

import math
from collections.abc import Collection, Sequence

from kofn.pipeline.model.code import Code
from kofn.pipeline.model.history import Asked, Next, WorkerHistory
from kofn.pipeline.schedule.hedging import hedge
from kofn.pipeline.schedule.reserves import call_up


def whom_to_ask(
    code: Code, sizes: Sequence[float], asked: Collection[Asked], history: WorkerHistory, now: float
) -> Next:
    """The paper's schemes ask each worker once. The hedged one then has copies stand in for what is missing.

    ``sizes`` is the work in each piece, and ``asked`` is in the order of sending. ``history.liars`` are the
    workers whose answers cannot be relied on yet.
    """
    lost = {order.worker for order in asked if order.state in ("dead", "wrong")}
    if code.hedged:
        return hedge(code, sizes, asked, lost, history, now)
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
