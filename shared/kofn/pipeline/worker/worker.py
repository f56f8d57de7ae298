"""The worker, which multiplies the blocks that an order names by x."""

import logging
import operator
import os
import signal
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn._surroundings import SYSTEM_CLOCK, Clock
from kofn._types import CSR, Array
from kofn.coding.ranges import subtrees
from kofn.coding.sparse import major_range, product_in_runs
from kofn.errors import Cancelled, KofnError
from kofn.pipeline.model.messages import JobSpec, Order, Result, ResultTile, Sparse, unpack_panel
from kofn.pipeline.worker.block_cache import BlockCache, NamedBlock, NamedBlocks
from kofn.pipeline.worker.blocks import LoadedBlock
from kofn.pipeline.worker.fault_injection import corrupt, corrupted
from kofn.pipeline.worker.summed_products import Buffers, TreeSum, add_stored
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

_log = logging.getLogger(__name__)

Closed = Callable[[float], bool]
"""Waits up to so many seconds for the job to end, and says whether it has."""

ReadX = Callable[[list[tuple[int, int]]], Array]
"""Gives x at its full length, with at least these ranges of it filled in."""


Allocate = Callable[[tuple[int, int], np.dtype[Any]], Array]
"""Gives an uninitialised array for one stripe of a result."""


def failure(job: str, worker: int, cause: str, round: int) -> Result:
    """Make the result that says why a worker could not carry out its order."""
    return Result(job, worker, 0.0, failure=cause, round=round)


