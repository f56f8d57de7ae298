"""Ranges of a vector or of pieces: their unions, and the binary tree along which sums are added."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from kofn._types import Array

T = TypeVar("T")

Range = tuple[int, int]

_GRAINS = 4096  # The resolution at which a piece's rows are looked at.
_LEAST_GAP = 64  # Entries of x. A shorter gap is not worth a range of its own.
_MOST_RANGES = 16
_SAMPLE = 1 << 15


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


def total_length(ranges: list[Range]) -> int:
    """The entries in ``ranges``, which do not overlap."""
    return sum(stop - start for start, stop in ranges)


def along_tree(node: Range, inside: list[Range], terms: Iterator[T], add: Callable[[T, T], T]) -> T:
    """Add up the ``terms`` of the sorted subtrees ``inside`` a node, in the order that the tree gives."""
    if inside == [node]:
        return next(terms)
    left, right = halves(node)
    sides = [(left, [n for n in inside if n[1] <= left[1]]), (right, [n for n in inside if n[0] >= right[0]])]
    first, *others = [along_tree(side, own, terms, add) for side, own in sides if own]
    return add(first, *others) if others else first
