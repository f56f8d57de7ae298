"""When to call up the workers that are held in reserve, because they are paid for by the hour."""

import math
from collections.abc import Set

from kofn.coding.ranges import Range
from kofn.pipeline.model.history import WorkerHistory

_STALL = 0.25  # Seconds before a reserve that is up gets its order.
_STALL_BEFORE_A_BOOT = 5.0  # Longer than a function's cold start, and short beside a boot.


def call_up(
    useful: Set[int], missing: int, began: float, stalled: float, history: WorkerHistory, now: float
) -> tuple[dict[int, tuple[Range, ...]], float]:
    """The reserves to ask now for their own blocks, and when to think of the others again.

    Args:
        useful: The reserves that have no order yet, and could help.
        missing: How many of them are needed even if every order under way is answered.
        began: When the first orders were sent.
        stalled: Since when the reserves would have been enough to finish. It may be infinite.
    """
    asks: dict[int, tuple[Range, ...]] = {}
    again_at = math.inf
    for tier, least in ((useful - history.asleep, _STALL), (useful & history.asleep, _STALL_BEFORE_A_BOOT)):
        due = now if missing > len(asks) else stalled + max(least, stalled - began)
        if due <= now:
            asks |= dict.fromkeys(sorted(tier), ())
        elif tier:
            again_at = min(again_at, due)
    return asks, again_at
