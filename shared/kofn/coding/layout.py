"""A layout deals the columns of A into blocks, so that coded blocks stay sparse and loads are even.

Any dealing decodes. The columns at one position of the k blocks form a *ring*, and a worker adds up
a window of ω neighbours from each ring. If those share their rows, the sum stays sparse. Turning a
ring changes which worker gets which window, and so evens out the loads.
"""

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, CSR, Array
from kofn.coding.similarity import likeness, orders
from kofn.coding.sparse import padded_rows, selector

_ALIKE = 0.1  # Below this likeness, no grouping saves more than a few percent.
_EVEN = 1.02
_WIDEST_WINDOW = 16  # Wider ones are modelled as this wide, which bounds the memory.


def deal(A: CSC, support: Array, layout: str) -> Array:
    """Assign the columns of A to blocks, by ordering them by similarity and balancing greedily.

    The heaviest block of the "auto" layout is never heavier than that of the "contiguous" one.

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
    P = pattern(A, contiguous.size)
    sizes = np.diff(P.indptr)
    width = int(np.clip(np.median(support.sum(axis=2)), 1, _WIDEST_WINDOW))
    if width > 1 and likeness(P) >= _ALIKE:
        candidates = list(orders(P))
    elif (totals := sizes[contiguous].sum(axis=1)).max() > _EVEN * totals.mean():
        candidates = [np.argsort(sizes, kind="stable")]
    else:
        return contiguous
    weighed = [(order.reshape(height, k), _window_sizes(P, order, k, width)) for order in candidates]
    _, dealt = min((_turned(*rings) for rings in weighed), key=lambda turned: turned[0])
    # Of the k equivalent turns of the whole, take the one most like the contiguous layout. Then
    # what cannot be evened out does not fall on the same workers in every stripe.
    ours, theirs = sizes[dealt].sum(axis=1), sizes[contiguous].sum(axis=1).astype(float)
    dealt = np.roll(dealt, max(range(k), key=lambda turn: float(np.roll(ours, turn) @ theirs)), axis=0)
    return min(contiguous, dealt, key=lambda table: int(loads(P, table, support).max()))


def pattern(A: CSC, count: int) -> CSR:
    """Aᵀ with ones for its values, and ``count`` rows."""
    rows = padded_rows(A, count)
    return sp.csr_array((np.ones(A.nnz, np.float32), rows.indices, rows.indptr), shape=rows.shape)


def loads(P: CSR, table: Array, support: Array) -> Array:
    """The nonzeros of each worker's block under a dealing."""
    stack = P[table.ravel()]
    tasks, which = np.unique(support.reshape(-1, len(table)), axis=0, return_inverse=True)
    counts = np.array([(selector(task.astype(P.dtype), table.shape[1]) @ stack).nnz for task in tasks])
    return np.asarray(counts[which].reshape(len(support), -1).sum(axis=1))


def _window_sizes(P: CSR, order: Array, k: int, width: int) -> Array:
    """For each ring and each of its k windows, the size of the union of the window's columns.

    A nonzero counts in the windows in which it is the first of its row: those that start after the
    row's previous nonzero in the ring.
    """
    by_row = P[order].tocsc()
    places = by_row.indices
    first = np.r_[True, np.diff(places // k) != 0]
    first[by_row.indptr[:-1][by_row.indptr[:-1] < len(places)]] = True
    gaps = np.diff(places, prepend=places[:1])
    gaps[first] = places[first] + k - places[np.r_[first[1:], True]]
    counts = np.bincount(
        places * np.int64(width) + (np.minimum(gaps, width) - 1), minlength=len(order) * width
    )
    reaching = np.cumsum(counts.reshape(-1, k, width)[:, :, ::-1], axis=2)[:, :, ::-1]
    return np.asarray(sum(np.roll(reaching[:, :, back], -back, axis=1) for back in range(width)), float)


def _turned(rings: Array, windows: Array) -> tuple[float, Array]:
    """Turn each ring, the most uneven first, to fill the lightest windows. Gives the peak and the table."""
    k = rings.shape[1]
    turns = (np.arange(k)[:, None] + np.arange(k)) % k
    load, table = np.zeros(k), np.empty_like(rings)
    for ring in np.argsort(-windows.std(axis=1), kind="stable"):
        turn = turns[np.argmin(windows[ring][turns] @ load)]
        load += windows[ring][turn]
        table[ring] = rings[ring][turn]
    return float(load.max()), table.T
