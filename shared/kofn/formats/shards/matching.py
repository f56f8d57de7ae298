"""The names that shards give their rows or columns, compared and put in one order.

Names are compared by their hashes, so that each takes a few numbers of memory, and none has to be kept.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import compress, islice

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.annotated.tables import Table, chosen, tables_of
from kofn.formats.chunk import Chunk
from kofn.formats.source import quoted

_AT_ONCE = 1 << 16
_SHOWN = 3


class Names:
    """The names along one axis of a shard. ``names`` is iterated more than once."""

    def __init__(self, shard: str, names: Iterable[str]) -> None:
        self.shard, self._names = shard, names

    @classmethod
    def of(cls, chunk: Chunk, axis: int) -> "Names":
        return cls(chunk.extent.name, chunk.labels[axis] or ())

    @cached_property
    def hashes(self) -> Array:
        return np.fromiter(map(hash, self._read()), np.int64)

    def are_real(self) -> bool:
        """Whether there are any, and they are more than the numbers that pandas and anndata fill in."""
        return any(name != str(place) for place, name in enumerate(self._read()))

    def places_in(self, first: "Names", axis: int) -> Array | None:
        """Where each lies among the names of the ``first`` shard, or None if the two lists are the same."""
        if np.array_equal(self.hashes, first.hashes):
            return None
        side = ("rows", "columns")[axis]
        own, wanted = np.argsort(self.hashes), np.argsort(first.hashes)
        if differences := [text for a, b in ((self, first), (first, self)) if (text := a._beyond(b))]:
            raise InputError(
                f"shards are joined by the names of their {side}, but {', and '.join(differences)}; give all "
                f"shards the same {side}, or set join (--join) to union or intersection. If each shard has "
                f"{side} of its own instead, set the option shards (--shards) to {side}"
            )
        for names, order in ((self, own), (first, wanted)):
            in_order = names.hashes[order]
            if len(repeated := in_order[1:][in_order[1:] == in_order[:-1]]):
                raise InputError(
                    f"{self.shard} has its {side} in another order than {first.shard}, and they cannot be "
                    f"matched, since {names.shard} repeats {names._some(np.isin(names.hashes, repeated))}; "
                    "make the names unique, or put them in one order"
                )
        places = np.empty(len(own), sp.get_index_dtype(maxval=len(own)))
        places[own] = wanted
        return places

    def _read(self) -> Iterator[str]:
        if not isinstance(self._names, Sequence):
            yield from self._names
            return
        for start in range(0, len(self._names), _AT_ONCE):  # A file gives a slice far faster than each name.
            yield from self._names[start : start + _AT_ONCE]

    def _beyond(self, other: "Names") -> str:
        extra = ~np.isin(self.hashes, other.hashes)
        if not extra.any():
            return ""
        return f"{self.shard} has {int(extra.sum()):,} that {other.shard} lacks ({self._some(extra)})"

    def _some(self, chosen: Array) -> str:
        return ", ".join(map(quoted, dict.fromkeys(islice(compress(self._read(), chosen), _SHOWN))))


class NameUnion:
    """All the names that any shard has along one axis, in the order in which they first appear."""

    def __init__(self) -> None:
        self.tables: list[Table] = []
        """The names so far, each with the annotations of the first shard that has it."""
        self._places: dict[tuple[str, int], int] = {}  # By a name, and the number of its repeats before.
        self._holders: Counter[int] = Counter()
        self._shards = 0

    def __len__(self) -> int:
        return len(self._places)

    def add(self, labels: Sequence[str]) -> Array:
        """Take the next shard's names, and give the place of each in the union."""
        known, repeats, places = len(self), Counter[str](), []
        for name in labels[:]:
            repeats[name] += 1
            places.append(self._places.setdefault((name, repeats[name]), len(self._places)))
        self._holders.update(places)
        self._shards += 1
        self.tables += chosen(tables_of(labels), np.array(places) >= known)
        return np.array(places, sp.get_index_dtype(maxval=len(self)))

    def in_all(self) -> Array:
        """Mark the names that every shard has."""
        return np.array([self._holders[place] == self._shards for place in range(len(self))], bool)


def reordered(chunk: Chunk, axis: int, places: Array) -> Chunk:
    """A chunk with its shard's rows or columns at ``places``. It then spans the whole of that axis."""
    entries = sp.coo_array(chunk.matrix)
    coords, shape, start = list(entries.coords), list(entries.shape), list(chunk.start)
    coords[axis], shape[axis], start[axis] = places[start[axis] :][coords[axis]], 1 + int(places.max()), 0
    matrix = sp.coo_array((entries.data, (coords[0], coords[1])), shape=(shape[0], shape[1]))
    return chunk._replace(matrix=matrix, start=(start[0], start[1]))


def shared_axis(first: Chunk, second: Chunk) -> int | None:
    """The axis that two shards have in common, if their names show it. Genes come before cells."""
    usual = int(first.extent.cells_are_rows)
    are_real = [False, False]
    for axis in (usual, 1 - usual):
        ours, theirs = Names.of(first, axis), Names.of(second, axis)
        are_real[axis] = ours.are_real() and theirs.are_real()
        if are_real[axis] and np.isin(theirs.hashes, ours.hashes).any():
            return axis
    if all(are_real):  # They will be refused, with the names that differ.
        return usual
    return 1 if are_real[0] and first.extent.shape[1] == second.extent.shape[1] else None
