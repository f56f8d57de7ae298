"""Tables that list a matrix's entries: triplets under a header, and graphs' edge lists."""

import re
from typing import Any, NamedTuple

import numpy as np

from kofn.formats.entries import Entries, assemble, guess_base, guess_shape
from kofn.formats.grid import split
from kofn.formats.source import Source
from kofn.formats.tables import Table, find_table, holds_words

_MATRIX_NAMES = [("row", "col"), ("row", "column"), ("i", "j"), ("r", "c")]
_GRAPH_NAMES = [
    ("source", "target"),
    ("source", "destination"),
    ("src", "dst"),
    ("from", "to"),
    ("u", "v"),
    ("id1", "id2"),
    ("node1", "node2"),
]
_VALUE_NAMES = {"value", "val", "v", "x", "a", "aij", "data", "entry", "weight", "w", "real", "re"}
_NEVER_VALUES = {"", "id", "index", "time", "timestamp", "date"}
# networkx ends each edge with a dictionary.
_ATTRIBUTES = re.compile(r"\{(?:'weight': ([^,{}\n]+))?\}[ \t]*$", re.MULTILINE)


class _Columns(NamedTuple):
    places: list[int]
    """Of the row and column indices, then of any values and imaginary parts."""
    is_graph: bool


def _bare(name: str) -> str:
    """RowIndex, row_id and rows as row, and FromNodeId as from."""
    return re.sub(
        r"(?<=.)(index|indices|idx|ind|ids?|number|num|no|s)$",
        "",
        re.sub(r"[^a-z0-9]|node(?!_?\d)", "", name.lower()),
    )


def _named(source: Source, table: Table, header: list[str]) -> _Columns | None:
    names = [_bare(name) for name in header]
    pair = next((pair for pair in _MATRIX_NAMES + _GRAPH_NAMES if set(pair) <= set(names)), None)
    if pair is None:
        return None
    places = [names.index(name) for name in pair]
    imaginary = [i for i, name in enumerate(names) if name in ("imag", "im", "imaginary")][:1]
    if any(header.count(name) > 1 for name in header if name):
        raise source.error(f"its header names a column twice: {', '.join(header)}")
    others = {header[i]: i for i in range(len(names)) if i not in places + imaginary}
    if source.options.variable is None:
        others = {
            name: i
            for name, i in others.items()
            if names[i] not in _NEVER_VALUES and (names[i] in _VALUE_NAMES or not holds_words(table, i))
        }
    if others:
        places.append(source.choose(others, "value column", lambda name: _bare(name) in _VALUE_NAMES))
        if names[places[2]] not in _VALUE_NAMES and source.options.variable is None:
            source.assume(f"took the column {header[places[2]]} for the values")
        places += imaginary
    return _Columns(places, pair in _GRAPH_NAMES)


def _by_position(source: Source, table: Table) -> _Columns:
    places = [i for i in range(table.grid.width) if not (i == 0 and table.header[:1] == [""])]
    if source.options.format:  # Further columns are times, or the like.
        places = places[:3]
    if len(places) not in (2, 3):
        raise source.error(
            f"it has {len(places)} column{'' if len(places) == 1 else 's'}, and entries need 2 or 3, "
            f"or a header such as row,col,value; set {source.option('format')} to table for a dense matrix, "
            "or to edges for the first three",
            table.grid.first,
        )
    is_graph = not table.header
    meaning = ("source", "target", "weight") if is_graph else ("row", "column", "value")
    source.assume(f"took its columns for {', '.join(meaning[: len(places)])}", "format")
    return _Columns(places, is_graph)


def read(source: Source) -> Any:
    text = source.text()
    table = find_table(source, _ATTRIBUTES.sub(r"\1", text) if "{" in text else text, may_be_one_column=False)
    commented = split(table.remarks[-1].lstrip("#% "), table.grid.delimiter) if table.remarks else []
    header = table.header or (commented if len(commented) == table.grid.width else [])
    places, is_graph = _named(source, table, header) or _by_position(source, table)
    if source.options.format:
        is_graph = source.options.format == "edges"
    rows, columns, *parts = table.grid.columns(places).T
    if not parts:
        source.assume("gave every entry the value 1")
        parts = [np.ones(len(rows))]
    values = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
    _compare_with_remarks(source, " ".join(table.remarks), len(rows))
    if is_graph and source.options.base is None:
        source.assume("read it as a directed graph whose nodes count from 0", "base")
    base = (source.options.base or 0) if is_graph else guess_base(source, [rows, columns])
    sides = [float(indices.real.max()) + 1 - base for indices in (rows, columns)]
    shape = guess_shape(source, *([max(sides)] * 2 if is_graph else sides))
    return assemble(source, Entries(rows, columns, values, table.grid.line_of), shape, base)


def _compare_with_remarks(source: Source, remarks: str, edges: int) -> None:
    """SNAP and KONECT describe a graph in comments, which people keep when they cut a file down."""
    if re.search(r"\b(undirected|sym)\b", remarks, re.IGNORECASE):
        source.assume("added no reverse edges, although its comments call it undirected")
    if (claim := re.search(r"Edges: (\d{1,18})", remarks)) and int(claim[1]) > edges:
        source.assume(
            f"read {edges:,} edges, although its comments promise {int(claim[1]):,}; it may be truncated"
        )
