"""The reader of text that lists every value: a table as a spreadsheet or a person writes it, or JSON."""

import json
import re
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from kofn._types import Array
from kofn.formats.dense_columns import dense_columns
from kofn.formats.ids import label_table
from kofn.formats.source import Source, quoted, slices
from kofn.formats.text.grid import SLICE, plain_numbers, split
from kofn.formats.text.tables import TextTable, find_table

_LITERAL = re.compile(r"(?:\s*+\w++\s*+=)?\s*+\[([^][]*+)\]\s*+'?;?\s*")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([-+]) (?=[\d.]++(?:[eE][-+]?\d++)?[ij]\b)")
_WIDE, _LOOKED_AT = 1 << 18, 1000  # Characters of a line, and cells.
_EMPTY_ROW = re.compile(r'\n[,;|" \t]*+\n')
_GAP = re.compile(r'\d"?[ \t]*+\n[,;|" \t]*+\n\s*+[-+."\d]')

_ROW = re.compile(r"^[ \t]*+(?![#%])[^\d\n]*+\d", re.MULTILINE)
_CELL = re.compile(r"\d[^\s,;|]*+")
_MOST_CELLS_IN_A_NUMBER = 4  # As in 1 234 567,5.
_MOST_LINES_IN_A_ROW = 100  # With the blank lines and comments around it.
_ARRAY = re.compile(r'\s*+(?:\{\s*+"[^"]*+"\s*+:\s*+)?\[')


def read_table(source: Source) -> Array:
    """Read a dense table of numbers. Its header and its column of ids become its labels."""
    text = source.text()
    if " + " in text or " - " in text:  # MATLAB and Octave print 1.5 + 2.0i.
        text = _SPACED_COMPLEX.sub(r"\1", text)
    if literal := _LITERAL.fullmatch(text):  # x = [1; 2; 3]
        source.require_length((text.count(";"),))
        text = re.sub(r";[ \t]*\n?", "\n", literal[1])
    elif re.match(r" *\[1\] ", text):  # R prints one vector over several numbered lines.
        text = re.sub(r"\n? *\[\d+\]", " ", text)
    if source.is_shard and not text.strip():
        raise source.nothing("it is empty")
    glance_at_table(source, text)
    found = _wide_values(source, text) or _values(source, find_table(source, text, may_be_one_column=True))
    if source.options.empty is None and _EMPTY_ROW.search(text) and _GAP.search(text):
        source.assume("skipped the empty rows among its values", "empty")
    return label_table(source, found.values, found.ids, found.names, is_named=found.has_named_ids)


class _LabelledValues(NamedTuple):
    """A table's values, with the ids of their rows and the names of their columns."""

    values: Array
    ids: list[str] | None
    names: list[str]
    has_named_ids: bool


def _values(source: Source, table: TextTable) -> _LabelledValues:
    grid, header, layout = table.grid, table.header, table.layout()
    index, places = dense_columns(source, layout)
    values = grid.columns(places)
    if source.options.skip is None and not (header or source.precedent.format):
        _doubt_size_line(source, table, values)
    names = layout.names(places)
    if index is None:
        return _LabelledValues(values, None, names, False)
    ids = [cell.strip() for block in grid.cells([index]) for cell in block[:, 0]]
    is_named = bool(header and header[index]) and source.options.index_column is None
    return _LabelledValues(values, ids, names, is_named)


def _doubt_size_line(source: Source, table: TextTable, values: Array) -> None:
    """A first row that gives the size of the rest is as wide as the others if they have one or two cells."""
    line, below = table.grid.first, len(values) - 1
    if below < 2 or table.sample[0] not in ([str(below)], [str(below), "2"]):
        return
    if not source.is_vector:
        fix = f"set {source.option('skip')} to {line} to drop it, or to 0 to keep it"
        raise source.error(f"this may be values, or the size of the table below it; {fix}", line)
    source.assume(f"took line {line} for values, although it also counts the lines below it", "skip")


