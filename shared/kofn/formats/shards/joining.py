"""The place of each shard in the matrix, with the base and the shape settled once for all shards.

Throughout, ``whole`` has the matrix's name and options, and collects the notes.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Literal, NamedTuple, get_args

from kofn.errors import InputError
from kofn.formats.chunk import Chunk, Extent, Guess
from kofn.formats.entries import note_shape, usual_base
from kofn.formats.shards.matching import shared_axis
from kofn.formats.source import Source

JoinMode = Literal["columns", "rows", "entries"]
"""Side by side, stacked, or added up."""

JOIN_MODES: tuple[JoinMode, ...] = get_args(JoinMode)
ALONG: dict[JoinMode, int | None] = {"rows": 0, "columns": 1, "entries": None}
"""The axis on which the shards follow one another."""

_SIDES = ("rows", "columns")
_DONE = {"columns": "joined {} side by side", "rows": "stacked {}", "entries": "added up {}"}


class Joined(NamedTuple):
    """The shape of the whole matrix, with the place of each shard in it."""

    shape: tuple[int, int]
    origins: list[tuple[int, int]]
    """For each shard, what to add to its indices as they were read."""
    guess: Guess


def usual_mode(whole: Source, first: Chunk, second: Chunk | None, *, is_data_set: bool) -> JoinMode:
    """Choose how shards join by default: as their names or their folder show, or else as columns.

    ``first`` is a chunk of the first shard, and ``second`` a chunk of the next, if that could show something.
    A data set is one table that Spark has cut between its lines: entries in triplets, and rows in LIBSVM.
    """
    extent = first.extent
    if is_data_set and extent.open[1]:
        return "entries" if extent.open[0] else "rows"
    if second is None:
        return "rows" if extent.cells_are_rows else "columns"
    if second.extent.continues:
        return "entries"
    if (axis := shared_axis(first, second)) is not None:
        return "rows" if axis else "columns"
    if extent.cells_are_rows and extent.shape[0] != second.extent.shape[0]:
        return "rows"
    if extent.cells_are_rows:
        whole.warn(
            "joined its shards side by side, since their names do not show how they join; if they are "
            f"samples with the same genes, set {whole.option('shards')} to rows"
        )
    elif all(extent.open) and not whole.options.shape:
        whole.warn(
            "joined its lists of entries side by side, each with indices of its own; if they are the parts "
            f"of one table, set {whole.option('shards')} to entries, and otherwise to columns"
        )
    return "columns"


def note_mode(whole: Source, mode: JoinMode, count: int) -> None:
    """Say what was done where the user did not choose."""
    if count > 1:
        whole.assume(_DONE[mode].format(f"its {count:,} shards"), "shards")


def require_indices(extents: Sequence[Extent]) -> None:
    """Refuse several shards if any has numbered its ids, since the others would number them differently."""
    if len(extents) > 1 and (keyed := next((extent for extent in extents if any(extent.keyed)), None)):
        raise InputError(
            f"{keyed.name}: its ids are labels, which can be numbered only within one file; put the entries "
            "of all shards in one file, under one header, and give that"
        )


def require_alike(first: Extent, other: Extent, mode: JoinMode) -> None:
    """Refuse two shards that cannot belong to one matrix."""
    for axis, side in enumerate(_SIDES):
        is_given = not (first.open[axis] or other.open[axis])
        if axis != ALONG[mode] and is_given and first.shape[axis] != other.shape[axis]:
            raise InputError(
                f"shards that are joined as {mode} must have the same number of {side}, but {first.name} has "
                f"{first.shape[axis]:,} and {other.name} has {other.shape[axis]:,}; the option shards "
                "(--shards) chooses among columns, rows and entries"
            )


def join(whole: Source, extents: Sequence[Extent], mode: JoinMode) -> Joined:
    """Work out the matrix's shape and each shard's place in it, from the shards' extents in order."""
    _require_one_decimal_mark(whole, extents)
    require_indices(extents)
    _doubt_unnamed(whole, extents, mode)
    base = _base(whole, extents)
    sizes = [_size(extent, base) for extent in extents]
    shape, starts = [0, 0], [[0] * len(extents), [0] * len(extents)]
    for axis in (0, 1):
        own = [size[axis] for size in sizes]
        if axis == ALONG[mode]:
            *starts[axis], shape[axis] = accumulate(_lengths(whole, extents, own, axis), initial=0)
        else:
            shape[axis] = _common_length(whole, extents, own, axis, mode)
    origins = [
        (row - base * extent.open[0], column - base * extent.open[1])
        for extent, row, column in zip(extents, *starts, strict=True)
    ]
    rows, columns = shape
    whole.require_shape((rows, columns))
    return Joined((rows, columns), origins, _guess(whole, extents, (rows, columns), base, mode))


def _require_one_decimal_mark(whole: Source, extents: Sequence[Extent]) -> None:
    names = {extent.decimal: extent.name for extent in extents if extent.decimal}
    if len(names) > 1:
        raise whole.error(
            f"{names['.']} seems to have decimal points and {names[',']} decimal commas; if one of them "
            f"separates thousands, set {whole.option('decimal')}"
        )


