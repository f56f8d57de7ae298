"""The reader of tables that list a matrix's entries: (row, column, value) triplets, and edge lists."""

import re
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.errors import InputError, TooLarge
from kofn.formats import ids
from kofn.formats.column_roles import find_columns
from kofn.formats.dense_columns import is_plainly_dense
from kofn.formats.entries import Entries, assemble, assemble_unsized, guess_base, mirrored
from kofn.formats.options import Precedent
from kofn.formats.source import NoEntries, Source, numbered_lines, quoted
from kofn.formats.table_layout import names_indices
from kofn.formats.text import adjacency, sizeline
from kofn.formats.text.dense import read_table
from kofn.formats.text.grid import is_remark, split
from kofn.formats.text.numbers import is_number
from kofn.formats.text.tables import TextTable, find_table

_ATTRIBUTES = re.compile(r"\{([^\n]*)\}[ \t]*$", re.MULTILINE)  # networkx ends each edge with a dictionary.
_WEIGHT = re.compile(r"""["']weight["']: *([^,{}]+)""")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.(?:float|u?int|complex|longdouble)\d*\('?([^()'\n]*)'?\)")
_DOUBLE_COLONS = re.compile(r"^\s*\d+::\d", re.MULTILINE)  # As MovieLens has them.
_UNDIRECTED = re.compile(r"[#%\s]*((graph )?type\W+|an )?undirected\b", re.IGNORECASE)  # As SNAP has it.
_BOTH_WAYS = ("undirected", "mutual")
_HEAD = 1 << 16


def from_entries(source: Source, entries: Entries, is_graph: bool, undirected: Array | None = None) -> Any:
    """A COO array, with its base and shape guessed. Those of a shard are left open.

    ``undirected`` marks the edges that the file, or the option, says to mirror.
    """
    if not len(entries.rows) and (source.is_shard or not source.options.shape):
        raise source.nothing("it holds no entries")
    A = assemble_unsized(source, entries, is_graph=is_graph, is_square=undirected is not None)
    return A if undirected is None else mirrored(source, A, undirected)


def undirected_edges(
    source: Source, header: list[str], cells: Callable[[int], Iterable[Array]]
) -> Array | None:
    """Mark the edges to mirror: all if the option says so, or else those that Gephi's column Type names."""
    source.heed("symmetric")
    if source.options.symmetric is not None:
        return np.array(True) if source.options.symmetric else None
    if (place := type_column(header)) is None:
        return None
    marks, others = [], set()
    for block in cells(place):
        kinds = np.char.lower(np.char.strip(block.astype(str))).ravel()
        marks.append(np.isin(kinds, _BOTH_WAYS))
        others.update(kinds[~marks[-1] & ~np.isin(kinds, ("directed", ""))][:1].tolist())
    if not any(some.any() for some in marks):
        return None
    if others:
        raise source.error(
            f"an edge's {header[place]} is {quoted(min(others))}, and not directed or undirected; "
            f"correct it, or settle all edges with {source.option('symmetric')}"
        )
    source.assume(f"added the reverse of each edge whose {header[place]} is undirected", "symmetric")
    return np.concatenate(marks)


def type_column(header: list[str]) -> int | None:
    """Which column may say of each edge whether it is directed."""
    return next((place for place, name in enumerate(header) if name.lower() == "type"), None)


def read(source: Source) -> Any:
    """Read a COO array, whose shape comes from a size line, the options, or else the largest indices.

    A table that cannot be entries is read as a dense one, if it plainly is.
    """
    text, noted = source.text(), len(source.notes)
    try:
        return _read(source, text)
    except (NoEntries, TooLarge):
        raise
    except InputError as error:
        if _is_dense(source, text):
            source.notes[noted:], source.settled = [], Precedent(format="table")
            source.assume("read it as a dense table, since its rows and columns have names", "format")
            return read_table(source)
        if source.settled.format != "mtx" and (advice := adjacency.advice(source, text)):
            raise InputError(f"{error}{advice}") from None
        raise


def _is_dense(source: Source, text: str) -> bool:
    """Whether a text that is no list of entries is plainly a dense table, and no option says otherwise."""
    if source.options.format or source.options.ids or source.precedent.format or source.settled.places:
        return False
    try:
        trial = Source(source.name, source.options)
        return is_plainly_dense(find_table(trial, text, may_be_one_column=False).layout())
    except InputError:
        return False


