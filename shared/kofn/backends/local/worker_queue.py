"""The caller's end of one local worker: its process, the order in its hands, and those that wait for it."""

import logging
import os
import selectors
import socket
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import psutil

from kofn._surroundings import Clock
from kofn.backends.backend import Landing
from kofn.backends.local import wire
from kofn.backends.local.buffers import InputBuffer, take_result
from kofn.backends.local.processes import InFlight, Processes
from kofn.errors import KofnError
from kofn.pipeline.model.messages import Order, Reply, Result
from kofn.pipeline.model.settings import DEFAULT_TIMEOUT
from kofn.pipeline.worker.worker import failure

_BUSY = (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)
_log = logging.getLogger(__name__)

LOOK_EVERY = 0.5
"""The seconds between two calls of ``WorkerQueue.look``."""

_HUNG_AFTER = 6  # Looks.
_MOST_TRIES = 3


class Watchdog:
    """Counts the looks in a row at which a process had not moved.

    Looks are counted and not seconds, so that nothing seems to hang after the whole machine was suspended.
    """

    def __init__(self) -> None:
        self._seen: object = None
        self._still = 0

    def look(self, process: psutil.Process | None) -> int:
        """A process that has used a core since the last look, or waits for a core or a disk, has moved."""
        seen, is_busy = None, False
        if process is not None:
            with suppress(psutil.Error):
                seen, is_busy = (process.pid, process.cpu_times()[:2]), process.status() in _BUSY
        self._still = 0 if is_busy or seen != self._seen else self._still + 1
        self._seen = seen
        return self._still


@dataclass(eq=False)
class LocalJob:
    """What the worker queues know of one job."""

    buffers: dict[int | None, InputBuffer]
    """By party."""
    landing: Landing
    replies: list[Reply] = field(default_factory=list)
    workers: set[int] = field(default_factory=set)
    """The workers that it has had an order for."""
    ended: bool = False


class QueuedOrder(NamedTuple):
    """An order in a worker queue, with its job and the number of times that it has been tried."""

    state: LocalJob
    order: Order
    tries: int = 1

    def reply(self, content: Result | bytes) -> None:
        self.state.replies.append(Reply(self.order.worker, content, self.order.round))


