"""A scheme says which blocks each of n workers combines, so that any k = n − s of them suffice.

Each function takes n and s, and returns a template of the generator matrix, of shape (n · tasks, blocks)
with a worker's tasks together. ``FREE`` marks a coefficient that is left to be chosen.
All schemes but ``hedged`` are in the paper.
"""

from collections.abc import Callable
from functools import lru_cache
from math import ceil, lcm
from typing import NamedTuple

import numpy as np

from kofn._types import Array

FREE = np.nan
CUSTOM = "custom"
"""The scheme of a generator that the user gives. It has no template."""

_MOST_GROUPS, _MOST_IN_A_SHARE = 1000, 16


def _window(start: int, width: int, k: int) -> Array:
    return (start + np.arange(width)) % k


def min_weight(n: int, s: int) -> Array:
    """Build the minimum-weight code, by Algorithm 1 of the paper.

    Each worker combines ω = ⌈k(s + 1)/n⌉ cyclically consecutive blocks. That is the least weight with which
    any s workers may be lost, where s is at most k = n − s. So each row of the (n, k) template has ω ``FREE``
    entries, and zeros elsewhere.
    """
    k = n - s
    weight = ceil(k * (s + 1) / n)
    G = np.zeros((n, k))
    for i in range(n):
        G[i, _window(i if i < k else i * weight, weight, k)] = FREE
    return G


def cyclic(n: int, s: int) -> Array:
    """Build the (n, k) cyclic code, in which worker i combines min(s + 1, k) blocks from block i on."""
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
    """Build the sparsely coded straggler-optimal (SCS) scheme, whose coded tasks combine all blocks."""
    return _partly_coded(n, s, by_class=False)


def class_based(n: int, s: int) -> Array:
    """Build the class-based scheme, whose coded tasks combine the k blocks of one residue class."""
    return _partly_coded(n, s, by_class=True)


def rkrp(n: int, s: int) -> Array:
    """Build the (n, k) random Khatri-Rao product code: k plain tasks, and s that combine all blocks."""
    return np.vstack([np.eye(n - s), np.full((s, n - s), FREE)])


def orthopoly(n: int, s: int) -> Array:
    """Build the (n, k) orthogonal polynomial code: Chebyshev polynomials at the Chebyshev points."""
    G: Array = np.cos(np.outer(2 * np.arange(n) + 1, np.arange(n - s)) * np.pi / (2 * n))
    G[:, 0] /= np.sqrt(2)
    return G


def polynomial(n: int, s: int) -> Array:
    """Build the (n, k) polynomial code: a Vandermonde matrix at equally spaced points of (−1, 1]."""
    return np.vander(-1 + 2 * np.arange(1, n + 1) / n, n - s, increasing=True)


def replication(n: int, s: int) -> Array:
    """Give each worker the blocks that ``min_weight`` would combine, each as a plain task."""
    return np.eye(n - s)[np.nonzero(min_weight(n, s))[1]]


def uncoded(n: int, s: int) -> Array:
    """Give each worker one of n blocks, so that none may be lost."""
    return np.eye(n)


def groups_in_a_share(n: int, s: int) -> int:
    """A share is covered in groups of pieces: enough for all other workers to take a part of it."""
    return min(n - 1, _MOST_IN_A_SHARE, _MOST_GROUPS // n) if s else 1


@lru_cache(8)
def group_holders(n: int, s: int) -> list[tuple[int, ...]]:
    """The s holders of each group. They go round the other workers in turn, so all hold equally many.

    Format version 2 stored a copy for each holder, so this must never change.
    """
    return [
        tuple((i + 1 + (j * s + copy) % (n - 1)) % n for copy in range(s))
        for i in range(n)
        for j in range(groups_in_a_share(n, s))
    ]


def hedged(n: int, s: int) -> Array:
    """Give each worker plain tasks: the pieces of its own share, and then its copies of other pieces."""
    holders, each = group_holders(n, s), groups_in_a_share(n, s)
    held = [
        group
        for i in range(n)
        for group in (*range(i * each, (i + 1) * each), *(g for g, own in enumerate(holders) if i in own))
    ]
    return np.asarray(np.eye(len(holders), dtype=np.uint8)[held])


class CodeFamily(NamedTuple):
    """A scheme has a template and a number of blocks for each (n, s), and a largest s for each n."""

    template: Callable[[int, int], Array]
    most_lost: Callable[[int], int] = lambda n: n - 1
    blocks: Callable[[int, int], int] = lambda n, s: n - s


SCHEMES = {
    "min-weight": CodeFamily(min_weight, most_lost=lambda n: n // 2),
    "hedged": CodeFamily(hedged, blocks=lambda n, s: n * groups_in_a_share(n, s)),
    "cyclic": CodeFamily(cyclic),
    "class-based": CodeFamily(class_based, blocks=lambda n, s: lcm(n, n - s)),
    "scs": CodeFamily(scs, blocks=lambda n, s: lcm(n, n - s)),
    "rkrp": CodeFamily(rkrp),
    "orthopoly": CodeFamily(orthopoly),
    "polynomial": CodeFamily(polynomial),
    "replication": CodeFamily(replication, most_lost=lambda n: n // 2),
    "uncoded": CodeFamily(uncoded, most_lost=lambda n: 0),
}