class Worker:
    """Multiplies the blocks that an order names, and keeps as many as fit for the next product.

    Args:
        index: Its number.
        store: Where its blocks lie.
        memory: The bytes for its blocks and for the work on one order. Blocks that do not fit are streamed.
        threads: How many cores it may use.
        allocate: Where results are to be written.
        clock: Times its work.
    """

    def __init__(
        self,
        index: int,
        store: Store,
        memory: int,
        threads: int = 1,
        allocate: Allocate = np.empty,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self.memory = memory
        self.threads = threads
        self._index = index
        self._store = store
        self._allocate = allocate
        self._blocks = BlockCache(index, store)
        self._buffers: Buffers = {}
        self._clock = clock
        self._cold = True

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
        started, cpu = self._clock.time(), self._clock.cpu_time()
        if order.fail:
            os.kill(os.getpid(), signal.SIGKILL)
        if order.delay and closed(order.delay):
            return None
        cold, self._cold = self._cold, False
        try:
            if order.addition:
                total = add_stored(self._store, order.addition)
                total[0, 0] += order.corrupt * (1 + abs(total).max())
                return Result(
                    order.job, self._index, self._clock.time(), started, cold, [total], round=order.round
                )
            spec, read_x = fetch()
            spec = spec.of_party(order.party)
            free = self.memory - spec.nbytes - spec.result_bytes - self.threads * spec.stripe_bytes
            began, sources = self._clock.time(), self._blocks.named_by(order, spec, free)
            buffers = self._buffers if spec.summed else {}
            self._buffers = {}  # Until the order is finished: one that breaks off leaves a sum in them.
            work = _Work(
                order, spec, sources, self._blocks, self._store, read_x, closed, self._allocate, buffers
            )
            self._blocks.load_ahead(spec, sources, work.require_open)
            loading, values = self._clock.time() - began, work.carry_out(self.threads)
            self._buffers = buffers
        except (KofnError, MemoryError) as error:
            if closed(0):
                return None
            _log.warning("worker %d failed: %s", self._index, error, extra={"job": order.job})
            cause = str(error) if isinstance(error, KofnError) else "it ran out of memory"
            return replace(failure(order.job, self._index, cause, order.round), error=type(error).__name__)
        result = Result(order.job, self._index, self._clock.time(), started, cold, values, round=order.round)
        cpu = self._clock.cpu_time() - cpu
        return replace(result, cpu=cpu, kernel=work.kernel, loading=loading, terms=work.terms)

    def forget(self, encoding: str) -> None:
        self._blocks.forget(encoding)
        self._buffers = {}


@dataclass
class _Work:
    """The multiplying that one order asks for."""

    order: Order
    spec: JobSpec
    sources: NamedBlocks
    blocks: BlockCache
    store: Store
    read_x: ReadX
    closed: Closed
    allocate: Allocate
    buffers: Buffers
    kernel: str | None = None
    terms: tuple[int, int] | None = None
    has_corrupted: bool = False

    def require_open(self) -> None:
        if self.closed(0):
            raise Cancelled("the job has ended")

    def carry_out(self, threads: int) -> list[Array]:
        """The arrays of the result. There are none if they have gone to the store as tiles."""
        if self.spec.only_load:
            return []
        if self.spec.panels:
            self.terms = 0, 0
            for number in self.sources:
                self._sparse_stripe(number)
            return []
        if self.spec.summed:
            return self._sums(threads)
        # Threads take whole stripes. Where there are too few of those, they share the rows of a block.
        at_once = max(1, min(threads, len(self.sources)))
        stripes = in_parallel(partial(self._stripe, -(-threads // at_once)), list(self.sources), at_once)
        return [values for kept in stripes for values in kept]

    def _get(self, source: NamedBlock) -> LoadedBlock:
        self.require_open()
        return self.blocks.get(self.spec, source)

    def _must_corrupt(self, size: int) -> bool:
        """An injected fault changes one entry of the first array that has any."""
        must = self.order.corrupt and size > 0 and not self.has_corrupted
        self.has_corrupted |= must
        return must

    def _stripe(self, threads: int, number: int) -> list[Array]:
        blocks = list(map(self._get, self.sources[number]))
        dtype = np.result_type(self.spec.dtype, *(block.dtype for block in blocks))
        product, start = self._new(sum(block.height for block in blocks), dtype), 0
        for block in blocks:
            own = product[start : start + block.height]
            block.multiply(self.read_x(block.needs), own, threads)
            start, self.kernel = start + block.height, block.kernel
            if self._must_corrupt(len(own)):
                corrupt(self.order, own, None if block.is_scaled else block.matrix(), self.spec.peak)
        return self._kept(number, product)

    def _sums(self, threads: int) -> list[Array]:
        spec, pieces, values = self.spec, self.blocks.pieces(self.spec).adding_to(self.spec.triangle), []
        assert pieces.cut[0].stored is not None
        dtype = np.result_type(spec.dtype, pieces.cut[0].stored.widen_to)
        tree = TreeSum(pieces, self.sources, self._get, self.read_x, spec, dtype, self.buffers)
        nodes = [node for run in (self.order.share, *self.order.copies) for node in subtrees(*run)]
        for number, node in enumerate(nodes):
            reach = pieces.reach(node)
            total = self._new(reach.stop - reach.start, dtype)
            tree.write(node, total, threads)
            if self._must_corrupt(len(total)):
                corrupt(self.order, total, None, spec.peak)
            values += self._kept(number, total)
        self.kernel = tree.kernel
        return values

    def _sparse_stripe(self, number: int) -> None:
        """Multiply by a sparse B. Each tile is stored as soon as it is ready."""
        if not (blocks := list(map(self._get, self.sources[number]))):
            return
        parts = [sp.csr_array(block.matrix()) for block in blocks]
        inputs, self.kernel = blocks[0].inputs, "scipy"
        rows = parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr")
        is_scaled = blocks[0].is_scaled
        times = product_in_runs if is_scaled else operator.matmul  # Plain pieces give scipy's own bits.
        for index, panel in enumerate(self.spec.panels):
            self.require_open()
            B = unpack_panel(self.read_x([(panel.first_byte, panel.end_byte)]), panel)
            B_rows = major_range(B, inputs.start, inputs.stop)
            tile = times(rows, B_rows)
            self._count_terms(self.sources[number], parts, np.diff(B_rows.indptr))
            if self._must_corrupt(min(tile.shape)):
                tile = corrupted(self.order, tile, None if is_scaled else rows, B)
            self._store_tile(self.spec.tile(number, index), Sparse(Packed.compressed(tile)))

    def _count_terms(self, sources: list[NamedBlock], parts: list[CSR], row_nnz: Array) -> None:
        """Each nonzero of a block meets all those in one row of B."""
        own, covered = self.terms or (0, 0)
        for source, part in zip(sources, parts, strict=True):
            terms = int(row_nnz[part.indices].sum(dtype=np.int64))
            own, covered = (own + terms, covered) if source.is_own else (own, covered + terms)
        self.terms = own, covered

    def _new(self, rows: int, dtype: np.dtype[Any]) -> Array:
        return (np.empty if self.spec.tiled else self.allocate)((rows, self.spec.shape[1]), dtype)

    def _kept(self, number: int, values: Array) -> list[Array]:
        """``values`` for the result, unless it has no rows or goes to the store."""
        if len(values) and self.spec.shares_sums:
            key = keys.answer(keys.shared_sums(self.order.job, number), self.order.worker, self.order.round)
            self.store.put(key, [records.bytes_of(values)])
        elif len(values) and self.spec.tiled:
            self._store_tile(number, ResultTile(values))
        return [values] if len(values) and not self.spec.tiled else []

    def _store_tile(self, number: int, tile: ResultTile | Sparse) -> None:
        order = self.order
        records.save(self.store, keys.answer(keys.tiles(order.job, number), order.worker, order.round), tile)
