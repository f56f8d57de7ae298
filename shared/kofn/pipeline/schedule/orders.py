"""What the scheduler knows of each order, and what it decides."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from kofn.coding.ranges import Range


@dataclass(slots=True)
class Asked:
    """An order, and what has become of it."""

    worker: int
    round: int
    pieces: Sequence[int]
    size: float
    """Its work, where a share is about 1."""
    sent: float
    state: Literal["waiting", "answered", "dead", "wrong"] = "waiting"
    took: float | None = None
    """The seconds until its result came."""
    busy: float = 0.0
    """The part of ``took`` for which the worker was at work."""
    cpu: float = 0.0
    """The seconds for which it had a core, over all its threads."""
    own: bool = True
    """Whether it names the worker's own block or share."""
    loading: float = 0.0
    """The part of ``busy`` for which it was loading."""


class Next(NamedTuple):
    """The scheduler's decision: whom to ask now, and when to decide again."""

    asks: dict[int, tuple[Range, ...]]
    """The workers to ask now, each with the runs of pieces that it is to cover."""
    again_at: float = math.inf
    """When to ask again, if nothing is heard before."""
    hopeless: bool = False
    """Whether the workers that are left cannot give the product."""


def workers_in(orders: Iterable[Asked], *states: str) -> set[int]:
    """Give the workers that have an order in one of these states."""
    return {order.worker for order in orders if order.state in states}
