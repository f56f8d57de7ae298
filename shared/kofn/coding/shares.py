"""The hedged scheme gives every column to s + 1 workers, as the paper's bound demands, as plain copies.

The columns are cut into n *shares*, one for each worker, and each share into *pieces*. Each piece is copied
to s other workers. Stored matrices depend on who those are, so the placement must never change.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kofn._types import Array

Range = tuple[int, int]

_MOST_PIECES = 1000
_MOST_IN_A_SHARE = 16
_GRAINS = 4096  # The resolution at which a piece's rows are looked at.
_LEAST_GAP = 64  # Entries of x. A shorter gap is not worth a range of its own.
_MOST_RANGES = 16


class Placement(NamedTuple):
    """A placement says which worker owns each piece, and which workers hold its copies."""

    each: int
    """The pieces in a share. Piece p belongs to the share of worker ``p // each``."""
    holders: list[tuple[int, ...]]
    """For each piece, the s workers that have a copy."""

    def share(self, worker: int) -> range:
        return range(worker * self.each, (worker + 1) * self.each)

    def copies(self, worker: int) -> list[int]:
        return [piece for piece, holders in enumerate(self.holders) if worker in holders]


def pieces_in_a_share(n: int, s: int) -> int:
    """Count a share's pieces: within limits, one for each other worker, so all can help a straggler."""
    return min(n - 1, _MOST_IN_A_SHARE, _MOST_PIECES // n) if s else 1


@lru_cache(8)
def placement(n: int, s: int) -> Placement:
    """Place s copies of each piece round-robin on the other workers, so that all n hold equally many."""
    each = pieces_in_a_share(n, s)
    return Placement(
        each,
        [
            tuple((i + 1 + (j * s + copy) % (n - 1)) % n for copy in range(s))
            for i in range(n)
            for j in range(each)
        ],
    )


def cuts(pointers: Array, pieces: int) -> Array:
    """Where to cut the columns into pieces of equal nonzeros. Empty columns are spread out too."""
    cost = pointers + np.arange(len(pointers)) / 16
    inner = np.searchsorted(cost, np.arange(1, pieces) * (cost[-1] / pieces))
    return np.concatenate([[0], inner, [len(pointers) - 1]]).astype(np.int64)


def touched(indices: Array) -> list[Range]:
    """A few ranges that hold all of ``indices``."""
    if not len(indices):
        return []
    low, high = int(indices.min()), int(indices.max()) + 1
    bits = ((high - low) // _GRAINS).bit_length()
    seen = np.zeros(((high - low) >> bits) + 1, bool)
    seen[(indices - low) >> bits] = True
    edges = np.minimum(low + (np.flatnonzero(np.diff(seen, prepend=False, append=False)) << bits), high)
    starts, stops = edges[0::2], edges[1::2]
    gaps = starts[1:] - stops[:-1]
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
