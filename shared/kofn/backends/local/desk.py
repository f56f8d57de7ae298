"""The caller's end of one local worker: its process, the order in its hands, and those that wait for it."""

import logging
import os
import selectors
import socket
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import psutil

from kofn.backends.backend import Landing
from kofn.backends.local import wire
from kofn.backends.local.memory import Board, take_result
from kofn.backends.local.processes import Processes
from kofn.backends.local.pulse import Pulse
from kofn.errors import KofnError
from kofn.pipeline.messages import Order, Reply, Result
from kofn.pipeline.settings import DEFAULT_TIMEOUT
from kofn.pipeline.work import failure

_log = logging.getLogger(__name__)

LOOK_EVERY = 0.5
"""The seconds between two calls of ``Desk.look``."""

_HUNG_AFTER = 6  # Looks.
_MOST_TRIES = 3


@dataclass(eq=False)
class Docket:
    """What the desks know of one job."""

    board: Board
    landing: Landing
    replies: list[Reply] = field(default_factory=list)
    ended: bool = False


class Call(NamedTuple):
    docket: Docket
    order: Order
    tries: int = 1

    def reply(self, content: Result | bytes) -> None:
        self.docket.replies.append(Reply(self.order.worker, content, self.order.round))


class Desk:
    """Orders wait here and not at the worker.

    So a worker that falls behind never sees the jobs that ended meanwhile, and a worker that dies takes
    only one order with it. The switchboard lets one thread at a time use a desk.
    """

    def __init__(self, processes: Processes, selector: selectors.BaseSelector) -> None:
        self.connection: socket.socket | None = None
        self._process: psutil.Process | None = None  # Known once it has greeted.
        self._board: Board | None = None  # The one that the process has.
        self._current: Call | None = None
        self._handed_at = 0.0
        self._pulse = Pulse()
        self._waiting: deque[Call] = deque()
        self._to_forget: list[str] = []
        self._processes = processes
        self._selector = selector

    def take(self, call: Call) -> None:
        self._waiting.append(call)
        self._hand_over()

    def call_off(self, docket: Docket) -> None:
        if self._waiting:
            self._waiting = deque(call for call in self._waiting if call.docket is not docket)
        if self.connection and self._current and self._current.docket is docket:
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
        if (call := self._current) is None:
            return
        held = time.monotonic() - self._handed_at
        if held < LOOK_EVERY + (0 if call.docket.ended else call.order.delay):
            return
        # Until the worker has greeted, it is the nursery that should be at work.
        suspect = self._process or self._processes.nursery()
        spins = call.docket.ended and held > DEFAULT_TIMEOUT
        if self._pulse.look(suspect) < _HUNG_AFTER and not spins:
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
        self.connection = self._process = self._current = self._board = None
        self._to_forget.clear()
        _kill(process)
        if connection is not None:
            with suppress(KeyError):
                self._selector.unregister(connection)
            connection.close()

    def _receive(self, connection: socket.socket) -> None:
        message, tray = wire.receive(connection)
        try:
            if self._process is None:
                self._process = psutil.Process(int.from_bytes(message))
                return
            call, self._current = self._current, None
            if message and call and not call.docket.ended:
                call.reply(
                    take_result(message, tray, () if tray is None else call.docket.landing(call.order))
                )
        finally:
            if tray is not None:
                os.close(tray)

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
        self._handed_at, self._pulse = time.monotonic(), Pulse()
        if self.connection is None:
            self.connection = self._processes.spawn(call.order.worker)
            wire.limit_waiting(self.connection, 5)
            self._selector.register(self.connection, selectors.EVENT_READ, self)
        board = call.docket.board
        message = msgspec.msgpack.encode((call.order, *board.brief))
        wire.send(self.connection, message, None if self._board is board else board.descriptor)
        self._board = board

    def _bury(self, cause: str, *, again: bool) -> None:
        """Deal with the order of a worker that is gone: fail it, or try it ``again`` with a successor."""
        call = self._current
        self.hang_up()
        if call is None or call.docket.ended:
            return
        if again and call.tries < _MOST_TRIES:
            self._waiting.appendleft(call._replace(tries=call.tries + 1))
        else:
            call.reply(failure(call.order.job, call.order.worker, cause, call.order.round))


def _kill_stopped_children(nursery: psutil.Process | None) -> None:
    """A worker that was stopped before it could greet is known only to the nursery, and would outlive it."""
    with suppress(psutil.Error):
        for child in nursery.children() if nursery else ():
            with suppress(psutil.Error):
                if child.status() == psutil.STATUS_STOPPED:
                    child.kill()


def _kill(process: psutil.Process | None) -> None:
    """psutil makes sure that the id has not passed to another process."""
    if process is not None:
        with suppress(psutil.Error):
            process.kill()
