"""Lists of rows, columns and values become a matrix here, for every format that lists its entries.

``assemble`` and ``assemble_unsized`` check the indices, guess a missing base or shape, and fill in a missing
triangle. ``tidied`` then adds up repeated entries and drops zeros, in the result of any reader.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.formats.arrays import as_matrix
from kofn.formats.chunk import Extent, Guess
from kofn.formats.source import Source

MIRRORS: dict[str, Callable[[Array], Array]] = {
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}

_MOST_SORTED = 1 << 22  # Looking for repeats among more entries would add half to the time of reading.
_FEW_COLUMNS = 1 << 16  # A pointer for each of these costs nothing to speak of.


class Entries(NamedTuple):
    """These are a file's entries, with its own indices. ``line_of`` finds an entry's line, for a message."""

    rows: Array
    columns: Array
    values: Array
    line_of: Callable[[int], int | None]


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


def usual_base(source: Source, *, has_zero: bool, is_graph: bool = False) -> int:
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


def assemble_unsized(
    source: Source,
    entries: Entries,
    *,
    is_graph: bool = False,
    height: int | None = None,
    base: int | None = None,
) -> Any:
    """A COO array from a file that does not give its shape. A shard keeps its indices as they are.

    Where the rows are lines, ``height`` is their number, and they count from 0. ``base`` is one
    that the format or the file itself lays down.
    """
    is_open = height is None, True
    indices = [entries.rows, entries.columns] if height is None else [entries.columns]
    other_base, has_zero = None, _has_zero(indices)
    if source.is_shard:
        if base is not None and source.options.base is None:  # Count from 0, and say that this is certain.
            rows = entries.rows - base if height is None else entries.rows
            entries, has_zero = entries._replace(rows=rows, columns=entries.columns - base), True
        base = 0
    elif source.options.base is not None:
        base = source.options.base
    elif base is None:
        base = (
            usual_base(source, has_zero=has_zero, is_graph=True) if is_graph else guess_base(source, indices)
        )
        other_base = None if has_zero else 1 - base

    sides = [int(some.real.max(initial=base - 1)) + 1 - base for some in entries[:2]]
    shape = sides[0] if height is None else height, sides[1]
    if source.is_shard:
        source.extent = Extent(source.name, shape, is_open, has_zero, is_graph)
    elif source.options.shape:
        shape = source.options.shape
    else:
        shape = (max(shape), max(shape)) if is_graph else shape
        source.require_shape(shape)
        note_shape(source, shape)
        source.guess = Guess(shape, is_open, other_base, is_graph)
    if height is not None:
        entries = entries._replace(rows=entries.rows + base)
    return assemble(source, entries, shape, base)


def assemble(
    source: Source, entries: Entries, shape: tuple[int, int], base: int, symmetry: str = "general"
) -> Any:
    """A COO array, with the missing triangle filled in."""
    source.require_shape(shape)
    index = sp.get_index_dtype(maxval=max(shape))
    indices = []
    for what, given, size in zip(("row", "column"), entries[:2], shape, strict=True):
        bad = (given != np.floor(given.real)) | (given.real < base) | (given.real >= size + base)
        if bad.any():
            first = int(bad.argmax())
            cause = (
                f"the {what} index {given[first]:.15g} is not a whole number from {base} to {size + base - 1}"
            )
            fix = (
                f"; if indices count from 0, set {source.option('base')}"
                if base and given[first] == 0
                else ""
            )
            raise source.error(cause + fix, entries.line_of(first))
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
