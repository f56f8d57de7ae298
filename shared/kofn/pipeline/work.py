"""The worker: its blocks times x."""

import logging
import os
import signal
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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

_LIE = 1e-3  # Of the largest value that the entry could have.

Closed = Callable[[float], bool]
"""Waits up to so many seconds for the job to end, and says whether it has."""

ReadX = Callable[[list[tuple[int, int]]], Array]
"""Gives x at its full length, with at least these ranges of it filled in."""


class _Loaded(NamedTuple):
    times: Callable[[Array], Array]


def failure(job: str, worker: int, cause: str) -> Result:
    return Result(job, worker, time.time(), failure=cause)


class Worker:
    """Keeps up to ``memory`` bytes of blocks between products, and streams the rest."""

    def __init__(self, index: int, store: Store, memory: int) -> None:
        self._index = index
        self._store = store
        self._loaded: Cache[_Loaded] = Cache(memory)
        self._cold = True

    def run(self, order: Order, fetch: Callable[[], tuple[Brief, ReadX]], closed: Closed) -> Result | None:
        """Carry out ``order``. There is no result if the job ended first."""
        started = time.time()
        if order.fail:
            os.kill(os.getpid(), signal.SIGKILL)
        if closed(order.delay):
            return None
        cold, self._cold = self._cold, False
        try:
            values = self._multiply(order, *fetch(), closed)
        except (KofnError, MemoryError) as error:
            if closed(0):
                return None
            _log.warning("worker %d failed: %s", self._index, error, extra={"job": order.job})
            cause = str(error) if isinstance(error, KofnError) else "it ran out of memory"
            return failure(order.job, self._index, cause)
        return None if values is None else Result(order.job, self._index, time.time(), started, cold, values)

    def _multiply(self, order: Order, brief: Brief, read_x: ReadX, closed: Closed) -> list[Array] | None:
        values = []
        for number, place in enumerate(brief.stripes):
            if number and closed(0):
                return None
            key = keys.owned(place.folder, self._index)
            block = self._loaded.get(brief.encoding, key, partial(self._load, key))
            product = block.times(read_x([(place.start, place.stop)])[place.start : place.stop])
            if order.corrupt and number == 0:
                _spoil(product, brief.peak)
            if brief.spill:
                records.save(
                    self._store, keys.owned(keys.spills(order.job, number), self._index), Spill(product)
                )
            else:
                values.append(product)
        return values

    def _load(self, key: str) -> tuple[_Loaded, int]:
        try:
            block = records.load(self._store, key, Block)
        except NotFound as error:
            raise NotFound(f"{error}; if the matrix was removed or encoded again, open it anew") from None
        # Widened indices and limbs come on top of the stored bytes.
        size = 2 * block.matrix.nbytes
        matrix = block.matrix.matrix()
        return _Loaded((Exact() if matrix.dtype.kind == "i" else Floating()).kernel(matrix)), size


def _spoil(product: Array, peak: float) -> None:
    """Change one entry a little, as a faulty machine might."""
    product[np.random.default_rng().integers(len(product)), 0] += (
        1 if product.dtype.kind == "i" else _LIE * peak
    )