def _doubt_unnamed(whole: Source, extents: Sequence[Extent], mode: JoinMode) -> None:
    """A shard without names can only be taken to have the order of the first, whose names are followed."""
    for axis, side in enumerate(_SIDES):
        named = [extent.name for extent in extents if extent.named[axis]]
        bare = [extent.name for extent in extents if not extent.named[axis]]
        if axis == ALONG[mode] or not (named and bare):
            continue
        cause = f"{named[0]} names its {side} and {bare[0]} does not"
        if len(named) > 1 and not extents[0].named[axis]:
            raise whole.error(f"{cause}; put a shard with names first, and the others will follow its order")
        whole.warn(
            f"{cause}, so they were matched by position; if their orders differ, give all shards names"
        )


def _base(whole: Source, extents: Sequence[Extent]) -> int:
    listed = [extent for extent in extents if any(extent.open)]
    zero = next((extent for extent in listed if extent.has_zero), None)
    if whole.options.base == 1 and zero:
        raise InputError(f"{zero.name}: it has the index 0, so set {whole.option('base')} to 0")
    if whole.options.base is not None:
        return whole.options.base
    return usual_base(whole, has_zero=zero is not None, is_graph=listed[0].is_graph) if listed else 0


def _size(extent: Extent, base: int) -> tuple[int, int]:
    """The least shape that holds a shard."""
    rows, columns = (max(0, extent.shape[axis] - base * extent.open[axis]) for axis in (0, 1))
    return rows, columns


def _at_least(whole: Source, extent: Extent, own: int, axis: int, length: int | None) -> int:
    """An open axis has the ``length`` that is known from elsewhere, or else ends at its largest index."""
    if length is None:
        return own + (max(extent.shape) - extent.shape[axis] if extent.is_graph else 0)
    if own > length:
        raise InputError(
            f"{extent.name}: its indices call for {own:,} {_SIDES[axis]}, and there are {length:,}; "
            f"see {whole.option('shape')} and {whole.option('base')}"
        )
    return length


def _lengths(whole: Source, extents: Sequence[Extent], sizes: list[int], axis: int) -> list[int]:
    """The length of each shard on the axis along which they are joined."""
    given = whole.options.shape[axis] if whole.options.shape else None
    lengths = [
        _at_least(whole, extent, own, axis, given) if extent.open[axis] else own
        for extent, own in zip(extents, sizes, strict=True)
    ]
    if given is not None and set(lengths) != {given} and sum(lengths) != given:
        raise whole.error(
            f"it has {sum(lengths):,} {_SIDES[axis]}, and {whole.option('shape')} gives {given:,}, which "
            "is neither that nor each shard's"
        )
    if given is None and len(extents) > 1 and any(extent.open[axis] for extent in extents):
        whole.assume(
            f"ended each shard's {_SIDES[axis]} at its largest index. If the indices are those of the whole "
            f"matrix, set {whole.option('shards')} to entries; otherwise give each shard's shape",
            "shape",
        )
    return lengths


def _common_length(
    whole: Source, extents: Sequence[Extent], sizes: list[int], axis: int, mode: JoinMode
) -> int:
    """The length of an axis that all shards share."""
    length = whole.options.shape[axis] if whole.options.shape else None
    closed = [extent for extent in extents if not extent.open[axis]]
    for extent in closed:
        require_alike(closed[0], extent, mode)
        if length not in (None, extent.shape[axis]):
            raise InputError(
                f"{extent.name}: its shape is {extent.shape}, not the {whole.options.shape} that was given"
            )
        length = extent.shape[axis]
    return max(
        _at_least(whole, extent, own, axis, length) for extent, own in zip(extents, sizes, strict=True)
    )


def _guess(
    whole: Source, extents: Sequence[Extent], shape: tuple[int, int], base: int, mode: JoinMode
) -> Guess:
    options, others = whole.options, _other_modes(extents, base, mode)
    rows, columns = (all(extent.open[axis] for extent in extents) for axis in (0, 1))
    is_guessed = (rows or columns) and not options.shape
    if is_guessed:
        note_shape(whole, shape)
    # Along the shards, the option would be each shard's shape, which x does not tell.
    if not is_guessed or (len(extents) > 1 and {"rows": rows, "columns": columns}.get(mode)):
        return Guess(shape, (False, False), other_modes=others)
    is_sure = options.base is not None or any(extent.has_zero for extent in extents)
    return Guess(shape, (rows, columns), None if is_sure else 1 - base, extents[0].is_graph, others)


def _other_modes(
    extents: Sequence[Extent], base: int, mode: JoinMode
) -> tuple[tuple[JoinMode, tuple[int, int]], ...]:
    rows, columns = zip(*(_size(extent, base) for extent in extents), strict=True)
    shapes: dict[JoinMode, tuple[int, int]] = {
        "rows": (sum(rows), max(columns)),
        "columns": (max(rows), sum(columns)),
        "entries": (max(rows), max(columns)),
    }
    return tuple((other, shape) for other, shape in shapes.items() if other != mode and len(extents) > 1)