class WorkerQueue:
    """One local worker's process, with the orders that wait for it.

    Orders wait here and not at the worker. So a worker that falls behind never sees the jobs that ended
    meanwhile, and a worker that dies takes only one order with it. The dispatcher lets one thread at a time
    use a queue.
    """

    def __init__(self, processes: Processes, selector: selectors.BaseSelector, clock: Clock) -> None:
        self.connection: socket.socket | None = None
        self._process: psutil.Process | None = None  # Known once it has greeted.
        self._in_flight: InFlight | None = None  # Until then.
        self._buffer: InputBuffer | None = None  # The one that the process has.
        self._current: QueuedOrder | None = None
        self._handed_at = 0.0
        self._watchdog = Watchdog()
        self._waiting: deque[QueuedOrder] = deque()
        self._to_forget: list[str] = []
        self._processes = processes
        self._selector = selector
        self._clock = clock

    def take(self, call: QueuedOrder) -> None:
        self._waiting.append(call)
        self._hand_over()

    def call_off(self, state: LocalJob) -> None:
        if self._waiting:
            self._waiting = deque(call for call in self._waiting if call.state is not state)
        if self.connection and self._current and self._current.state is state:
            with suppress(OSError):  # If it has died, listening will tell.
                wire.send(self.connection, b"")

    def forget(self, encoding: str) -> None:
        if self.connection:
            self._to_forget.append(encoding)
            self._hand_over()

    def hear(self) -> None:
        """Take the message that has come."""
        assert self.connection is not None
        try:
            self._receive(self.connection)
        except (EOFError, OSError, psutil.Error) as error:
            # A reset means that it died without reading the order, and so does a missing greeting.
            unread = isinstance(error, ConnectionError) or self._process is None
            self._bury("its process died", again=unread)
        except BaseException:  # After Ctrl-C, there is no telling whether the reply was read.
            self._bury("its process died", again=False)
            raise
        self._hand_over()

    def look(self) -> None:
        """Replace the process if it has an order in hand and does nothing. One that is busy is left alone."""
        if self._in_flight and self._in_flight.fork_server.poll() is not None:
            self._close_far_end()  # Listening then tells whether the worker was forked in time.
        if (call := self._current) is None:
            return
        held = self._clock.monotonic() - self._handed_at
        if held < LOOK_EVERY + (0 if call.state.ended else call.order.delay):
            return
        # Until the worker has greeted, it is the fork server that should be at work.
        suspect = self._process or self._processes.fork_server()
        spins = call.state.ended and held > DEFAULT_TIMEOUT
        if self._watchdog.look(suspect) < _HUNG_AFTER and not spins:
            return
        worker, job = call.order.worker, call.order.job
        _log.warning("worker %d has hung for %.0f s, and is replaced", worker, held, extra={"job": job})
        if self._process is None:
            _kill_stopped_children(suspect)
        _kill(suspect)
        self._bury("its process hung", again=True)
        self._hand_over()

    def hang_up(self) -> None:
        """A stopped process would never notice that its connection has closed, so it is killed."""
        connection, process = self.connection, self._process
        self.connection = self._process = self._current = self._buffer = None
        self._to_forget.clear()
        self._close_far_end()
        _kill(process)
        if connection is not None:
            with suppress(KeyError):
                self._selector.unregister(connection)
            connection.close()

    def _close_far_end(self) -> None:
        in_flight, self._in_flight = self._in_flight, None
        if in_flight:
            in_flight.end.close()

    def _receive(self, connection: socket.socket) -> None:
        message, output = wire.receive(connection)
        try:
            if self._process is None:
                self._close_far_end()
                self._process = psutil.Process(int.from_bytes(message))
                return
            call, self._current = self._current, None
            if message and call and not call.state.ended:
                places = () if output is None else call.state.landing(call.order)
                call.reply(take_result(message, output, places))
        finally:
            if output is not None:
                os.close(output)

    def _hand_over(self) -> None:
        """Give an idle worker what waits for it."""
        while self._current is None and (self._waiting or self._to_forget):
            try:
                self._send_next()
            except (OSError, KofnError) as error:
                died = isinstance(error, ConnectionError)
                self._bury("its process died" if died else str(error), again=died)
            except BaseException:
                self._bury("its process died", again=False)
                raise

    def _send_next(self) -> None:
        if self.connection and self._to_forget:
            wire.send(self.connection, msgspec.msgpack.encode(self._to_forget.pop()))
            return
        call = self._current = self._waiting.popleft()
        self._handed_at, self._watchdog = self._clock.monotonic(), Watchdog()
        if self.connection is None:
            self.connection, self._in_flight = self._processes.spawn(call.order.worker)
            wire.limit_waiting(self.connection, 5)
            self._selector.register(self.connection, selectors.EVENT_READ, self)
        buffer = call.state.buffers[call.order.party]
        message = msgspec.msgpack.encode((call.order, *buffer.spec))
        wire.send(self.connection, message, None if self._buffer is buffer else buffer.descriptor)
        self._buffer = buffer

    def _bury(self, cause: str, *, again: bool) -> None:
        """Deal with the order of a worker that is gone: fail it, or try it ``again`` with a successor."""
        call = self._current
        self.hang_up()
        if call is None or call.state.ended:
            return
        if again and call.tries < _MOST_TRIES:
            self._waiting.appendleft(call._replace(tries=call.tries + 1))
        else:
            call.reply(failure(call.order.job, call.order.worker, cause, call.order.round))


def _kill_stopped_children(fork_server: psutil.Process | None) -> None:
    """Kill workers that were stopped before they could greet. Only the fork server knows of them."""
    with suppress(psutil.Error):
        for child in fork_server.children() if fork_server else ():
            with suppress(psutil.Error):
                if child.status() == psutil.STATUS_STOPPED:
                    child.kill()


def _kill(process: psutil.Process | None) -> None:
    """psutil makes sure that the id has not passed to another process."""
    if process is not None:
        with suppress(psutil.Error):
            process.kill()
