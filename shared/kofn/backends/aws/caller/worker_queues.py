"""Handing orders to workers, one at a time each."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from queue import Empty, SimpleQueue
from threading import Event, Lock

from kofn._surroundings import Clock
from kofn._types import Bytes
from kofn.backends.aws.network import DROPPED
from kofn.pipeline.model.messages import Order, Reply, Result
from kofn.pipeline.worker.worker import failure

_BACKLOG = 32


@dataclass(eq=False)
class DirectJob:
    """What the worker queues know of one job."""

    inbox: SimpleQueue[Reply] = field(default_factory=SimpleQueue)
    ended: Event = field(default_factory=Event)
    """Once it is set, orders that are still waiting are dropped."""
    slowest: float | None = None
    """The seconds that the slowest answer so far has taken."""
    loading: float = 0.0
    """The seconds that a worker with nothing in its memory may need to load the largest order so far."""
    cut_off: Exception | None = None
    """The error of a call that gave up waiting for the caller's own network."""


Call = Callable[[Order, DirectJob], Bytes | None]
"""Delivers an order and waits for the packed result."""

_WorkerQueue = SimpleQueue[tuple[Order, DirectJob] | None]


def _drop_ended(queue: _WorkerQueue) -> None:
    """Behind a worker that is slow, a solver's orders would otherwise fill the memory."""
    waiting = []
    with suppress(Empty):
        while True:
            waiting.append(queue.get_nowait())
    for entry in waiting:
        if entry and not entry[1].ended.is_set():
            queue.put(entry)


class WorkerQueues:
    """A queue and a thread for each worker.

    Orders wait here and not at the worker. So a worker that falls behind never sees the jobs that
    ended meanwhile, and a worker that dies takes only the order in its hands with it.
    """

    def __init__(self, call: Call, clock: Clock) -> None:
        self._call = call
        self.clock = clock
        self._queues: dict[int, _WorkerQueue] = {}
        self._lock = Lock()

    def send(self, orders: Iterable[Order], state: DirectJob) -> None:
        with self._lock:  # All workers take concurrent jobs in the same order.
            for order in orders:
                if order.worker not in self._queues:
                    queue = self._queues[order.worker] = _WorkerQueue()
                    self.clock.start(partial(self._serve, queue), f"kofn-worker-{order.worker}")
                if self._queues[order.worker].qsize() > _BACKLOG:
                    _drop_ended(self._queues[order.worker])
                self._queues[order.worker].put((order, state))

    def close(self) -> None:
        with self._lock:
            while self._queues:
                self._queues.popitem()[1].put(None)

    def _serve(self, queue: _WorkerQueue) -> None:
        for order, state in iter(lambda: self.clock.take(queue, None), None):
            if state.ended.is_set():
                continue
            answer: Result | Bytes | None
            started = self.clock.monotonic()
            try:
                answer = self._call(order, state)
                state.slowest = max(state.slowest or 0.0, self.clock.monotonic() - started)
            except Exception as error:
                if isinstance(error.__cause__, DROPPED):
                    state.cut_off = error
                    continue
                # Whatever else keeps an answer from coming makes one more straggler.
                answer = failure(order.job, order.worker, str(error), order.round)
            if answer is not None:
                state.inbox.put(Reply(order.worker, answer, order.round))
