"""Putting back the columns that Hive, Spark and Delta move from a table's files to their paths."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

from kofn.formats.source import Source
from kofn.formats.table_layout import names_indices

Partition = dict[str, str | None]
"""The columns that a table's file leaves out, each with the value that it has in all of the file's rows."""

_NULL = "__HIVE_DEFAULT_PARTITION__"
_BATCHES = re.compile(
    r"(?i)(.*_)?(year|month|week|day|hour|date|dt|ds|time|part|partition|batch|shard|chunk|bucket)(_?id)?"
)
_VALUES = re.compile(r"(?i)value|val|weight|rating|count|score")


def key_and_value(folder: str) -> tuple[str, str | None] | None:
    """What a name such as row=3 says, if it is of that form."""
    key, sign, value = folder.partition("=")
    return (unquote(key), nullable(unquote(value))) if key and sign else None


def nullable(value: str | None) -> str | None:
    """Give None for a partition's value that stands for null: an empty one, or Hive's default partition."""
    return None if value in ("", _NULL) else value


def restored(source: Source, names: Sequence[str], order: Sequence[str] = ()) -> dict[str, str]:
    """The keys of ``source.partition`` that are part of its entries. The others only divide them up.

    ``names`` are the file's own columns, and ``order`` has all the table's, if the file records them.
    """
    keys = [key for key in source.partition if key not in names]
    is_named = names_indices([*names, *keys])
    kept = {}
    for key in keys:
        others = [name for name in (*names, *keys) if name != key]
        is_index = is_named and not names_indices(others)
        is_value = key == source.options.variable or _VALUES.fullmatch(key)
        if not (is_index or is_value) and (is_named or _BATCHES.fullmatch(key)):
            source.assume(f"left out {key}, by which its table is partitioned")
        elif not (names and (is_index or is_value or key in order)):
            raise source.error(
                f"its table is partitioned by {key}, which may be its rows or its columns; write it with "
                f"the columns named row, col and value or, if {key} is neither, give the files as a list "
                'with shards="entries"'
            )
        elif (value := source.partition[key]) is None:
            raise source.error(f"its {key} is null; drop such rows, or fill them")
        else:
            kept[key] = value
    return kept


def in_text(source: Source, lines: list[str]) -> str | None:
    """A text table with those columns, or None if it lacks none."""
    delimiter = next((mark for mark in "\t;|," if lines and mark in lines[0]), ",")
    header = [name.strip('" ') for name in lines[0].split(delimiter)] if lines else []
    has_header = any(name.isidentifier() for name in header)
    if not lines or not (kept := restored(source, header if has_header else [])):
        return None
    keys, values = (delimiter.join(["", *cells]) for cells in (kept, kept.values()))
    return "\n".join([lines[0] + keys, *(line + values for line in lines[1:] if line.strip())])


def in_arrow(source: Source, tables: Iterator[Any]) -> Iterator[Any]:
    """The tables of a Parquet file with those columns, in the order in which pandas had them."""
    from arro3.core import Array, ChunkedArray, DataType, Table

    kept: dict[str, str] | None = None
    for table in tables:
        if kept is None:
            described = json.loads(table.schema.metadata.get(b"pandas", b"{}")).get("columns", [])
            order = [column.get("field_name") for column in described]
            kept = restored(source, table.schema.names, order)
        if not kept:
            yield table
            continue
        columns = {name: table[name] for name in table.schema.names}
        for key, value in kept.items():
            parts = [Array([value] * length, DataType.string()) for length in table.chunk_lengths]
            columns[key] = ChunkedArray(parts, DataType.string())
        names = sorted(columns, key=lambda name: order.index(name) if name in order else len(order))
        yield Table.from_pydict({name: columns[name] for name in names}, metadata=table.schema.metadata)