def _read(source: Source, text: str) -> Any:
    if source.is_shard and _is_header_alone(text):
        raise source.nothing("it holds no entries")
    if shape := sizeline.shape_without_entries(source, text):
        none = np.zeros(0)
        return _of_shape(source, Entries(none, none, none), shape)
    if has_colons := _DOUBLE_COLONS.search(text, 0, _HEAD) is not None:
        text = text.replace("::", "\t")
    if "(" in text:
        text = _NUMPY_SCALAR.sub(r"\1", text)
    size = None
    if "{" in text and _ATTRIBUTES.search(text):
        text = _with_weights(source, text)
    else:
        size = sizeline.candidate(source, text)
    is_apart = size is not None and size.stands_apart and not ids.are_asked_for(source)
    body = sizeline.without(text, size) if size and is_apart else text
    table = find_table(source, body, may_be_one_column=False, may_be_names=True)
    if size and is_apart:
        _doubt_dense(source, size, table)
    is_sized = is_apart or source.settled.format == "mtx"
    entries, is_graph, undirected = _entries(source, table, lists_entries=is_sized or has_colons)
    if any(source.keyed):
        if size:
            _doubt_size_above_labels(source, size, len(entries.rows), is_apart)
        return _with_remarks(source, table, from_entries(source, entries, is_graph, undirected), entries)

    if size and is_apart:
        shape = sizeline.shape_apart(source, size, entries)
    elif size and size.lines[0] == table.grid.first:
        shape = sizeline.shape_in_first_entry(source, size, entries, has_header=bool(table.header))
        entries = sizeline.after_first(entries) if shape else entries
    shape = shape or sizeline.shape_in_remarks(source, table.remarks, entries)
    if not (shape or source.is_shard or source.options.shape):
        shape = sizeline.shape_in_words(source, text, table.grid.first, entries)
    if shape:
        A = _of_shape(source, entries, shape)
        if undirected is not None:
            A = mirrored(source, A, undirected[-A.nnz :] if undirected.ndim else None)
    else:
        A = from_entries(source, entries, is_graph, undirected)
    return _with_remarks(source, table, A, entries)


def _doubt_size_above_labels(source: Source, size: sizeline.SizeLine, count: int, is_apart: bool) -> None:
    """A size line cannot be checked against ids that are labels, and must not become an entry."""
    if is_apart or (source.options.skip is None and count > 2 and size.sizes[1:][-1:] == [count - 1]):
        fix = f"set {source.option('skip')} to {size.lines[-1]} if it is; "
        fix += f"if not, to 0, and {source.option('ids')} to labels"
        raise source.error(f"{size} may be a size line, above ids that are labels; {fix}", size.lines[0])


def _is_header_alone(text: str) -> bool:
    filled = (line.strip() for _, line in numbered_lines(text) if line.strip() and not is_remark(line))
    if len(lines := list(islice(filled, 2))) != 1:
        return not lines
    line = lines[0].replace('"', "")
    names = [name.strip() for name in re.split(r"[,;|\t]", line) if name]
    return names_indices(line.split() if len(names) == 1 else names) or (
        len(names) > 1 and all(name.isidentifier() for name in names)
    )


def _with_weights(source: Source, text: str) -> str:
    """networkx's attributes as a column of weights. There, an edge without one weighs 1."""
    if not _WEIGHT.search(text):
        if other := re.search(r"""\{["'](\w+)["']: *[-.\d]""", text):
            cause = f"its edges have the attribute {other[1]} and no weight"
            raise source.error(f"{cause}; write it with networkx's data=[{other[1]!r}], or data=False")
        return re.sub(r"[ \t,;]*" + _ATTRIBUTES.pattern, "", text, flags=re.MULTILINE)
    return _ATTRIBUTES.sub(lambda found: weight[1] if (weight := _WEIGHT.search(found[1])) else "1", text)


def _doubt_dense(source: Source, size: sizeline.SizeLine, table: TextTable) -> None:
    if source.options.format or len(size.sizes) > 2 or size.sizes[-1] != table.grid.width:
        return
    if sum(1 for _ in islice(table.grid.rows(), size.sizes[0] + 1)) == size.sizes[0]:
        dense = f"set {source.option('format')} to table and {source.option('skip')} to {size.lines[-1]}"
        cause = f"{size} may be the size of a dense table below it"
        raise source.error(f"{cause}; {dense} if it is, or the format to triplets if not", size.lines[0])


