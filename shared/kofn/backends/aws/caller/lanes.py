"""Handing orders to workers, one at a time each."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from threading import Event, Lock, Thread

from kofn._types import Bytes
from kofn.pipeline.messages import Order
from kofn.pipeline.work import failure
from kofn.storage import records

Call = Callable[[Order, Event], Bytes | None]
"""Delivers an order and waits for the packed result. The event is set when the job has ended."""

Inbox = SimpleQueue[tuple[int, Bytes]]
_Lane = SimpleQueue[tuple[Order, Event, Inbox] | None]


_BACKLOG = 32


def _drop_ended(lane: _Lane) -> None:
    """Behind a worker that hangs, a solver's orders would otherwise fill the memory."""
    waiting = []
    with suppress(Empty):
        while True:
            waiting.append(lane.get_nowait())
    for entry in waiting:
        if entry and not entry[1].is_set():
            lane.put(entry)


class Lanes:
    """A queue and a thread for each worker.

    Orders wait here and not at the worker. So a worker that falls behind never sees the jobs that
    ended meanwhile, and a worker that dies takes only the order in its hands with it.
    """

    def __init__(self, call: Call) -> None:
        self._call = call
        self._lanes: dict[int, _Lane] = {}
        self._lock = Lock()

    @contextmanager
    def dispatch(self, orders: Iterable[Order]) -> Iterator[Inbox]:
        """Send ``orders``, and yield the queue of answers. The job ends with the ``with`` block."""
        inbox, ended = Inbox(), Event()
        try:
            with self._lock:  # All workers take concurrent jobs in the same order.
                for order in orders:
                    if order.worker not in self._lanes:
                        lane = self._lanes[order.worker] = _Lane()
                        name = f"kofn-worker-{order.worker}"
                        Thread(target=self._serve, args=(lane,), name=name, daemon=True).start()
                    if self._lanes[order.worker].qsize() > _BACKLOG:
                        _drop_ended(self._lanes[order.worker])
                    self._lanes[order.worker].put((order, ended, inbox))
            yield inbox
        finally:
            ended.set()

    def close(self) -> None:
        with self._lock:
            while self._lanes:
                self._lanes.popitem()[1].put(None)

    def _serve(self, lane: _Lane) -> None:
        for order, ended, inbox in iter(lane.get, None):
            if ended.is_set():
                continue
            try:
                answer = self._call(order, ended)
            except Exception as error:  # Whatever keeps an answer from coming makes one more straggler.
                answer = b"".join(records.pack(failure(order.job, order.worker, str(error))))
            if answer is not None:
                inbox.put((order.worker, answer))
