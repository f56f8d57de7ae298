"""This module reads tables that list a matrix's entries: (row, column, value) triplets, and edge lists."""

import re
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.formats.column_roles import Columns, Layout, find_columns, names_indices
from kofn.formats.entries import Entries, assemble, assemble_unsized, guess_base
from kofn.formats.source import Source, numbered_lines
from kofn.formats.text import sizeline
from kofn.formats.text.grid import is_remark, split
from kofn.formats.text.tables import Table, find_table, holds_words

_ATTRIBUTES = re.compile(r"\{([^\n]*)\}[ \t]*$", re.MULTILINE)  # networkx ends each edge with a dictionary.
_WEIGHT = re.compile(r"""["']weight["']: *([^,{}]+)""")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.(?:float|u?int|complex|longdouble)\d*\('?([^()'\n]*)'?\)")
_DOUBLE_COLONS = re.compile(r"^\s*\d+::\d", re.MULTILINE)  # As MovieLens has them.
_HEAD = 1 << 16


def columns_by_name(source: Source, header: list[str], is_numeric: Callable[[int], bool]) -> Columns:
    """What the columns of a table of entries mean: by their names, or else by their order."""
    return find_columns(source, Layout(header, len(header), is_numeric))


def from_entries(
    source: Source,
    rows: Array,
    columns: Array,
    values: Array,
    is_graph: bool,
    line_of: Callable[[int], int | None],
) -> Any:
    """A COO array, with its base and shape guessed. Those of a shard are left open."""
    if not len(rows) and (source.is_shard or not source.options.shape):
        raise source.nothing("it holds no entries")
    return assemble_unsized(source, Entries(rows, columns, values, line_of), is_graph=is_graph)


def read(source: Source) -> Any:
    """Read a table of triplets, or the edge list of a graph.

    Args:
        source: The loaded file, with its options.

    Returns:
        A COO array. Its shape is that of a size line or the options, or else is taken from the largest
        indices.
    """
    text = source.text()
    if source.is_shard and _is_header_alone(text):
        raise source.nothing("it holds no entries")
    if shape := sizeline.shape_without_entries(source, text):
        none = np.zeros(0)
        return _of_shape(source, Entries(none, none, none, lambda entry: None), shape)
    if has_colons := _DOUBLE_COLONS.search(text, 0, _HEAD) is not None:
        text = text.replace("::", "\t")
    if "(" in text:
        text = _NUMPY_SCALAR.sub(r"\1", text)
    size = None
    if "{" in text and _ATTRIBUTES.search(text):
        text = _with_weights(source, text)
    else:
        size = sizeline.candidate(source, text)
    is_apart = size is not None and size.stands_apart
    table = find_table(
        source, sizeline.without(text, size) if size and is_apart else text, may_be_one_column=False
    )
    if size and is_apart:
        _doubt_dense(source, size, table)
    is_sized = is_apart or source.settled.format == "mtx"
    entries, is_graph = _entries(source, table, lists_entries=is_sized or has_colons)

    if size and is_apart:
        shape = sizeline.shape_apart(source, size, entries)
    elif size and size.lines[0] == table.grid.first:
        shape = sizeline.shape_in_first_entry(source, size, entries, has_header=bool(table.header))
        entries = sizeline.after_first(entries) if shape else entries
    shape = shape or sizeline.shape_in_remarks(source, table.remarks, entries)
    if not (shape or source.is_shard or source.options.shape):
        shape = sizeline.shape_in_words(source, text, table.grid.first, entries)
    if shape:
        return _of_shape(source, entries, shape)
    _compare_with_remarks(source, " ".join(table.remarks), len(entries.rows))
    return assemble_unsized(source, entries, is_graph=is_graph)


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


def _doubt_dense(source: Source, size: sizeline.SizeLine, table: Table) -> None:
    if source.options.format or len(size.sizes) > 2 or size.sizes[-1] != table.grid.width:
        return
    if sum(1 for _ in islice(table.grid.rows(), size.sizes[0] + 1)) == size.sizes[0]:
        dense = f"set {source.option('format')} to table and {source.option('skip')} to {size.lines[-1]}"
        cause = f"{size} may be the size of a dense table below it"
        raise source.error(f"{cause}; {dense} if it is, or the format to triplets if not", size.lines[0])


def _entries(source: Source, table: Table, *, lists_entries: bool) -> tuple[Entries, bool]:
    """The entries, and whether they are a graph's edges."""
    grid, header = table.grid, table.header
    commented = split(table.remarks[-1].lstrip("#% "), grid.delimiter) if table.remarks else []
    if not header and len(commented) == grid.width and names_indices(commented):
        header = commented
    layout = Layout(
        header,
        grid.width,
        lambda place: not holds_words(table, place),
        table.sample,
        grid.first,
        lists_entries,
    )
    places, is_graph = find_columns(source, layout)
    rows, columns, *parts = grid.columns(places).T
    if not parts:
        source.assume("gave every entry the value 1")
        parts = [np.ones(len(rows))]
    values = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
    return Entries(rows, columns, values, grid.line_of), is_graph


def _of_shape(source: Source, entries: Entries, shape: tuple[int, int]) -> Any:
    rows, columns = entries.rows.real, entries.columns.real
    source.settle(has_size_line=True)
    if source.options.format == "edges" and source.options.base is None:
        base = int(rows.max(initial=0) == shape[0] or columns.max(initial=0) == shape[1])
    else:
        base = guess_base(source, [rows, columns])
    if shape[0] == shape[1] and (rows > columns).any() != (rows < columns).any():
        source.assume("did not mirror its one triangle, since no Matrix Market banner calls it symmetric")
    return assemble(source, entries, shape, base)


def _compare_with_remarks(source: Source, remarks: str, edges: int) -> None:
    """SNAP describes a graph in comments, which people keep when they cut a file down."""
    if re.search(r"\b(undirected|sym)\b", remarks, re.IGNORECASE):
        source.assume("added no reverse edges, although its comments call it undirected")
    if (claim := re.search(r"Edges: (\d{1,18})", remarks)) and int(claim[1]) > edges:
        source.assume(
            f"read {edges:,} edges, although its comments promise {int(claim[1]):,}; it may be truncated"
        )
