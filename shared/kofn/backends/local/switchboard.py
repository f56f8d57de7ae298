"""Carrying orders to the local workers and their replies back, with no thread in between.

A hand-over between threads takes as long as a small product. So whichever thread is waiting for replies
listens to all the workers, and passes on what belongs to other jobs.
"""

import os
import selectors
import socket
from collections import defaultdict, deque
from contextlib import suppress
from threading import Condition, Lock
from typing import NamedTuple

import msgspec

from kofn.backends.local import wire
from kofn.backends.local.memory import Board, take_result
from kofn.backends.local.processes import Processes
from kofn.errors import KofnError, RunError
from kofn.pipeline.messages import Order, Reply, Result
from kofn.pipeline.work import failure


class LocalLine:
    """One job's ``Line``."""

    def __init__(self, switchboard: "Switchboard", board: Board) -> None:
        self.board = board
        self.replies: list[Reply] = []
        self.ended = False
        self._switchboard = switchboard

    def send(self, orders: list[Order]) -> None:
        if orders:
            self._switchboard.send(self, orders)

    def receive(self, seconds: float) -> list[Reply]:
        return self._switchboard.receive(self, seconds)

    def call_off(self) -> None:
        if not self.ended:
            self._switchboard.call_off(self)


class _Call(NamedTuple):
    line: LocalLine
    order: Order
    is_repeat: bool = False

    def fail(self, cause: str) -> None:
        self.reply(failure(self.order.job, self.order.worker, cause, self.order.round))

    def reply(self, content: Result | bytes) -> None:
        self.line.replies.append(Reply(self.order.worker, content, self.order.round))


class _Desk:
    """One worker's process, the order in its hands, and those that wait for it.

    Orders wait here and not at the worker. So a worker that falls behind never sees the jobs that ended
    meanwhile, and a worker that dies takes only one order with it.
    """

    def __init__(self) -> None:
        self.connection: socket.socket | None = None
        self.board: Board | None = None
        """The one that the process has."""
        self.current: _Call | None = None
        self.waiting: deque[_Call] = deque()


class Switchboard:
    def __init__(self, processes: Processes) -> None:
        self._processes = processes
        self._desks: defaultdict[int, _Desk] = defaultdict(_Desk)
        self._selector = selectors.DefaultSelector()
        self._changed = Condition()
        self._listening = Lock()
        self._closed = False

    def send(self, line: LocalLine, orders: list[Order]) -> None:
        with self._changed:  # All workers take concurrent jobs in the same order.
            for order in orders:
                desk = self._desks[order.worker]
                desk.waiting.append(_Call(line, order))
                self._hand_over(desk)

    def receive(self, line: LocalLine, seconds: float) -> list[Reply]:
        with self._changed:
            if self._closed:
                raise RunError("the cluster was closed")
            if not line.replies and self._listening.locked():
                self._changed.wait(seconds)
                seconds = 0
        if self._listening.acquire(blocking=False):
            self._listen(0 if line.replies else seconds)
        with self._changed:
            replies, line.replies = line.replies, []
        return replies

    def call_off(self, line: LocalLine) -> None:
        with self._changed:
            line.ended = True
            for desk in self._desks.values():
                if desk.waiting:
                    desk.waiting = deque(call for call in desk.waiting if call.line is not line)
                if desk.connection and desk.current and desk.current.line is line:
                    with suppress(OSError):  # If it has died, listening will tell.
                        wire.send(desk.connection, b"")

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for desk in self._desks.values():
                self._hang_up(desk)
        if self._listening.acquire(timeout=5):
            self._selector.close()
            self._listening.release()

    def _listen(self, seconds: float) -> None:
        """Take every reply that comes within ``seconds``. This releases ``_listening``."""
        ready = []
        try:
            if not self._closed:
                ready = self._selector.select(seconds)
        finally:
            with self._changed:
                try:
                    for key, _ in ready:
                        if key.fileobj is key.data.connection:
                            self._take_reply(key.data)
                            self._hand_over(key.data)
                finally:
                    self._listening.release()
                    self._changed.notify_all()

    def _take_reply(self, desk: _Desk) -> None:
        assert desk.connection is not None
        call = desk.current
        try:
            message, tray = wire.receive(desk.connection)
            desk.current = None
        except (EOFError, OSError) as error:
            self._bury(desk, error)
            return
        except BaseException:  # After Ctrl-C, there is no telling whether the reply was read.
            self._bury(desk, EOFError())
            raise
        try:
            if message and call and not call.line.ended:
                call.reply(take_result(message, tray))
        finally:
            if tray is not None:
                os.close(tray)

    def _hand_over(self, desk: _Desk) -> None:
        """Give an idle worker its next order, and start its process if it has none."""
        while desk.waiting and desk.current is None:
            call = desk.current = desk.waiting.popleft()
            board = call.line.board
            try:
                if desk.connection is None:
                    desk.connection = self._processes.spawn(call.order.worker)
                    wire.limit_waiting(desk.connection, 5)
                    self._selector.register(desk.connection, selectors.EVENT_READ, desk)
                message = msgspec.msgpack.encode((call.order, *board.brief))
                wire.send(desk.connection, message, None if desk.board is board else board.descriptor)
                desk.board = board
            except (OSError, KofnError) as error:
                self._bury(desk, error)
            except BaseException:
                self._bury(desk, EOFError())
                raise

    def _bury(self, desk: _Desk, error: Exception) -> None:
        """Deal with the order of a worker that is gone."""
        call = desk.current
        self._hang_up(desk)
        if call is None or call.line.ended:
            return
        # A broken pipe or a reset means that it died without reading the order: try its successor.
        if isinstance(error, ConnectionError) and not call.is_repeat:
            desk.waiting.appendleft(call._replace(is_repeat=True))
        else:
            call.fail("its process died" if isinstance(error, EOFError | ConnectionError) else str(error))

    def _hang_up(self, desk: _Desk) -> None:
        connection, desk.connection, desk.current = desk.connection, None, None
        desk.board = None
        if connection is not None:
            with suppress(KeyError):
                self._selector.unregister(connection)
            connection.close()
