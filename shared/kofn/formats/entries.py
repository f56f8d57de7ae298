"""Lists of rows, columns and values become a matrix here, for every format that lists its entries.

``assemble`` and ``assemble_unsized`` check the indices, guess a missing base or shape, and fill in a missing
triangle. ``tidied`` then adds up repeated entries and drops zeros, in the result of any reader.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn._types import Array
from kofn.formats.arrays import as_matrix
from kofn.formats.chunk import Chunk, Extent, Guess
from kofn.formats.ids import warn_of_unused
from kofn.formats.source import Source

MIRRORS: dict[str, Callable[[Array], Array]] = {
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}

_WITH_IDS = ("adjlist", "edges", "triplets", "parquet")
_MOST_SORTED = 1 << 22  # Looking for repeats among more entries would add half to the time of reading.
_FEW_COLUMNS = 1 << 16  # A pointer for each of these costs nothing to speak of.


class Entries(NamedTuple):
    """A file's entries, with its own indices. ``line_of`` finds an entry's line, for a message."""

    rows: Array
    columns: Array
    values: Array
    line_of: Callable[[int], int | None] = lambda entry: None

    @classmethod
    def of(cls, rows: Array, columns: Array, *parts: Array) -> "Entries":
        """Join a table's columns. The ``parts`` are the values, their real and imaginary parts, or none."""
        if len(parts) == 2:
            return cls(rows, columns, parts[0] + 1j * parts[1])
        return cls(rows, columns, parts[0] if parts else np.ones(len(rows)))


def positions(rows: Array, columns: Array, shape: tuple[int, int]) -> Array:
    """One integer for each place in the matrix."""
    if shape[0] * shape[1] >= 1 << 63:
        return np.unique(np.column_stack([rows, columns]), axis=0, return_inverse=True)[1].ravel()
    places: Array = columns.astype(np.uint32 if shape[0] * shape[1] < 1 << 32 else np.int64)
    places *= shape[0]
    return np.asarray(np.add(places, rows, out=places, casting="unsafe"))


def guess_base(source: Source, indices: list[Array]) -> int:
    """Return the index base: the option's, an earlier shard's, or else 1 unless a 0 occurs."""
    if source.options.base is not None:
        return source.options.base
    if source.precedent.base is not None:
        return source.precedent.base
    base = usual_base(source, has_zero=_has_zero(indices))
    source.settle(base=base)
    return base


def usual_base(source: Source, has_zero: bool, *, is_graph: bool = False) -> int:
    """Guess the index base where nothing lays it down, for one file or all shards, and note the guess."""
    if is_graph:
        source.assume("read it as a directed graph whose nodes count from 0", "base")
        return 0
    if has_zero:
        return 0
    source.assume("counted indices from 1, since no 0 occurs", "base")
    return 1


def note_shape(source: Source, shape: tuple[int, int]) -> None:
    source.assume(f"took the shape {shape[0]:,} × {shape[1]:,} from the largest indices", "shape")


def _has_zero(indices: list[Array]) -> bool:
    return any((some == 0).any() for some in indices)


def both_ways(entries: Entries, *, may_repeat: bool) -> Entries:
    """Add the reverse of each undirected edge. Unless edges may repeat, none is added that is listed."""
    rows, columns, values, line_of = entries
    lacking = rows != columns
    if not may_repeat and (rows.real < columns.real).any() and (rows.real > columns.real).any():
        lacking &= ~np.isin(columns + 1j * rows, rows + 1j * columns)
    origins = np.concatenate([np.arange(len(rows)), np.flatnonzero(lacking)])
    return Entries(
        np.concatenate([rows, columns[lacking]]),
        np.concatenate([columns, rows[lacking]]),
        values[origins],
        lambda entry: line_of(int(origins[entry])),
    )


