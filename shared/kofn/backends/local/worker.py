"""The life of a local worker's process."""

import mmap
import os
import select
import socket
from contextlib import suppress
from functools import partial

import msgspec
import numpy as np

from kofn.backends.local import wire
from kofn.backends.local.memory import Allowance, Tray
from kofn.errors import RunError, StoreError
from kofn.pipeline.messages import Brief, Order
from kofn.pipeline.work import ReadX, Worker
from kofn.storage import keys
from kofn.storage.directory import DirectoryStore

# An order with the range of its brief on the board, or the id of an encoding to forget.
_MESSAGES: msgspec.msgpack.Decoder[tuple[Order, int, int] | str] = msgspec.msgpack.Decoder(
    tuple[Order, int, int] | str
)
_BRIEFS = msgspec.msgpack.Decoder(tuple[Brief, Allowance])


class WorkerProcess:
    def __init__(self, connection: socket.socket, store: DirectoryStore, index: int) -> None:
        self._connection = connection
        self._store = store
        self._tray = Tray()
        self._worker = Worker(index, store, 0, allocate=self._tray.allocate)
        self._spilling = False

    def serve(self) -> None:
        """Reply to every order, with nothing if its job has ended, until the caller is gone."""
        with suppress(AttributeError, OSError):  # So that waking a worker does not stop the caller's sending.
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        with suppress(EOFError, ConnectionError):
            wire.send(self._connection, os.getpid().to_bytes(8))
            while True:
                message, descriptor = wire.receive(self._connection)
                if descriptor is not None:
                    board = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
                    os.close(descriptor)
                if not message:  # A call-off, for an order that has had its reply.
                    continue
                match _MESSAGES.decode(message):
                    case str(encoding):
                        self._worker.forget(encoding)
                    case (order, start, stop):
                        self._reply(order, board, slice(start, stop))

    def _reply(self, order: Order, board: mmap.mmap, brief: slice) -> None:
        self._spilling = False
        self._tray.clear()
        result = self._worker.run(order, partial(self._read, board, brief), self._called_off)
        if self._spilling and self._called_off(0):  # The caller may have cleaned up before the last write.
            with suppress(StoreError):
                self._store.delete(keys.spills(order.job))
        if result is None:
            wire.send(self._connection, b"")
        else:
            wire.send(self._connection, *self._tray.leave(result))

    def _read(self, board: mmap.mmap, place: slice) -> tuple[Brief, ReadX]:
        encoded = board[place]
        if self._called_off(0):  # Then the board may already show another job.
            raise RunError("the job has ended")
        brief, allowance = _BRIEFS.decode(encoded)
        self._worker.memory = allowance.memory + brief.nbytes  # x lies in the caller's memory.
        self._worker.threads = allowance.threads
        self._spilling = brief.spill
        x = np.ndarray(brief.shape, brief.dtype, board)
        return brief, lambda ranges: x

    def _called_off(self, seconds: float) -> bool:
        """While a worker has an order in hand, the caller sends it nothing but a call-off."""
        return bool(select.select([self._connection], [], [], seconds)[0])
