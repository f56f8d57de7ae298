"""What a schedule knows of each order and what it decides, with the schedule of the paper's schemes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from kofn.coding.ranges import Range
from kofn.pipeline.decode.decoder import Doubt
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.schedule.reserves import call_up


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
    cause: str = ""
    """Why not, where the number of workers that are lost does not tell."""


def workers_in(orders: Iterable[Asked], *states: str) -> set[int]:
    """Give the workers that have an order in one of these states."""
    return {order.worker for order in orders if order.state in states}


class Schedule(ABC):
    """Whom to ask during one job. The defaults suit a scheme whose workers each have one fixed block."""

    has_rounds: bool
    """Whether there may be orders after the first round."""
    idle: frozenset[int] = frozenset()
    """The workers that get no order at first, besides the history's reserves."""

    @abstractmethod
    def whom_to_ask(self, asked: Collection[Asked], doubts: Sequence[Doubt], now: float) -> Next:
        """Decide which workers get an order now. This changes nothing, and reads no clock.

        Args:
            asked: The orders so far, in the order of sending.
            doubts: What other workers are to repeat because the check has failed.
            now: The time, on the clock of ``Asked.sent``.
        """

    @abstractmethod
    def learned(self, own: Collection[Asked], now: float) -> WorkerHistory:
        """Give what the next product should know of the workers, from their ``own`` orders in this one."""

    def share(self, worker: int) -> Range:
        """Give the run of pieces that is a worker's own."""
        return 0, 0

    def size(self, worker: int, pieces: Sequence[int]) -> float:
        """Give the work in an order, where a usual one has 1."""
        return 1.0

    def covered(self, order: Asked) -> list[int] | None:
        """Give the workers that an order stands in for, or None if it is for its worker's own block alone."""
        return None

    def terms(self, order: Asked) -> float | None:
        """Estimate the terms in an order for a sparse B. None means that they go by its nonzeros."""
        return None

    def count_terms(self, order: Asked, own: int, covered: int) -> None:  # noqa: B027
        """Hear how many terms an answer had in its worker's own block, and in what it covered."""


class AskOnce(Schedule):
    """The schedule of the paper's schemes: all but the reserves are asked at once, and any k suffice.

    ``can_decode`` tells of k or more workers whether their rows of the generator have full rank.
    """

    def __init__(
        self,
        code: Code,
        history: WorkerHistory,
        can_decode: Callable[[set[int]], bool] = lambda workers: True,
    ) -> None:
        self._code, self._history, self._can_decode = code, history, can_decode
        self.has_rounds = bool(history.reserves)

    def whom_to_ask(self, asked: Collection[Asked], doubts: Sequence[Doubt], now: float) -> Next:
        code, history = self._code, self._history
        lost = workers_in(asked, "dead", "wrong")
        if not asked:
            return Next({i: () for i in range(code.workers) if i not in history.reserves})
        if len(lost) > code.stragglers or (lost and not self._can_decode(set(range(code.workers)) - lost)):
            return Next({}, hopeless=True)
        if not (reserves := history.reserves - {order.worker for order in asked}):
            return Next({})
        began = min(order.sent for order in asked)
        came = [
            began,
            *sorted(order.sent + (order.took or 0) for order in asked if order.state == "answered"),
        ]
        from_others = max(0, code.threshold - len(reserves))
        stalled = came[from_others] if from_others < len(came) else math.inf
        hoped_for = {order.worker for order in asked} - lost
        missing = max(code.threshold - len(hoped_for), 0 if self._can_decode(hoped_for) else 1)
        return Next(*call_up(reserves, missing, began, stalled, history, now))

    def learned(self, own: Collection[Asked], now: float) -> WorkerHistory:
        # Being late matters only for who is held in reserve.
        on_ec2 = {i for i, kind in enumerate(self._history.kinds) if kind == "ec2"}
        used = workers_in(own, "answered")
        return self._history.after(used, workers_in(own, "wrong"), on_ec2 - used)