def _wide_values(source: Source, text: str) -> _LabelledValues | None:
    """A few very long rows: their first cells as a table, and the rest as plain numbers, if they are."""
    options = source.options
    if (
        len(text) < _WIDE * (text.count("\n") + 1)
        or options.variable
        or options.drop
        or options.decimal == ","
    ):
        return None
    end = text[-_WIDE:].strip().rpartition("\n")[2]
    separator = next((mark for mark in "\t;|, " if mark in end), " ")
    cut = re.compile(rf"(?:[^{separator}]++[{separator}]++){{{_LOOKED_AT}}}")
    lines = text.split("\n")
    starts = [match[0] if (match := cut.match(line)) else line for line in lines]
    trial = replace(source, notes=[])
    table = find_table(trial, "\n".join(starts), may_be_one_column=False)
    if (table.grid.delimiter or " ") != separator:
        return None
    rows = []
    for number, _ in table.grid.rows():
        line, parts = lines[number - 1].rstrip().removesuffix(separator), [np.empty(0)]
        for piece in slices(line, separator, SLICE, len(starts[number - 1])):
            if (part := plain_numbers(piece, table.grid.delimiter)) is None:
                return None
            parts.append(part.ravel())
        rows.append(np.concatenate(parts))
    first = _values(trial, table)
    if len({len(row) for row in rows}) != 1 or trial.settled.decimal == ",":
        return None
    source.notes += trial.notes
    if first.names:  # The header was cut like the rows.
        above = (
            split(line.rstrip().removesuffix(separator), table.grid.delimiter)
            for line in lines[: table.grid.first - 1]
        )
        header = max(above, key=len)
        first = first._replace(names=header[-first.values.shape[1] - len(rows[0]) :])
    values = np.hstack([first.values, rows])
    return first._replace(values=values, names=first.names if len(first.names) == values.shape[1] else [])


def read_json(source: Source) -> Array:
    """Read the numbers of a JSON array, an array in an object, a field of records, or a pandas Series."""
    text = source.text()
    _glance_at_json(source, text)
    try:
        value = json.loads(text, parse_int=_number, parse_float=_number)
    except json.JSONDecodeError as error:
        raise source.error(f"it is truncated or not JSON: {error.msg}", error.lineno) from None
    except RecursionError:
        raise source.error("it is nested too deeply") from None
    value = _by_field(value)
    while isinstance(value, dict):
        arrays = {name: inner for name, inner in value.items() if isinstance(inner, list | dict)}
        if {"row", "indices"} & arrays.keys():
            raise source.error("it lists a sparse matrix's entries; save it as .npz or as triplets")
        if not arrays and list(value) in ([str(i + base) for i in range(len(value))] for base in (0, 1)):
            value = list(value.values())
        else:
            value = source.descend(arrays, "array", lambda name: name in ("data", "values"))
        value = _by_field(value)
    rows: Any = value if isinstance(value, list) and value and isinstance(value[0], list) else [value]
    if not all(isinstance(row, list) and row and len(row) == len(rows[0]) for row in rows):
        raise source.error("it is not an array of numbers, nor of equally long arrays")
    for row in rows:
        for place, item in enumerate(row):
            if not isinstance(item, float):
                raise source.error(
                    f"{quoted(json.dumps(item))} at position {place} (counting from 0) is not a number"
                )
    return np.array(rows)


def _number(text: str) -> float:
    """In Python, because signals are heard only there."""
    return float(text)


def _by_field(value: Any) -> Any:
    """Records that have the same fields, as an object of arrays. Anything else as it is."""
    records = value if isinstance(value, list) else []
    if records and all(isinstance(one, dict) and one.keys() == records[0].keys() for one in records):
        return {name: [record[name] for record in records] for name in records[0]}
    return value


def glance_at_table(source: Source, text: str) -> None:
    """Refuse, before parsing it, a vector with far too many rows, or with one row and far too many cells."""
    if source.needed is None:
        return
    most = source.longest + (source.options.skip or 0)
    if (lines := text.count("\n")) > _MOST_LINES_IN_A_ROW * most:
        raise source.too_long(f"{lines:,} lines of")
    rows = _count(_ROW, text, most)
    if rows > most:
        raise source.too_long(f"more than {source.longest:,}")
    is_one_row = rows == 1 or (rows == 2 and source.needed > 2)  # A header may have digits too.
    if is_one_row and source.options.variable is None:
        most *= _MOST_CELLS_IN_A_NUMBER * rows
        if _count(_CELL, text, most) > most:
            raise source.too_long(f"more than {source.longest:,}")


def _glance_at_json(source: Source, text: str) -> None:
    """Refuse, before parsing it, a vector whose only array has far too many numbers, rows or records."""
    if source.needed is None or not (opening := _ARRAY.match(text)):
        return
    if "{" in opening[0] and text.count(":") > 1:  # Another field may be the vector.
        return
    rows = text.count("{", opening.end()) or text.count("[", opening.end())
    if (rows if rows > 1 else text.count(",")) > source.longest:
        raise source.too_long(f"more than {source.longest:,}")


def _count(pattern: re.Pattern[str], text: str, most: int) -> int:
    """The matches, up to one more than ``most``. Each takes two characters, so a short text is spared."""
    if len(text) <= most:
        return 0
    return sum(1 for _ in islice(pattern.finditer(text), most + 1))
