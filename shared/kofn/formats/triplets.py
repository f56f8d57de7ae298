"""Tables that list a matrix's entries: triplets under a header, and graphs' edge lists."""

import re
from typing import Any, NamedTuple

import numpy as np

from kofn.formats.entries import Entries, assemble, guess_base, guess_shape
from kofn.formats.source import Source
from kofn.formats.tables import Table, find_table

_MATRIX_NAMES = [("row", "col"), ("row", "column"), ("i", "j"), ("r", "c")]
_GRAPH_NAMES = [
    ("source", "target"),
    ("source", "destination"),
    ("src", "dst"),
    ("from", "to"),
    ("u", "v"),
    ("1", "2"),
]
_VALUE_NAMES = {"value", "val", "v", "x", "a", "aij", "data", "entry", "weight", "w", "real", "re"}


class _Columns(NamedTuple):
    places: list[int]
    """Of the row and column indices, then of any values and imaginary parts."""
    is_graph: bool


def _bare(name: str) -> str:
    """RowIndex, row_id and rows as row; FromNodeId as from; node_1 as 1."""
    return re.sub(
        r"(?<=.)(index|indices|idx|ind|ids?|s)$|^id(?=\d)", "", re.sub(r"[^a-z0-9]|node", "", name.lower())
    )


def _named(source: Source, header: list[str]) -> _Columns | None:
    names = [_bare(name) for name in header]
    pair = next((pair for pair in _MATRIX_NAMES + _GRAPH_NAMES if set(pair) <= set(names)), None)
    if pair is None:
        return None
    places = [names.index(name) for name in pair]
    imaginary = [i for i, name in enumerate(names) if name in ("imag", "im", "imaginary")][:1]
    if any(header.count(name) > 1 for name in header if name):
        raise source.error(f"its header names a column twice: {', '.join(header)}")
    if others := {header[i]: i for i, name in enumerate(names) if name and i not in places + imaginary}:
        places.append(source.choose(others, "value column", lambda name: _bare(name) in _VALUE_NAMES))
        if names[places[2]] not in _VALUE_NAMES and source.options.variable is None:
            source.assume(f"took the column {header[places[2]]} for the values")
        places += imaginary
    return _Columns(places, pair in _GRAPH_NAMES)


def _by_position(source: Source, table: Table) -> _Columns:
    places = [i for i in range(table.grid.width) if not (i == 0 and table.header[:1] == [""])]
    if len(places) not in (2, 3):
        raise source.error(
            f"it has {len(places)} column{'s' * (len(places) != 1)}, and entries need 2 or 3, or a header "
            f"such as row,col,value; for a dense matrix set {source.option('format')} to table",
            table.grid.first,
        )
    is_graph = not table.header
    meaning = ("source", "target", "weight") if is_graph else ("row", "column", "value")
    source.assume(f"took its columns for {', '.join(meaning[: len(places)])}", "format")
    return _Columns(places, is_graph)


def read(source: Source) -> Any:
    table = find_table(source, source.text())
    header = table.header or (table.remark if len(table.remark) == table.grid.width else [])
    places, is_graph = _named(source, header) or _by_position(source, table)
    if source.options.format:
        is_graph = source.options.format == "edges"
    rows, columns, *parts = table.grid.columns(places).T
    if not parts:
        source.assume("gave every entry the value 1")
    values = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0] if parts else np.ones(len(rows))
    if is_graph and source.options.base is None:
        source.assume("read it as a directed graph whose nodes count from 0", "base")
    base = (source.options.base or 0) if is_graph else guess_base(source, [rows, columns])
    sides = [float(indices.real.max()) + 1 - base for indices in (rows, columns)]
    shape = guess_shape(source, *([max(sides)] * 2 if is_graph else sides))
    return assemble(source, Entries(rows, columns, values, table.grid.line_of), shape, base)
