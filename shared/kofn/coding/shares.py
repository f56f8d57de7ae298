"""The hedged scheme: workers multiply plain pieces of the matrix, and cover for each other on demand.

The columns are cut into *pieces*, and each worker's *share* is a run of them. Every piece also has s
*holders*, the workers that are asked first when its owner is late. That meets the paper's bound of s + 1
workers for each column. Where the pieces are stored once, in a store that all workers read, anybody else may
cover after them.
"""

from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kofn._types import Array

Range = tuple[int, int]

_MOST_GROUPS = 1000
_MOST_IN_A_SHARE = 16
_ALIGNMENT_COST = 1.04  # The longest share may grow by this much if that cuts the tree into fewer subtrees.
_GRAINS = 4096  # The resolution at which a piece's rows are looked at.
_LEAST_GAP = 64  # Entries of x. A shorter gap is not worth a range of its own.
_MOST_RANGES = 16
_SAMPLE = 1 << 15


def piece_count(nnz: int) -> int:
    """The pieces that a matrix is cut into. With 3 · 2ᵏ of them, 12 workers get one whole subtree each.

    A small matrix has fewer, because keeping track of a piece takes about as long as multiplying it.
    """
    return 96 if nnz < 1 << 22 else 192 if nnz < 1 << 30 else 1536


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


class Placement(NamedTuple):
    """Which worker multiplies each piece, and who covers for it."""

    sizes: Sequence[float]
    """The work in each piece, where an even share is 1. Only a piece with no columns has 0."""
    cuts: Sequence[int]
    """The first piece of each worker's share, and then the number of pieces."""
    holders: list[tuple[int, ...]]
    """For each piece, the workers that are asked first to cover it."""
    is_open: bool
    """Whether any worker may cover any piece."""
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
        """The same with shares in proportion to ``speeds``. The holders stay, and so do their caches."""
        return self._replace(cuts=divide(self.sizes, speeds)) if len(speeds) == len(self.cuts) - 1 else self


def place(sizes: Sequence[float], n: int, s: int, *, is_open: bool = True) -> Placement:
    """Even shares for n workers. Unless the placement is open, each piece is one group."""
    each, by_group = groups_in_a_share(n, s), group_holders(n, s)
    starts = divide(sizes, [1.0] * n) if is_open else list(range(0, len(sizes) + 1, each))
    holders = [
        by_group[i * each + (piece - start) * each // (stop - start)]
        for i, (start, stop) in enumerate(pairwise(starts))
        for piece in range(start, stop)
    ]
    return Placement(sizes, starts, holders, is_open)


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


def subtrees(start: int, stop: int) -> list[Range]:
    """A run of pieces as the fewest whole subtrees of the binary tree over all pieces.

    Sums are always added up along that tree, so their bits do not depend on who added which part.
    """
    found = []
    while start < stop:
        size = 1 << (stop - start).bit_length() - 1
        size = min(size, start & -start) if start else size
        found.append((start, start + size))
        start += size
    return found


def halves(node: Range) -> tuple[Range, Range]:
    """The two children of a node of the tree."""
    middle = sum(node) // 2
    return (node[0], middle), (middle, node[1])


def root(pieces: int) -> Range:
    """The node that has all of so many pieces under it."""
    return 0, 1 << (pieces - 1).bit_length()


def cuts(pointers: Array, span: tuple[float, float]) -> tuple[int, Array]:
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


def touched(indices: Array) -> list[Range]:
    """A few ranges that hold all of ``indices``."""
    if not len(indices):
        return []
    low, high = int(indices.min()), int(indices.max()) + 1
    bits = ((high - low) // _GRAINS).bit_length()
    seen = np.zeros(((high - low) >> bits) + 1, bool)
    for some in np.split(indices, [_SAMPLE]):  # Where the first ones leave no gap, the others cannot.
        seen[(some - indices.dtype.type(low)) >> bits] = True
        edges = np.minimum(low + (np.flatnonzero(np.diff(seen, prepend=False, append=False)) << bits), high)
        starts, stops = edges[0::2], edges[1::2]
        gaps = starts[1:] - stops[:-1]
        if max(gaps.max(initial=0), starts[0] - low, high - stops[-1]) < _LEAST_GAP:
            return [(low, high)]
    widest = np.sort(np.argsort(-gaps, kind="stable")[: _MOST_RANGES - 1])
    kept = widest[gaps[widest] >= _LEAST_GAP]
    return list(zip([low, *starts[kept + 1].tolist()], [*stops[kept].tolist(), high], strict=True))


def merged(ranges: list[Range]) -> list[Range]:
    """The union of ``ranges``, in order."""
    union: list[Range] = []
    for start, stop in sorted(ranges):
        if union and start <= union[-1][1]:
            union[-1] = union[-1][0], max(union[-1][1], stop)
        else:
            union.append((start, stop))
    return union


def length(ranges: list[Range]) -> int:
    """The entries in ``ranges``, which do not overlap."""
    return sum(stop - start for start, stop in ranges)
