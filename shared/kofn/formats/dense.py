"""Text that lists every value: a table as a spreadsheet or a person writes it, or JSON."""

import json
import re
from typing import Any

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.formats.numbers import is_number
from kofn.formats.source import Source, quoted
from kofn.formats.tables import Table, find_table, is_spoiled

_INDEX_NAME = re.compile(r"#|i|n|nr|no\.?|id|idx|index|row|node|unnamed: 0", re.IGNORECASE)
_LITERAL = re.compile(r"(?:\s*\w+\s*=)?\s*\[([^][]*)\]\s*'?;?\s*")


def read_table(source: Source) -> Array:
    text = source.text()
    if literal := _LITERAL.fullmatch(text):  # x = [1; 2; 3]
        text = re.sub(r";[ \t]*\n?", "\n", literal[1])
    table = find_table(source, text)
    grid, (first, *below) = table.grid, table.sample
    fractions_below = below and all(re.search(r"[.e]", cell) for row in below for cell in row)
    if (
        fractions_below
        and not table.header
        and source.options.skip is None
        and first == [str(i) for i in range(grid.width)]
    ):
        if grid.width > 1:
            fix = f"set {source.option('skip')} to {grid.first} to drop it, or to 0 to keep it"
            raise source.error(f"this may be values or the header that pandas writes; {fix}", grid.first)
        source.assume(f"took the 0 on line {grid.first} for a value, not for pandas's header", "skip")
    places = _value_columns(source, table)
    values = grid.columns(places)
    if source.options.index_column is None and len(places) > 1:
        values = _without_index(source, table, places, values)
    if grid.width == 1 and re.search(r"\d[ \t]*\n[ \t]*\n\s*[-+.\d]", text):
        source.assume("skipped the blank lines among its values")
    return values


def _value_columns(source: Source, table: Table) -> list[int]:
    """All but the columns of words, and a first one that is said to be an index or has no name."""
    width, indexed = table.grid.width, source.options.index_column
    if indexed is None and (
        indexed := width > 1 and (table.header[:1] == [""] or table.sample[0][0] == "[1]")
    ):
        source.assume("took its first column for an index", "index_column")
    places = []
    for place in range(bool(indexed), width):
        words = not any(
            not row[place] or is_number(row[place]) or is_spoiled(row[place]) for row in table.sample
        )
        if words and (place == 0 or table.header):
            source.assume(f"left out column {place + 1}, which holds words")
        else:
            places.append(place)
    if not places:
        raise source.error("it has no column of values")
    return places


def _without_index(source: Source, table: Table, places: list[int], values: Array) -> Array:
    """Drop a column that both counts up and is named like an index. One sign alone is not enough."""
    for column, place in enumerate(places):
        named = table.header and _INDEX_NAME.fullmatch(table.header[place])
        counts = values[0, column] in (0, 1) and (np.diff(values[:, column]) == 1).all()
        if named and counts:
            source.assume(f"took the column {table.header[place]} for an index", "index_column")
            return np.delete(values, column, axis=1)
        written_whole = all(row[place].isdigit() for row in table.sample)
        if written_whole and (named or (counts and place == 0 and len(values) > 1)):
            fix = "yes or no" if place == 0 else "no, or remove the column"
            cause = f"column {place + 1} may be an index or a vector"
            raise source.error(f"{cause}; set {source.option('index_column')} to {fix}")
    return values


def read_json(source: Source) -> Array:
    """An array, or one inside an object. A pandas Series is an object whose keys count up."""
    try:
        value = json.loads(source.text(), parse_int=float)
    except json.JSONDecodeError as error:
        raise source.error(f"it is truncated or not JSON: {error.msg}", error.lineno) from None
    except RecursionError:
        raise source.error("it is nested too deeply") from None
    while isinstance(value, dict):
        keys = list(value)
        if len(keys) > 1 and keys in ([str(i + base) for i in range(len(keys))] for base in (0, 1)):
            value = list(value.values())
        else:
            arrays = {name: inner for name, inner in value.items() if isinstance(inner, list | dict)}
            value = source.choose(arrays, "array", lambda name: name in ("data", "values"))
            source.options = replace(source.options, variable=None)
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
