"""The worker: one block times x."""

import logging
import os
import signal
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from kofn._types import Array
from kofn.coding.exact import Exact
from kofn.coding.floating import Floating
from kofn.errors import KofnError, NotFound
from kofn.pipeline.messages import Block, Brief, Order, Result, Spill
from kofn.storage import keys, records
from kofn.storage.cache import Cache
from kofn.storage.store import Store

_log = logging.getLogger(__name__)

Closed = Callable[[float], bool]
"""Waits up to so many seconds for the job to end, and says whether it has."""


def failure(job: str, worker: int, cause: str) -> Result:
    return Result(job, worker, time.time(), failure=cause)


class Worker:
    """Keeps up to ``memory`` bytes of blocks between products, and streams the rest."""

    def __init__(self, index: int, store: Store, memory: int) -> None:
        self._index = index
        self._store = store
        self._kernels: Cache[Callable[[Array], Array]] = Cache(memory)
        self._cold = True

    def run(self, order: Order, closed: Closed) -> Result | None:
        """Carry out ``order``. There is no result if the job ended first."""
        started = time.time()
        if order.fail:
            os.kill(os.getpid(), signal.SIGKILL)
        if closed(order.delay):
            return None
        cold, self._cold = self._cold, False
        try:
            values = self._multiply(order, closed)
        except (KofnError, MemoryError) as error:
            if closed(0):
                return None
            _log.warning("worker %d failed: %s", self._index, error, extra={"job": order.job})
            cause = str(error) if isinstance(error, KofnError) else "it ran out of memory"
            return failure(order.job, self._index, cause)
        return None if values is None else Result(order.job, self._index, time.time(), started, cold, values)

    def _multiply(self, order: Order, closed: Closed) -> list[Array] | None:
        if order.task is None:
            task = records.load(self._store, keys.brief(order.job), Brief)
        else:
            task = records.unpack(order.task, Brief, "the task")
        values = []
        for number, (folder, start, stop) in enumerate(task.stripes):
            if closed(0):
                return None
            key = keys.owned(folder, self._index)
            product = self._kernels.get(task.encoding, key, partial(self._load, key))(task.x[start:stop])
            if order.corrupt and number == 0:
                _spoil(product)
            if task.spill:
                piece = keys.owned(keys.spills(order.job, number), self._index)
                records.save(self._store, piece, Spill(product))
            else:
                values.append(product)
        return values

    def _load(self, key: str) -> tuple[Callable[[Array], Array], int]:
        try:
            block = records.load(self._store, key, Block)
        except NotFound as error:
            raise NotFound(f"{error}; if the matrix was removed or encoded again, open it anew") from None
        # Widened indices and limbs come on top of the stored bytes.
        size = 2 * block.matrix.nbytes
        matrix = block.matrix.matrix()
        return (Exact() if matrix.dtype.kind == "i" else Floating()).kernel(matrix), size


def _spoil(product: Array) -> None:
    """Change one entry a little, as a faulty machine might."""
    product.flat[np.random.default_rng().integers(product.size)] += 1 if product.dtype.kind == "i" else 1e-3
