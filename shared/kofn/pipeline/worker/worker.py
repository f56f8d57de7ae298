"""The worker, which multiplies the blocks that an order names by x."""

import logging
import operator
import os
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn._types import CSR, Array
from kofn.coding.sparse import major_range, product_in_runs
from kofn.errors import KofnError
from kofn.pipeline.model.messages import JobSpec, Order, Place, Result, ResultTile, Sparse, unpack_panel
from kofn.pipeline.worker.blocks import LoadedBlock
from kofn.pipeline.worker.fault_injection import corrupt, corrupted
from kofn.storage import keys, records
from kofn.storage.cache import Cache
from kofn.storage.packed import Packed
from kofn.storage.store import Store

_log = logging.getLogger(__name__)

Closed = Callable[[float], bool]
"""Waits up to so many seconds for the job to end, and says whether it has."""

ReadX = Callable[[list[tuple[int, int]]], Array]
"""Gives x at its full length, with at least these ranges of it filled in."""


Allocate = Callable[[tuple[int, int], np.dtype[Any]], Array]
"""Gives an uninitialised array for one stripe of a result."""

_COPIES = 8  # Copies of other workers' pieces may take one part in so many of the memory.


def failure(job: str, worker: int, cause: str, round: int) -> Result:
    """Make the result that says why a worker could not carry out its order."""
    return Result(job, worker, time.time(), failure=cause, round=round)


class Worker:
    """Multiplies the blocks that an order names, and keeps as many as fit for the next product.

    Args:
        index: Its number.
        store: Where its blocks lie.
        memory: The bytes for its blocks and for the work on one order. Blocks that do not fit are streamed.
        threads: How many cores it may use.
        allocate: Where results are to be written.
    """

    def __init__(
        self, index: int, store: Store, memory: int, threads: int = 1, allocate: Allocate = np.empty
    ) -> None:
        self.memory = memory
        self.threads = threads
        self._index = index
        self._store = store
        self._allocate = allocate
        self._own: Cache[LoadedBlock] = Cache(memory)
        self._copies: Cache[LoadedBlock] = Cache(0)
        self._cold = True
        self._kernel: str | None = None  # That of the order in hand.

    def run(self, order: Order, fetch: Callable[[], tuple[JobSpec, ReadX]], closed: Closed) -> Result | None:
        """Carry out one order.

        Args:
            order: Which blocks to multiply, and any fault to inject.
            fetch: Gives the job spec, and a function that reads x as (inputs, vectors).
            closed: Tells whether the job has ended.

        Returns:
            A result with one (rows, vectors) array for each stripe, or with the cause of a failure. Tiled
            results go to the store instead. None means that the job ended first.
        """
        started, cpu = time.time(), time.process_time()
        if order.fail:
            os.kill(os.getpid(), signal.SIGKILL)
        if order.delay and closed(order.delay):
            return None
        cold, self._cold, self._kernel = self._cold, False, None
        try:
            spec, read_x = fetch()
            self._make_room(spec)
            values = (self._multiply_sparse if spec.panels else self._multiply)(order, spec, read_x, closed)
        except (KofnError, MemoryError) as error:
            if closed(0):
                return None
            _log.warning("worker %d failed: %s", self._index, error, extra={"job": order.job})
            cause = str(error) if isinstance(error, KofnError) else "it ran out of memory"
            return failure(order.job, self._index, cause, order.round)
        if values is None:
            return None
        result = Result(order.job, self._index, time.time(), started, cold, values, round=order.round)
        return replace(result, cpu=time.process_time() - cpu, kernel=self._kernel)

    def forget(self, encoding: str) -> None:
        self._own.forget(encoding)
        self._copies.forget(encoding)

    def _make_room(self, spec: JobSpec) -> None:
        free = self.memory - spec.nbytes - spec.result_bytes - self.threads * spec.stripe_bytes
        self._own.resize(free - free // _COPIES)
        self._copies.resize(free // _COPIES)

    def _multiply(self, order: Order, spec: JobSpec, read_x: ReadX, closed: Closed) -> list[Array] | None:
        """Threads take whole stripes. Where there are too few of those, they share the rows of a block."""
        at_once = min(self.threads, len(spec.stripes))
        to_corrupt = [True] if order.corrupt else []

        def stripe(number: int) -> list[Array] | None:
            if number and closed(0):
                return None
            place = spec.stripes[number]
            blocks = list(self._blocks(order, spec.encoding, place))
            shape = sum(block.height for block in blocks), spec.shape[1]
            dtype = np.result_type(spec.dtype, *(block.dtype for block in blocks))
            product, start = (np.empty if spec.tiled else self._allocate)(shape, dtype), 0
            for block in blocks:
                x, own = read_x(block.needs)[place.start : place.stop], product[start : start + block.height]
                block.multiply(x, own, -(-self.threads // at_once))
                start, self._kernel = start + block.height, block.kernel
                if to_corrupt and len(own):
                    to_corrupt.clear()
                    corrupt(own, block.matrix(), block.is_scaled, spec.peak)
            if not spec.tiled:
                return [product]
            self._store_tile(order, number, ResultTile(product))
            return []

        values: list[Array] = []
        with ThreadPoolExecutor(at_once) if at_once > 1 else nullcontext() as pool:
            for part in (pool.map if pool else map)(stripe, range(len(spec.stripes))):
                if part is None:
                    return None
                values += part
        return values

    def _multiply_sparse(
        self, order: Order, spec: JobSpec, read_x: ReadX, closed: Closed
    ) -> list[Array] | None:
        """Multiply by a sparse B. Each tile is stored as soon as it is ready, so the result is empty."""
        must_corrupt, self._kernel = order.corrupt, "scipy"
        for number, place in enumerate(spec.stripes):
            blocks = list(self._blocks(order, spec.encoding, place))
            rows, is_scaled = _sparse_rows(blocks, place), any(block.is_scaled for block in blocks)
            times = product_in_runs if is_scaled else operator.matmul  # Plain pieces give scipy's own bits.
            for index, panel in enumerate(spec.panels):
                if closed(0):
                    return None
                B = unpack_panel(read_x([(panel.first_byte, panel.end_byte)]), panel)
                tile = times(rows, major_range(B, place.start, place.stop))
                if must_corrupt and min(tile.shape):
                    tile, must_corrupt = corrupted(tile, rows, is_scaled, B), False
                self._store_tile(order, spec.tile(number, index), Sparse(Packed.compressed(tile)))
        return []

    def _store_tile(self, order: Order, number: int, part: ResultTile | Sparse) -> None:
        records.save(self._store, keys.answer(keys.tiles(order.job, number), self._index, order.round), part)

    def _blocks(self, order: Order, encoding: str, place: Place) -> Iterator[LoadedBlock]:
        """What the order names of one stripe, loaded one at a time."""
        if order.own:
            key = keys.owned(place.folder, self._index)
            yield self._own.get(encoding, key, partial(LoadedBlock.load, self._store, key, place))
        for piece in order.copies:
            if piece not in place.empty:
                key = keys.copy(place.folder, piece, self._index)
                yield self._copies.get(encoding, key, partial(LoadedBlock.load, self._store, key, place))


def _sparse_rows(blocks: list[LoadedBlock], place: Place) -> CSR:
    width = place.stop - place.start
    parts = [sp.csr_array(block.matrix()) for block in blocks] or [sp.csr_array((0, width))]
    return parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr")
