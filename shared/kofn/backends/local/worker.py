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
from kofn.backends.local.buffers import Allowance, OutputBuffer
from kofn.errors import RunError, StoreError
from kofn.pipeline.model.messages import JobSpec, Order
from kofn.pipeline.worker.worker import ReadX, Worker
from kofn.storage import keys
from kofn.storage.directory import DirectoryStore

# An order with the range of its job spec in the input buffer, or the id of an encoding to forget.
_MESSAGES: msgspec.msgpack.Decoder[tuple[Order, int, int] | str] = msgspec.msgpack.Decoder(
    tuple[Order, int, int] | str
)
_SPECS = msgspec.msgpack.Decoder(tuple[JobSpec, Allowance])


class WorkerProcess:
    """The main loop of a local worker: it reads orders from a socket, and replies on it."""

    def __init__(self, connection: socket.socket, store: DirectoryStore, index: int) -> None:
        self._connection = connection
        self._store = store
        self._output = OutputBuffer()
        self._worker = Worker(index, store, 0, allocate=self._output.allocate)
        self._storing_tiles = False

    def serve(self) -> None:
        """Reply to every order, with nothing if its job has ended, until the caller is gone."""
        with suppress(AttributeError, OSError):  # So that waking a worker does not stop the caller's sending.
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        with suppress(EOFError, ConnectionError):
            wire.send(self._connection, os.getpid().to_bytes(8))
            while True:
                message, descriptor = wire.receive(self._connection)
                if descriptor is not None:
                    buffer = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
                    os.close(descriptor)
                if not message:  # A call-off, for an order that has had its reply.
                    continue
                match _MESSAGES.decode(message):
                    case str(encoding):
                        self._worker.forget(encoding)
                    case (order, start, stop):
                        self._reply(order, buffer, slice(start, stop))

    def _reply(self, order: Order, buffer: mmap.mmap, spec: slice) -> None:
        self._storing_tiles = False
        self._output.clear()
        result = self._worker.run(order, partial(self._read, buffer, spec), self._called_off)
        # The caller may have cleaned up before the last write.
        if self._storing_tiles and self._called_off(0):
            with suppress(StoreError):
                self._store.delete(keys.tiles(order.job))
        if result is None:
            wire.send(self._connection, b"")
        else:
            wire.send(self._connection, *self._output.leave(result))

    def _read(self, buffer: mmap.mmap, place: slice) -> tuple[JobSpec, ReadX]:
        encoded = buffer[place]
        if self._called_off(0):  # Then the input buffer may already hold another job.
            raise RunError("the job has ended")
        spec, allowance = _SPECS.decode(encoded)
        self._worker.memory = allowance.memory + spec.nbytes  # x lies in the caller's memory.
        self._worker.threads = allowance.threads
        self._storing_tiles = spec.tiled
        x = np.ndarray(spec.shape, spec.dtype, buffer)
        return spec, lambda ranges: x

    def _called_off(self, seconds: float) -> bool:
        """While a worker has an order in hand, the caller sends it nothing but a call-off."""
        return bool(select.select([self._connection], [], [], seconds)[0])
