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
from kofn.backends.local.memory import Tray
from kofn.errors import RunError, StoreError
from kofn.pipeline.messages import Brief, Order
from kofn.pipeline.work import ReadX, Worker
from kofn.storage import keys
from kofn.storage.directory import DirectoryStore


class WorkerProcess:
    def __init__(self, connection: socket.socket, store: DirectoryStore, index: int, memory: int) -> None:
        self._connection = connection
        self._store = store
        self._worker = Worker(index, store, memory)
        self._tray = Tray()
        self._board: tuple[int, mmap.mmap] | None = None
        self._spilling = False

    def serve(self) -> None:
        """Reply to every order, with nothing if its job has ended, until the caller is gone."""
        with suppress(EOFError, ConnectionError):
            while True:
                (length, number, *brief), descriptor = wire.receive(self._connection, wire.ORDER)
                if descriptor is None:
                    continue  # A call-off, for an order that has had its reply.
                if self._board is None or self._board[0] != number:
                    self._board = number, mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
                os.close(descriptor)
                order = msgspec.msgpack.decode(self._connection.recv(length, socket.MSG_WAITALL), type=Order)
                self._reply(order, self._board[1], slice(*brief))

    def _reply(self, order: Order, board: mmap.mmap, brief: slice) -> None:
        self._spilling = False
        result = self._worker.run(order, partial(self._read, board, brief), self._called_off)
        if self._spilling and self._called_off(0):  # The caller may have cleaned up before the last write.
            with suppress(StoreError):
                self._store.delete(keys.spills(order.job))
        if result is None:
            self._connection.send(wire.NO_RESULT)
        else:
            wire.send(self._connection, wire.REPLY.pack(*self._tray.leave(result)), self._tray.descriptor)

    def _read(self, board: mmap.mmap, place: slice) -> tuple[Brief, ReadX]:
        encoded = board[place]
        if self._called_off(0):  # Then the board may already show another job.
            raise RunError("the job has ended")
        brief = msgspec.msgpack.decode(encoded, type=Brief)
        self._spilling = brief.spill
        x = np.ndarray(brief.shape, brief.dtype, board)
        return brief, lambda ranges: x

    def _called_off(self, seconds: float) -> bool:
        """While a worker has an order in hand, the caller sends it nothing but a call-off."""
        return bool(select.select([self._connection], [], [], seconds)[0])
