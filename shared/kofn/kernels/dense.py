"""Passes over a long vector or batch on all cores.

For a matrix with few nonzeros in a row, x weighs as much as the matrix, so these cost as much as multiplying.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from kofn._container import container
from kofn._types import Array

T = TypeVar("T")

CACHE_LINE = 64

_LEAST_BYTES = 1 << 22  # For each thread. Less is read in about the time that it takes to start one.
_IN_CACHE = 1 << 17  # Entries.
_FOLD = 64  # Rows that are reduced as one, because numpy is slow along a short axis.


def cores() -> int:
    """Count the cores that this process may use, by its affinity and its container's CPU quota.

    A quota is rounded up, so one of 1.5 cores gives 2.

    >>> kofn.cores() >= 1
    True
    """
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(visible, container().cores))


def by_rows(action: Callable[[slice], T], x: Array) -> list[T]:
    """What ``action`` gives for each of a few ranges of x's rows. A large x has one for each core."""
    if x.nbytes < 2 * _LEAST_BYTES or (threads := min(cores(), x.nbytes // _LEAST_BYTES)) == 1:
        return [action(slice(0, len(x)))]
    first, *others = (slice(len(x) * i // threads, len(x) * (i + 1) // threads) for i in range(threads))
    with ThreadPoolExecutor(len(others)) as pool:
        working = pool.map(action, others)
        return [action(first), *working]


def aligned(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """Make zeros that start on a cache line. The kernel sums a batch into it a fifth faster."""
    spacious = np.zeros(shape[0] * shape[1] * dtype.itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, spacious.data, -spacious.ctypes.data % CACHE_LINE)


def copy(out: Array, x: Array) -> None:
    by_rows(lambda rows: np.copyto(out[rows], x[rows]), x)


def peaks(x: Array) -> Array:
    """The largest magnitude in each column of a real ``x``. It is not finite if an entry is not."""
    width = x.shape[1]
    if x.size <= _IN_CACHE or not x.flags.c_contiguous:
        return _peaks(x)
    fold = _FOLD if width > 1 else 1
    step = fold * max(1, _IN_CACHE // (fold * width))

    def of_rows(rows: slice) -> Array:
        whole = rows.stop - (rows.stop - rows.start) % fold
        parts = (x[start : min(whole, start + step)] for start in range(rows.start, whole, step))
        folded = [_peaks(part.reshape(-1, fold * width)).reshape(fold, width) for part in parts]
        return _peaks(np.concatenate([*folded, x[whole : rows.stop]]))

    return _peaks(np.array(by_rows(of_rows, x)))


def _peaks(x: Array) -> Array:
    if x.size <= _IN_CACHE // 8:  # The copy costs less than a second pass does.
        return np.asarray(np.maximum.reduce(abs(x), initial=0.0))
    return np.asarray(np.maximum(x.max(axis=0, initial=0.0), -x.min(axis=0, initial=0.0)))


def least_magnitudes(x: Array) -> Array:
    """The smallest magnitude other than 0 in each column of ``x``, and infinity for a column of zeros.

    The magnitude of a complex number is taken to be that of its larger part.
    """
    least, step = np.full(x.shape[1], np.inf), max(1, _IN_CACHE // (2 * x.shape[1]))
    for start in range(0, len(x), step):
        part = x[start : start + step]
        sizes = np.maximum(abs(part.real), abs(part.imag)) if x.dtype.kind == "c" else abs(part)
        if not (found := sizes.min(axis=0)).all():
            found = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        np.minimum(least, found, out=least)
    return least