def _entries(source: Source, table: TextTable, *, lists_entries: bool) -> tuple[Entries, bool, Array | None]:
    """The entries, whether they are a graph's edges, and which of them are to be mirrored."""
    grid, header = table.grid, table.header
    commented = split(table.remarks[-1].lstrip("#% "), grid.delimiter) if table.remarks else []
    if not header and len(commented) == grid.width and names_indices(commented):
        header = commented
    layout = table.layout()._replace(header=header, line=grid.first, lists_entries=lists_entries)
    places, is_graph = find_columns(source, layout)
    undirected = undirected_edges(source, header, lambda place: grid.cells([place]))
    is_square = is_graph or undirected is not None
    rows, columns, *parts = _numbers(source, table, places, is_square)
    is_keyed = bool(header) and any(source.keyed)
    if is_keyed and all(header[places[i]] in (source.labels[i] or header) for i in (0, 1)):
        raise source.error("its header occurs again among its entries; remove it there")
    if not parts:
        source.assume("gave every entry the value 1")
    return Entries.of(rows, columns, *parts)._replace(line_of=grid.line_of), is_graph, undirected


def _numbers(source: Source, table: TextTable, places: list[int], is_square: bool) -> list[Array]:
    """The indices and the values. Ids are read as text only if they do not serve as indices."""
    grid = table.grid
    source.heed("ids")
    are_numbers = all(is_number(row[place]) for row in table.sample for place in places[:2])
    if source.options.ids == "indices" or (are_numbers and not ids.are_asked_for(source)):
        try:
            numbers = list(grid.columns(places).T)
            if not any(ids.too_large(source, [some.real.max(initial=0) for some in numbers[:2]], is_square)):
                return numbers
        except InputError:  # If words among the ids are the cause, more can be said below.
            if source.options.ids == "indices":
                raise
    keyed = ids.key(source, ids.Ids.of(grid.cells(places[:2])), is_square, grid.line_of)
    rest = [place for place, indices in zip(places, keyed, strict=False) if indices is None] + places[2:]
    others = iter(grid.columns(rest).T if rest else ())
    return [*(next(others) if indices is None else indices for indices in keyed), *others]


def _of_shape(source: Source, entries: Entries, shape: tuple[int, int]) -> Any:
    rows, columns = entries.rows.real, entries.columns.real
    source.settle(has_size_line=True)
    if source.options.format == "edges" and source.options.base is None:
        base = int(rows.max(initial=0) == shape[0] or columns.max(initial=0) == shape[1])
    else:
        base = guess_base(source, [rows, columns])
    is_triangle = shape[0] == shape[1] and (rows > columns).any() != (rows < columns).any()
    if is_triangle and source.options.symmetric is None:
        source.assume("did not mirror its one triangle, since no banner calls it symmetric", "symmetric")
    return assemble(source, entries, shape, base)


def _with_remarks(source: Source, table: TextTable, A: Any, entries: Entries) -> Any:
    """Obey SNAP's comments about a graph, which people keep when they cut a file down."""
    remarks, edges, option = " ".join(table.remarks), len(entries.rows), source.option("symmetric")
    is_said = any(map(_UNDIRECTED.match, table.remarks)) or source.precedent.is_undirected
    if source.options.symmetric is None and is_said and (source.is_shard or A.shape[0] == A.shape[1]):
        source.settle(is_undirected=True)
        if source.extent and A.shape[0] != A.shape[1]:
            A.resize(max(A.shape), max(A.shape))
            source.extent = replace(source.extent, shape=A.shape)
        listed, A = A.nnz, mirrored(source, A)
        if A.nnz > listed:
            source.warn(
                f"added the reverse edges, since its comments call it undirected; {option} decides that"
            )
    elif source.options.symmetric is None and re.search(r"(?i)\b(undirected|sym)\b", remarks):
        source.warn(f"added no reverse edges, although its comments may call it undirected; see {option}")
    if (claim := re.search(r"Edges: (\d{1,18})", remarks)) and int(claim[1]) > edges:
        source.assume(
            f"read {edges:,} edges, although its comments promise {int(claim[1]):,}; it may be truncated"
        )
    return A
