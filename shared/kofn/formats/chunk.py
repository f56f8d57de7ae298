"""What was read: a chunk of a matrix, its shard's extent, and a guessed shape."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import Struct

Labels = tuple[Sequence[str] | None, Sequence[str] | None]
"""The names of the rows and of the columns, where there are any. They may be read as they are sliced."""

NO_LABELS: Labels = (None, None)


class Extent(Struct, frozen=True):
    """What a shard shows of its size, and what it leaves to be settled for all shards."""

    name: str
    shape: tuple[int, int]
    open: tuple[bool, bool] = (False, False)
    """The axes whose length the file does not give: both for triplets, and the columns for LIBSVM. There
    the indices are as the file writes them, whatever they count from, and ``shape`` is the largest plus 1."""
    has_zero: bool = False
    """Whether the index 0 occurs on an open axis."""
    is_graph: bool = False
    """Whether it is an edge list, whose nodes count from 0 and whose matrix is square."""
    decimal: str | None = None
    """The decimal mark that its numbers were read with, if any of them has a mark."""
    named: tuple[bool, bool] = (False, False)
    """The axes that have labels. It is filled in when the shard is staged."""
    keyed: tuple[bool, bool] = (False, False)
    """The axes whose labels are ids that were turned into indices."""
    cells_are_rows: bool = False
    """Whether its format has a row for each cell and a column for each gene, as h5ad does."""
    is_network: bool = False
    """Whether it lists the edges of a KONECT network."""
    continues: bool = False
    """Whether it shows that its entries belong with those of the shard before it."""


class Chunk(NamedTuple):
    """A shard, or as much of one as is read at a time."""

    matrix: Any
    """A sparse array of finite doubles, in any format."""
    extent: Extent
    """The extent of the whole shard, as far as it has been read."""
    start: tuple[int, int] = (0, 0)
    """Where ``matrix`` lies in the shard."""
    labels: Labels = NO_LABELS
    """The whole shard's labels. They can be read only until the next chunk is asked for."""


class Guess(NamedTuple):
    """How a matrix's shape was inferred, so that a mismatch can suggest the right option."""

    shape: tuple[int, int]
    open: tuple[bool, bool]
    """The axes whose length was taken from the largest index."""
    other_base: int | None = None
    """What the indices could count from instead, where the base was guessed too."""
    is_graph: bool = False
    other_modes: tuple[tuple[str, tuple[int, int]], ...] = ()
    """The other ways in which its shards could join, each with the shape that it would give."""

    def advice(self, axis: int, length: int, whose: str = "The matrix's", flag: str = "--") -> str:
        """The option that would give ``axis`` this length, to end a message with. It may be empty."""
        ways = [f"--shards {mode}" for mode, shape in self.other_modes if shape[axis] == length]
        advice = self._about_indices(axis, length, whose, flag)
        if ways:
            advice += f". It would fit with the shards joined another way: {' or '.join(ways)}"
        return advice

    def _about_indices(self, axis: int, length: int, whose: str, flag: str) -> str:
        if not self.open[axis]:
            return ""
        shape = [length, length] if self.is_graph else list(self.shape)
        shape[axis] = length
        fixes = []
        if self.other_base is not None and length == self.shape[axis] + 1 - 2 * self.other_base:
            fixes.append(
                f"if its indices count from {self.other_base}, set base ({flag}base {self.other_base})"
            )
        if length > self.shape[axis]:
            empty = ("rows", "columns")[axis]
            fixes.append(f"if its last {empty} are empty, set shape ({flag}shape {shape[0]}x{shape[1]})")
        return f". {whose} shape was guessed from its indices: {'; '.join(fixes)}" if fixes else ""