def mirrored(source: Source, A: Any, undirected: Array | None = None) -> Any:
    """Add the reverse of a COO array's entries, or of those that are marked as ``undirected``.

    A loop counts once, and so does an edge that is listed in both directions.
    """
    source.heed("symmetric")
    if A.shape[0] != A.shape[1]:
        shape = f"{A.shape[0]:,} × {A.shape[1]:,}"
        raise source.error(f"it is {shape}, and {source.option('symmetric')} needs a square matrix")
    lacking = (A.row != A.col) & (A.data != 0) & (True if undirected is None else undirected)
    sides = lacking & (A.row < A.col), lacking & (A.row > A.col)
    if sides[0].any() and sides[1].any():
        places = positions(np.minimum(A.row, A.col), np.maximum(A.row, A.col), A.shape)
        distinct, pair = np.unique(places, return_inverse=True)
        sums = np.zeros((2, len(distinct)), np.result_type(A.data, float))
        for total, side in zip(sums, sides, strict=True):
            np.add.at(total, pair[side], A.data[side])
        is_twice = (sums[0] != 0) & (sums[1] != 0)
        if (differs := (is_twice & ~np.isclose(sums[0], sums[1], rtol=1e-12, atol=0))[pair]).any():
            entry, names = int(differs.argmax()), source.labels[0]
            u, v = (names[int(i)] if names else i for i in (A.row[entry], A.col[entry]))
            raise source.error(
                f"the edge between {u} and {v}{'' if names else ' (counting from 0)'} has another weight in "
                f"each direction; list it once, or turn {source.option('symmetric')} off to keep both "
                "(symmetric=False, --no-symmetric)"
            )
        lacking &= ~is_twice[pair]
        if source.is_shard and lacking.any():
            source.warn(
                "each shard is mirrored on its own, so an edge whose reverse is in another shard counts "
                f"twice; if all edges are listed in both directions, turn {source.option('symmetric')} off"
            )
    rows, columns = np.concatenate([A.row, A.col[lacking]]), np.concatenate([A.col, A.row[lacking]])
    return sp.coo_array((np.concatenate([A.data, A.data[lacking]]), (rows, columns)), shape=A.shape)


def assemble_unsized(
    source: Source,
    entries: Entries,
    *,
    is_graph: bool = False,
    is_square: bool = False,
    height: int | None = None,
    base: int | None = None,
) -> Any:
    """A COO array from a file that does not give its shape. A shard keeps its indices as they are.

    Where the rows are lines, ``height`` is their number. They count from 0, as do the indices of ids that
    became labels. ``base`` is one that the format or the file itself lays down. A graph is always square.
    """
    known = [
        len(names or ()) if is_keyed else None
        for names, is_keyed in zip(source.labels, source.keyed, strict=True)
    ]
    known[0] = known[0] if height is None else height
    is_open = known[0] is None, known[1] is None
    given = [entries.rows, entries.columns]
    indices = list(compress(given, is_open))
    other_base, has_zero, may_be_names = None, _has_zero(indices), base is None and height is None
    shifts = [0, 0]
    if source.is_shard or not indices:
        if base is not None and source.options.base is None:  # Count from 0, and say that this is certain.
            shifts, has_zero = [-base * is_open[0], -base * is_open[1]], True
        base = 0
    elif source.options.base is not None:
        base = source.options.base
    elif base is None:
        base = usual_base(source, has_zero, is_graph=True) if is_graph else guess_base(source, indices)
        other_base = None if has_zero else 1 - base

    sides = []
    for axis, length in enumerate(known):
        if shift := shifts[axis] if length is None else base:
            given[axis] = given[axis] + shift
        sides.append(int(given[axis].real.max(initial=base - 1)) + 1 - base if length is None else length)
    is_square = is_square or (is_graph and not source.is_shard)
    shape = (max(sides), max(sides)) if is_square else (sides[0], sides[1])
    is_guessed = bool(indices) and not (source.is_shard or source.options.shape)
    if source.is_shard:
        source.extent = Extent(source.name, shape, is_open, has_zero, is_graph)
    elif asked := source.options.shape:
        shape = shape[0] if source.keyed[0] else asked[0], shape[1] if source.keyed[1] else asked[1]
    elif is_guessed:
        source.require_shape(shape)
        note_shape(source, shape)
        source.guess = Guess(shape, is_open, other_base, is_graph)
    A = assemble(source, entries._replace(rows=given[0], columns=given[1]), shape, base)
    if not indices:
        source.heeded.discard("base")
    if is_guessed and may_be_names and source.settled.format in _WITH_IDS and not source.is_vector:
        axes = {"nodes": [0, 1]} if is_square else {"rows": [0], "columns": [1]}
        for what, some in axes.items() if source.options.ids is None else ():
            warn_of_unused(source, [A.coords[axis] for axis in some], shape[some[0]], what)
    return A


