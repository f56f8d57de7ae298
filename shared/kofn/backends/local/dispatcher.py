"""Carrying orders to the local workers and their replies back, with no thread in between.

A hand-over between threads takes as long as a small product. So whichever thread is waiting for replies
listens to all the workers, and passes on what belongs to other jobs.
"""

import selectors
from collections import defaultdict
from collections.abc import Callable
from itertools import groupby
from threading import Condition, Event, Lock, Thread, current_thread

from kofn._surroundings import Clock
from kofn.backends.backend import Landing
from kofn.backends.local.buffers import InputBuffer
from kofn.backends.local.processes import Processes
from kofn.backends.local.worker_queue import LOOK_EVERY, LocalJob, QueuedOrder, WorkerQueue
from kofn.errors import RunError
from kofn.pipeline.model.messages import Order, Reply


class LocalChannel:
    """The ``Channel`` of one job to the local workers. ``buffer_of`` gives the input buffer of a party."""

    def __init__(
        self, dispatcher: "Dispatcher", buffer_of: Callable[[int | None], InputBuffer], landing: Landing
    ) -> None:
        self._state = LocalJob({}, landing)
        self._dispatcher, self._buffer_of = dispatcher, buffer_of

    def send(self, orders: list[Order]) -> None:
        for party, own in groupby(orders, lambda order: order.party):
            self._state.buffers[party] = self._buffer_of(party)
            self._dispatcher.send(self._state, list(own))

    def receive(self, seconds: float) -> list[Reply]:
        return self._dispatcher.receive(self._state, seconds)

    def call_off(self) -> None:
        if not self._state.ended:
            self._dispatcher.call_off(self._state)


class Dispatcher:
    """Routes the orders and replies of all jobs through the local workers' queues.

    Its one thread wakes twice a second to look for workers that hang.
    """

    def __init__(self, processes: Processes, clock: Clock) -> None:
        self._clock = clock
        self._selector = selector = selectors.DefaultSelector()
        self._queues = defaultdict[int, WorkerQueue](lambda: WorkerQueue(processes, selector, clock))
        self._changed = Condition()
        self._listening = Lock()
        self._closed = Event()
        self._watcher: Thread | None = None

    def send(self, state: LocalJob, orders: list[Order]) -> None:
        with self._changed:  # All workers take concurrent jobs in the same order.
            if self._watcher is None:
                self._watcher = Thread(target=self._keep_watch, name="kofn-patrol", daemon=True)
                self._watcher.start()
            for order in orders:
                state.workers.add(order.worker)
                self._queues[order.worker].take(QueuedOrder(state, order))

    def receive(self, state: LocalJob, seconds: float) -> list[Reply]:
        with self._changed:
            if self._closed.is_set():
                raise RunError("the cluster was closed")
            if not state.replies and self._listening.locked():
                self._changed.wait(seconds)
                seconds = 0
        self._listen(seconds, state)
        with self._changed:
            replies, state.replies = state.replies, []
        return replies

    def call_off(self, state: LocalJob) -> None:
        with self._changed:
            # A late worker's order must not keep y alive.
            state.ended, state.landing = True, lambda order: ()
            state.replies.clear()
            for worker in state.workers:
                self._queues[worker].call_off(state)

    def forget(self, encoding: str) -> None:
        self._listen(0)  # Workers that were late may be free by now.
        with self._changed:
            for queue in self._queues.values():
                queue.forget(encoding)

    def close(self) -> None:
        self._listen(0)  # For greetings, which tell whom to kill.
        with self._changed:
            self._closed.set()
            for queue in self._queues.values():
                queue.hang_up()
        if self._watcher and self._watcher is not current_thread():  # The garbage collector may be calling.
            self._watcher.join(5)
        if self._listening.acquire(timeout=5):
            self._selector.close()
            self._listening.release()

    def _keep_watch(self) -> None:
        while not self._clock.wait(self._closed, LOOK_EVERY):
            self._listen(0)
            with self._changed:
                for queue in self._queues.values():
                    queue.look()

    def _listen(self, seconds: float, state: LocalJob | None = None) -> None:
        """Take what has come, unless another thread is doing so. Waits only while ``state`` has no reply."""
        if not self._listening.acquire(blocking=False):
            return
        ready = []
        try:
            if not self._closed.is_set():
                ready = self._selector.select(0 if state and state.replies else seconds)
        finally:
            with self._changed:
                try:
                    for key, _ in ready:
                        if key.fileobj is key.data.connection:
                            key.data.hear()
                finally:
                    self._listening.release()
                    self._changed.notify_all()
