"""The schemes, for n workers of which s may be lost, and k = n − s. All but ``hedged`` are in the paper.

Each gives a template of its generator matrix: one row for each task, a worker's tasks together, and
one column for each block. ``FREE`` marks a coefficient that is left to be chosen.
"""

from collections.abc import Callable
from math import ceil, lcm
from typing import NamedTuple

import numpy as np

from kofn._types import Array
from kofn.coding import shares

FREE = np.nan


def _window(start: int, width: int, k: int) -> Array:
    return (start + np.arange(width)) % k


def min_weight(n: int, s: int) -> Array:
    """Algorithm 1 of the paper. Its weight is the least with which any s ≤ k workers may be lost."""
    k = n - s
    weight = ceil(k * (s + 1) / n)
    G = np.zeros((n, k))
    for i in range(n):
        G[i, _window(i if i < k else i * weight, weight, k)] = FREE
    return G


def cyclic(n: int, s: int) -> Array:
    k = n - s
    G = np.zeros((n, k))
    for i in range(n):
        G[i, _window(i, min(s + 1, k), k)] = FREE
    return G


def _partly_coded(n: int, s: int, *, by_class: bool) -> Array:
    """Each of lcm(n, k) blocks is one worker's plain task, and a worker's other tasks are coded."""
    blocks = lcm(n, n - s)
    tasks, plain = blocks // (n - s), blocks // n
    G = np.zeros((n, tasks, blocks))
    for i, j in np.ndindex(n, tasks):
        if j < plain:
            G[i, j, i * plain + j] = 1
        else:
            G[i, j, slice((i * plain + j) % tasks, None, tasks) if by_class else slice(None)] = FREE
    return G.reshape(-1, blocks)


def scs(n: int, s: int) -> Array:
    """A coded task combines all blocks."""
    return _partly_coded(n, s, by_class=False)


def class_based(n: int, s: int) -> Array:
    """A coded task combines the k blocks of one residue class."""
    return _partly_coded(n, s, by_class=True)


def rkrp(n: int, s: int) -> Array:
    return np.vstack([np.eye(n - s), np.full((s, n - s), FREE)])


def orthopoly(n: int, s: int) -> Array:
    """Chebyshev polynomials at the Chebyshev points."""
    G: Array = np.cos(np.outer(2 * np.arange(n) + 1, np.arange(n - s)) * np.pi / (2 * n))
    G[:, 0] /= np.sqrt(2)
    return G


def polynomial(n: int, s: int) -> Array:
    return np.vander(-1 + 2 * np.arange(1, n + 1) / n, n - s, increasing=True)


def replication(n: int, s: int) -> Array:
    """The blocks of ``min_weight``, each as a plain task."""
    return np.eye(n - s)[np.nonzero(min_weight(n, s))[1]]


def uncoded(n: int, s: int) -> Array:
    return np.eye(n)


def hedged(n: int, s: int) -> Array:
    """Plain tasks: a worker's own share, and then its copies of other workers' pieces."""
    placed = shares.placement(n, s)
    held = [piece for i in range(n) for piece in (*placed.share(i), *placed.copies(i))]
    return np.asarray(np.eye(len(placed.holders), dtype=np.uint8)[held])


class Scheme(NamedTuple):
    template: Callable[[int, int], Array]
    most_lost: Callable[[int], int] = lambda n: n - 1
    blocks: Callable[[int, int], int] = lambda n, s: n - s


SCHEMES = {
    "min-weight": Scheme(min_weight, most_lost=lambda n: n // 2),
    "hedged": Scheme(hedged, blocks=lambda n, s: n * shares.pieces_in_a_share(n, s)),
    "cyclic": Scheme(cyclic),
    "class-based": Scheme(class_based, blocks=lambda n, s: lcm(n, n - s)),
    "scs": Scheme(scs, blocks=lambda n, s: lcm(n, n - s)),
    "rkrp": Scheme(rkrp),
    "orthopoly": Scheme(orthopoly),
    "polynomial": Scheme(polynomial),
    "replication": Scheme(replication, most_lost=lambda n: n // 2),
    "uncoded": Scheme(uncoded, most_lost=lambda n: 0),
}