def assemble(
    source: Source, entries: Entries, shape: tuple[int, int], base: int, symmetry: str = "general"
) -> Any:
    """A COO array, with the missing triangle filled in."""
    source.heed("base")
    source.require_shape(shape)
    index = sp.get_index_dtype(maxval=max(shape))
    indices = []
    for what, given, size in zip(("row", "column"), entries[:2], shape, strict=True):
        bad = (given != np.floor(given.real)) | (given.real < base) | (given.real >= size + base)
        if bad.any():
            first = int(bad.argmax())
            cause = f"the {what} index {given[first]:.15g} is not a whole number "
            cause += f"from {base} to {size + base - 1}"
            if base and given[first] == 0:
                cause += f"; if indices count from 0, set {source.option('base')}"
            raise source.error(cause, entries.line_of(first))
        indices.append((given.real - base).astype(index))
    (rows, columns), values = indices, entries.values
    if symmetry != "general":
        if shape[0] != shape[1]:
            raise source.error(f"a {symmetry} matrix must be square, not {shape[0]} × {shape[1]}")
        above, below = np.flatnonzero(rows < columns), rows > columns
        if len(above) and below.any():
            places = positions(np.maximum(rows, columns), np.minimum(rows, columns), shape)
            twice = above[np.isin(places[above], places[below])]
            if len(twice):
                cause = f"it is marked {symmetry}, which stores one triangle, but has this entry in both"
                raise source.error(f"{cause}; mark it general", entries.line_of(int(twice[0])))
        off = rows != columns
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, MIRRORS[symmetry](values[off])])
    return sp.coo_array((values, (rows, columns)), shape=shape)


def shard_of(source: Source, A: Any) -> Chunk:
    """Describe a shard that was read whole."""
    extent = source.extent or Extent(source.name, A.shape)
    return Chunk(A, replace(extent, decimal=source.settled.decimal, keyed=source.keyed), labels=source.labels)


def tidied(source: Source, A: Any) -> Any:
    """A sparse array of finite doubles. A list of entries stays one where columns would take more room."""
    if A.ndim == 1:
        A = A.reshape(-1, 1)
    if getattr(A, "format", None) != "coo" or A.ndim != 2:
        return as_matrix(A, source.name)
    if _is_tidy(source, A):
        return A
    if A.shape[1] <= max(A.nnz, _FEW_COLUMNS):
        return as_matrix(A, source.name)
    A = sp.coo_array((A.data.astype(np.result_type(A.data, float)), A.coords), shape=A.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        A.sum_duplicates()
    A.eliminate_zeros()
    if len(bad := np.flatnonzero(~np.isfinite(A.data))):
        place = f"row {A.row[bad[0]]}, column {A.col[bad[0]]} (counting from 0)"
        raise source.error(f"it holds {A.data[bad[0]]} at {place}; replace it with a finite number")
    return A


def _is_tidy(source: Source, A: Any) -> bool:
    """Whether a COO array can be returned as it is. Compressing it would take as long as reading did."""
    if A.nnz <= _MOST_SORTED:
        places = np.sort(positions(A.row, A.col, A.shape))
        if repeats := int(np.count_nonzero(places[1:] == places[:-1])):
            source.assume(f"added up {repeats:,} repeated entr{'y' if repeats == 1 else 'ies'}")
            return False
    return bool(A.dtype in (float, complex) and A.data.all() and np.isfinite(A.data).all())
