"""A layout deals the columns of A into blocks, so that coded blocks stay sparse and loads are even.

Any dealing decodes. The columns at one position of the k blocks form a *ring*, and a worker adds up
a window of ω neighbours from each ring. If those share their rows, the sum stays sparse. Turning a
ring changes which worker gets which window, and so evens out the loads.

A large matrix is judged by seeded samples: of its rows if its columns are long, and of its rings.
"""

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, CSR, Array
from kofn.coding.similarity import likeness, orders
from kofn.coding.sparse import padded_rows, selector

_ALIKE = 0.1  # Below this likeness, no grouping saves more than a few percent.
_WORTH_A_SEARCH = 0.18  # A search takes longer than the encoding, so it must promise this likeness,
_LEAST_ADVANCE = 0.05  # and this much more than the orders at hand have.
_LEAST_GAIN = 1.02
_WIDEST_WINDOW = 16  # Wider ones are modelled as this wide, which bounds the time.
_SAMPLE_NNZ = 1 << 19  # A matrix of up to this size is counted whole.
_SAMPLE_LENGTH = 256  # The nonzeros that a sample of the rows leaves in the mean column.
_LEAST_RINGS = 64
_TURNING_STEPS = 32


def deal(A: CSC, support: Array, layout: str) -> Array:
    """Assign the columns of A to blocks, by ordering them by similarity and balancing greedily.

    The "auto" layout departs from the "contiguous" one only if that makes the heaviest block lighter.

    Args:
        A: The matrix, of shape (t, r).
        support: Which blocks each task combines, of shape (workers, tasks, blocks).
        layout: "auto" or "contiguous".

    Returns:
        Column numbers, of shape (blocks, height). Spare places hold r, r + 1, ….
    """
    k = support.shape[2]
    height = max(1, -(-A.shape[1] // k))
    contiguous = np.arange(k * height).reshape(k, height)
    if layout == "contiguous" or k == 1 or A.nnz == 0:
        return contiguous
    P = _thinned(pattern(A, contiguous.size))
    sizes = np.diff(P.indptr)
    totals = sizes[contiguous].sum(axis=1).astype(float)
    width = int(np.clip(np.median(support.sum(axis=2)), 1, _WIDEST_WINDOW))
    candidates = [contiguous.ravel(), np.argsort(sizes, kind="stable")]
    possible, at_hand = likeness(P, candidates) if width > 1 else (0.0, 0.0)
    if possible < _ALIKE and totals.max() <= _LEAST_GAIN * totals.mean():
        return contiguous
    if possible >= max(_WORTH_A_SEARCH, at_hand + _LEAST_ADVANCE):
        candidates += orders(P)
    windows = (np.arange(k) - np.arange(k)[:, None]) % k < width
    tables = (order.reshape(height, k).T for order in candidates)
    turned = (_turned(table, _estimated_unions(P, table, windows)) for table in tables)
    _, dealt = min(turned, key=lambda peak_and_table: peak_and_table[0])
    # Of the k equivalent turns of the whole, take the one most like the contiguous layout. Then
    # what cannot be evened out does not fall on the same workers in every stripe.
    ours = sizes[dealt].sum(axis=1)
    dealt = np.roll(dealt, max(range(k), key=lambda turn: float(np.roll(ours, turn) @ totals)), axis=0)
    before, after = (loads(P, table, support, estimate=True).max() for table in (contiguous, dealt))
    return dealt if before > _LEAST_GAIN * after else contiguous


def pattern(A: CSC, count: int) -> CSR:
    """Aᵀ with ones for its values, and ``count`` rows."""
    rows = padded_rows(A, count)
    return sp.csr_array((np.ones(A.nnz, np.float32), rows.indices, rows.indptr), shape=rows.shape)


def loads(P: CSR, table: Array, support: Array, *, estimate: bool = False) -> Array:
    """The nonzeros of each worker's block under a dealing, or an ``estimate`` of them from a sample."""
    tasks, which = np.unique(support.reshape(-1, len(table)), axis=0, return_inverse=True)
    counts = (_estimated_unions if estimate else _unions)(P, table, tasks).sum(axis=1)
    return np.asarray(counts[which].reshape(len(support), -1).sum(axis=1))


def _thinned(P: CSR) -> CSR:
    """Keep a random share of A's rows, as small as leaves enough of each column to compare it by."""
    share = max(_SAMPLE_NNZ, _SAMPLE_LENGTH * P.shape[0]) / P.nnz
    if share >= 1:
        return P
    return P[:, np.flatnonzero(np.random.default_rng(0).random(P.shape[1]) < share)]


def _unions(P: CSR, table: Array, tasks: Array) -> Array:
    """The nonzeros in the sum of the columns that each task takes from each ring, as tasks × rings."""
    stack = P[table.ravel()]
    sums = (selector(task.astype(P.dtype), table.shape[1]) @ stack for task in tasks)
    return np.array([np.diff(each.indptr) for each in sums])


def _estimated_unions(P: CSR, table: Array, tasks: Array) -> Array:
    """Count ``_unions`` for a sample of the rings, and assume that the others overlap as much.

    A ring's chance of being drawn is in proportion to its nonzeros, so the heaviest are always counted.
    """
    if P.nnz <= _SAMPLE_NNZ:
        return _unions(P, table, tasks)
    sizes, height = np.diff(P.indptr)[table].astype(float), table.shape[1]
    chances = sizes.sum(axis=0) / P.nnz * max(_LEAST_RINGS, height * _SAMPLE_NNZ / P.nnz)
    drawn = np.flatnonzero(np.random.default_rng(0).random(height) < chances)
    counted, unions = _unions(P, table[:, drawn], tasks), tasks @ sizes
    stands_for = np.maximum(0, 1 / chances[drawn] - 1)  # So many of the rings that were not drawn.
    unions *= ((1 + counted @ stands_for) / (1 + unions[:, drawn] @ stands_for))[:, None]
    unions[:, drawn] = counted
    return np.asarray(unions)


def _turned(table: Array, windows: Array) -> tuple[float, Array]:
    """Turn each ring, the most uneven first, to fill the lightest windows. Gives the peak and the table.

    Rings are turned many at a time, where together they hold only a small share of all the unevenness.
    Equal rings stay in their order, so that those of a mesh are turned alike in long runs. The lengths of a
    coded block's columns then repeat, which lets the processor predict the kernel's branches.
    """
    k, height = table.shape
    spreads = windows.std(axis=0)
    uneven_first = np.argsort(-spreads, kind="stable")
    so_far = np.cumsum(spreads[uneven_first])
    cuts = np.unique(np.searchsorted(so_far, np.linspace(0, so_far[-1], _TURNING_STEPS)) + 1)
    places = np.arange(k)[:, None]
    load, turns = np.zeros(k), np.zeros(height, int)
    for rings in np.split(uneven_first, cuts):
        turns[rings] = np.argmin(load[(places.T - places) % k] @ windows[:, rings], axis=0)
        load += windows[(places + turns[rings]) % k, rings].sum(axis=1)
    return float(load.max()), np.take_along_axis(table, (places + turns) % k, axis=0)
