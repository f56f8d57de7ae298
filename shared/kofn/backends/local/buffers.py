"""Memory that the caller and the local workers share.

It is held in files that have no name. So only a process that is handed one can reach it, and the system
frees it with its last holder, however that ends.
"""

import fcntl
import mmap
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Lock
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from kofn._types import Array
from kofn.backends.machine import physical_memory
from kofn.kernels import dense
from kofn.kernels.residues import NUMBER
from kofn.pipeline.model.messages import JobSpec, Result
from kofn.storage.records import bytes_of

_SEAL_FUTURE_WRITE = 0x10  # Python names this only from 3.13.
_SPARE_BUFFERS = 2
_LONGEST_READ = 1 << 30
_IN_THE_MESSAGE = 1 << 14  # Bytes. For less, handing over a descriptor costs more than the copy saves.


def _nameless(size: int) -> tuple[mmap.mmap, int]:
    """A mapping to write to, and a descriptor through which the same memory can only be read."""
    with suppress(AttributeError, OSError):
        return _sealed(size)
    with tempfile.NamedTemporaryFile(prefix="kofn-") as named:
        named.truncate(size)
        return mmap.mmap(named.fileno(), size), os.open(named.name, os.O_RDONLY)


def _sealed(size: int) -> tuple[mmap.mmap, int]:
    """Do as ``_nameless`` does with a sealed memfd, which needs Linux 5.1."""
    with os.fdopen(os.memfd_create("kofn-x", os.MFD_ALLOW_SEALING | os.MFD_CLOEXEC), "r+b", 0) as file:
        file.truncate(size)
        mapping = mmap.mmap(file.fileno(), size)
        fcntl.fcntl(file, fcntl.F_ADD_SEALS, _SEAL_FUTURE_WRITE | fcntl.F_SEAL_SHRINK)
        return mapping, os.dup(file.fileno())


class Allowance(NamedTuple):
    """One worker's part of the machine. It is sent with each job, since matrices differ in their workers."""

    memory: int
    threads: int

    @classmethod
    def of(cls, workers: int) -> Self:
        """A quarter of the memory is left to the caller and the system, and no core is left idle."""
        return cls(3 * physical_memory() // (4 * workers), -(-dense.cores() // workers))


class InputBuffer:
    """Shared memory that holds a job's x and then its job spec, for all workers to read and none to write."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._mapping, self.descriptor = _nameless(size)
        self.spec = (0, 0)
        """Where the job spec starts and stops."""

    def write(self, x: Array, spec: bytes) -> None:
        dense.copy(np.frombuffer(self._mapping, x.dtype, x.size).reshape(x.shape), x)
        self.spec = (x.nbytes, x.nbytes + len(spec))
        self._mapping[slice(*self.spec)] = spec

    def close(self) -> None:
        os.close(self.descriptor)
        self._mapping.close()


class InputBuffers:
    """A pool of input buffers, which are used again because fresh memory costs more than copying x does.

    Workers keep the buffer that they were last handed, so each party has a pool of its own. A party is
    given by its workers, and as () where x is not hidden.
    """

    def __init__(self) -> None:
        self._spare = defaultdict[tuple[int, ...], list[InputBuffer]](list)
        self._closed = False

    @contextmanager
    def holding_x(
        self, x: Array, party: tuple[int, ...], spec: JobSpec, allowance: Allowance
    ) -> Iterator[InputBuffer]:
        encoded, spare = msgspec.msgpack.encode((spec, allowance)), self._spare[party]
        buffer = _take(spare, x.nbytes + len(encoded))
        try:
            buffer.write(x, encoded)
            yield buffer
        finally:
            # A late worker may still be reading, and a sparse B whose indices change could crash it.
            if self._closed or spec.panels or len(spare) >= _SPARE_BUFFERS:
                buffer.close()
            else:
                spare.append(buffer)

    def close(self) -> None:
        self._closed = True
        for spare in list(self._spare.values()):
            with suppress(IndexError):
                while True:
                    spare.pop().close()


def _take(spare: list[InputBuffer], size: int) -> InputBuffer:
    with suppress(IndexError):
        buffer = spare.pop()
        if buffer.size >= size:
            return buffer
        buffer.close()
    return InputBuffer(size)


class OutputBuffer:
    """Where one worker writes its results, and leaves those that are too large for its message.

    The same pages serve every product, because fresh ones cost more than multiplying does.
    """

    def __init__(self) -> None:
        if hasattr(os, "memfd_create"):
            self.descriptor = os.memfd_create("kofn-result")
        else:
            with tempfile.TemporaryFile() as file:
                self.descriptor = os.dup(file.fileno())
        self._mapping: mmap.mmap | None = None
        self._starts: dict[int, int] = {}  # By the id of each array of the result in hand.
        self._end = 0
        self._lock = Lock()

    def clear(self) -> None:
        """Begin a result. The caller has copied the last one by now."""
        self._starts, self._end = {}, 0

    def allocate(self, shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
        with self._lock:
            start = self._end
            self._end += -(-shape[0] * shape[1] * dtype.itemsize // dense.CACHE_LINE) * dense.CACHE_LINE
            if self._mapping is None or self._end > len(self._mapping):
                size = max(2 * self._end, mmap.PAGESIZE)  # Only the pages that are written take memory.
                os.ftruncate(self.descriptor, size)
                self._mapping = mmap.mmap(self.descriptor, size)
            array = np.ndarray(shape, dtype, self._mapping, start)
            self._starts[id(array)] = start
            return array

    def leave(self, result: Result) -> tuple[bytes, int | None]:
        """Give the message that carries ``result``, and this buffer's descriptor if that must go with it."""
        is_small = sum(values.nbytes for values in result.values) <= _IN_THE_MESSAGE

        def refer(array: Array) -> tuple[memoryview | int, str, tuple[int, ...]]:
            return bytes_of(array) if is_small else self._starts[id(array)], array.dtype.str, array.shape

        return msgspec.msgpack.encode(result, enc_hook=refer), None if is_small else self.descriptor


def take_result(message: bytes, output: int | None, places: Sequence[Array] = ()) -> Result | bytes:
    """A private copy of what a worker has left, so that nothing it does later can change the product.

    Its arrays are copied to ``places``, where they have the same shapes and types.
    """
    offered = iter(places)

    def fetch(_: type, reference: tuple[bytes | int, str, list[int]]) -> Array:
        content, dtype, shape = reference
        if dtype not in ("<f8", "<c16", "<i8", NUMBER.str):
            raise ValueError(dtype)
        if isinstance(content, bytes):
            return np.ndarray(shape, dtype, content)
        array = next(offered, None)
        if array is None or array.shape != tuple(shape) or array.dtype != dtype:
            array = np.empty(shape, dtype)
        if output is None:
            raise ValueError("truncated")
        if array.size:
            _fill(array.view(np.uint8).data.cast("B"), output, content)
        return array

    try:
        return msgspec.msgpack.decode(message, type=Result, dec_hook=fetch)
    except (msgspec.MsgspecError, OSError, MemoryError, OverflowError):
        return b""  # The tally calls that damaged.


def _fill(room: memoryview, descriptor: int, start: int) -> None:
    """Fill ``room`` from a file. One read gives less than 2 GiB on Linux, and macOS refuses more."""
    while room:
        if not (count := os.preadv(descriptor, [room[:_LONGEST_READ]], start)):
            raise ValueError("truncated")
        room, start = room[count:], start + count
