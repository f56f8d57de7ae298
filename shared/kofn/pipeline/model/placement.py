"""The hedged scheme: workers multiply plain pieces of the matrix, and cover for each other on demand.

The columns are cut into *pieces*, and each worker's *share* is a run of them. Every piece also has s
*holders*, the workers that are asked first when its owner is late. That meets the paper's bound of s + 1
workers for each column. The pieces are stored once, where all workers can read them, so anybody else may
cover after them.
"""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kofn._types import Array
from kofn.coding.schemes import group_holders, groups_in_a_share

_ALIGNMENT_COST = 1.04  # The longest share may grow by this much if that cuts the tree into fewer subtrees.


def piece_count(nnz: int) -> int:
    """The pieces that a matrix is cut into. With 3 · 2ᵏ of them, 12 workers get one whole subtree each.

    A small matrix has fewer, because keeping track of a piece takes about as long as multiplying it.
    """
    return 96 if nnz < 1 << 22 else 192 if nnz < 1 << 30 else 1536


def cut_into_pieces(pointers: Array, span: tuple[float, float]) -> tuple[int, Array]:
    """Cut a stripe's columns where its pieces meet. Empty columns are spread out too.

    Args:
        pointers: Where each column's nonzeros start, and then their number.
        span: Where the stripe starts and stops in the whole matrix, counted in pieces of equal nonzeros.

    Returns:
        The number of its first piece; and the first column of each of its pieces, and then its width.
    """
    start, stop = span
    first = min(int(start), max(0, int(np.ceil(stop)) - 1))
    cost = pointers + np.arange(len(pointers)) / 16
    inner = np.searchsorted(cost, (np.arange(first + 1, stop) - start) * (cost[-1] / ((stop - start) or 1)))
    return first, np.concatenate([[0], np.minimum(inner, len(cost) - 1), [len(cost) - 1]]).astype(np.int64)


class Placement(NamedTuple):
    """Which worker multiplies each piece, and who covers for it."""

    sizes: Sequence[float]
    """The work in each piece, where an even share is 1. Only a piece with no columns has 0."""
    cuts: Sequence[int]
    """The first piece of each worker's share, and then the number of pieces."""
    holders: list[tuple[int, ...]]
    """For each piece, the workers that are asked first to cover it."""
    readers: Sequence[Collection[int]]
    """For each piece, all the workers that are able to cover it."""
    share_bytes: float = 0.0
    """What a worker loads for an even share."""

    def share(self, worker: int) -> range:
        return range(self.cuts[worker], self.cuts[worker + 1])

    def owner(self, piece: int) -> int:
        return bisect_right(self.cuts, piece) - 1

    def copies(self, worker: int) -> list[int]:
        """The pieces that ``worker`` is a holder of."""
        return [piece for piece, holders in enumerate(self.holders) if worker in holders]

    def following(self, speeds: Sequence[float]) -> "Placement":
        """Resize the shares in proportion to ``speeds``. Their holders stay, and so do the caches."""
        return self._replace(cuts=divide(self.sizes, speeds)) if len(speeds) == len(self.cuts) - 1 else self


def place(sizes: Sequence[float], n: int, s: int, starts: Sequence[int] = ()) -> Placement:
    """Give n workers even shares, or those that begin at ``starts``. Any worker may cover any piece."""
    each, by_group = groups_in_a_share(n, s), group_holders(n, s)
    starts = starts or divide(sizes, [1.0] * n)
    holders = [
        by_group[i * each + (piece - start) * each // (stop - start)]
        for i, (start, stop) in enumerate(pairwise(starts))
        for piece in range(start, stop)
    ]
    return Placement(sizes, starts, holders, [range(n)] * len(sizes))


def divide(sizes: Sequence[float], speeds: Sequence[float]) -> list[int]:
    """Cut the pieces into runs whose work is in proportion to ``speeds``.

    Where it costs little, the cuts fall on multiples of a power of two, so that a run has few ``subtrees``.
    """
    before = np.concatenate([[0], np.cumsum(np.add(sizes, 1e-9))])
    targets = np.cumsum(speeds)[:-1] * (before[-1] / sum(speeds))
    chosen, least, grid = list[int](), np.inf, 1
    while grid == 1 or len(sizes) // grid >= len(speeds):
        places = np.arange(0, len(before), grid)
        nearest = np.rint(np.interp(targets, before[places], np.arange(len(places)))).astype(int)
        starts = [0, *places[nearest].tolist(), len(sizes)]
        longest = (np.diff(before[starts]) / speeds).max()
        if longest <= _ALIGNMENT_COST * least and (grid == 1 or len(set(starts)) >= len(set(chosen))):
            chosen, least = starts, min(least, longest)
        grid *= 2
    return chosen
