"""Names and their annotations travel as ``Table``s, each for a range of a matrix's rows or columns.

Labels are any sequence of names. Those that have annotations also have a method ``tables(start, stop)``.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Literal, Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from kofn._types import Array

AT_ONCE = 1 << 16
"""The most rows in a table."""


class Column(Struct, frozen=True):
    """One annotation of some rows. Unless it is of numbers, its values are places in ``texts``, or -1."""

    kind: Literal["number", "text", "category", "ordered"]
    values: Array
    texts: list[str] = []
    missing: Array | None = None
    """Marks the numbers that are missing, in a type that has no NaN."""
    category_type: str | None = None
    """The type of the categories, if they are numbers."""

    @classmethod
    def of_texts(cls, texts: Sequence[str], missing: Array | None = None) -> Self:
        places = np.arange(len(texts), dtype=np.int32)
        return cls(
            "text", places if missing is None else np.where(missing, np.int32(-1), places), list(texts)
        )

    def take(self, which: Any) -> "Column":
        """Give the rows that a slice, a mask or some indices choose."""
        values = self.values[which]
        if self.kind == "text":
            return self.of_texts([self.texts[place] for place in values.tolist()], values < 0)
        return replace(self, values=values, missing=None if self.missing is None else self.missing[which])

    def coded(self) -> tuple[Array, list[str]]:
        """Give each value as a place in a list of texts, or as -1 if it is missing; and that list."""
        if self.kind != "number":
            return self.values, self.texts
        distinct, places = np.unique(self.values, return_inverse=True)
        gaps = self.values != self.values if self.missing is None else self.missing
        return np.where(gaps, -1, places), list(map(str, distinct.tolist()))


class Table(Struct, frozen=True):
    """The names and the annotations of some consecutive rows or columns. Either may be lacking."""

    STORED_AS = "LabelBatch"

    names: list[str]
    columns: dict[str, Column] = {}

    def __len__(self) -> int:
        return len(self.names) or next((len(column.values) for column in self.columns.values()), 0)

    def take(self, which: Any) -> "Table":
        """Give the rows that a slice, a mask or some indices choose."""
        names = np.array(self.names, object)[which].tolist() if self.names else []
        return Table(names, {name: column.take(which) for name, column in self.columns.items()})

    @property
    def nbytes(self) -> int:
        """About how much it takes to store. Each text is quoted, in JSON that is itself a JSON string."""
        texts = [self.names, *(column.texts for column in self.columns.values())]
        spelled = sum(len(text.encode(errors="replace")) + 5 for own in texts for text in own)
        return spelled + sum(column.values.nbytes for column in self.columns.values())


class AnnotatedNames(list[str]):
    """A list of names in memory that keeps their annotations."""

    def __init__(self, tables: Iterable[Table]) -> None:
        self._tables = list(tables)
        super().__init__(name for table in self._tables for name in table.names)

    def tables(self, start: int, stop: int | None) -> Iterator[Table]:
        return between(self._tables, start, stop)


def tables_of(labels: Iterable[str] | None, start: int = 0, stop: int | None = None) -> Iterator[Table]:
    """Give a range of any labels as tables, with the annotations that they have."""
    if annotated := getattr(labels, "tables", None):
        yield from annotated(start, stop)
    elif isinstance(labels, Sequence):  # A file gives a slice far faster than each name.
        stop = len(labels) if stop is None else stop
        yield from (Table(list(labels[i : min(stop, i + AT_ONCE)])) for i in range(start, stop, AT_ONCE))
    elif labels is not None:
        names = islice(labels, start, stop)
        while batch := list(islice(names, AT_ONCE)):
            yield Table(batch)


def placed(tables: Iterable[Table]) -> Iterator[tuple[slice, Table]]:
    """Give each of some consecutive tables with the rows that it has."""
    start = 0
    for table in tables:
        yield slice(start, start := start + len(table)), table


def between(tables: Iterable[Table], start: int, stop: int | None) -> Iterator[Table]:
    """Cut consecutive tables to the rows from ``start`` up to ``stop``."""
    for rows, table in placed(tables):
        first, last = max(start, rows.start), rows.stop if stop is None else min(stop, rows.stop)
        if first < last:
            is_whole = last - first == len(table)
            yield table if is_whole else table.take(slice(first - rows.start, last - rows.start))


def chosen(tables: Iterable[Table], kept: Array) -> Iterator[Table]:
    """Give the rows of consecutive tables that the mask ``kept`` marks."""
    return (table.take(kept[rows]) for rows, table in placed(tables) if kept[rows].any())


def with_columns(
    tables: Iterable[Table], length: int, columns: Mapping[str, Column | Array]
) -> Iterator[Table]:
    """Add whole columns to the tables of so many rows, or replace theirs. There may be no tables yet."""
    whole = {name: own if isinstance(own, Column) else Column("number", own) for name, own in columns.items()}
    start = 0
    for rows, table in placed(tables):
        yield Table(table.names, table.columns | {name: own.take(rows) for name, own in whole.items()})
        start = rows.stop
    for first in range(start, length if whole else 0, AT_ONCE):
        yield Table([], {name: own.take(slice(first, first + AT_ONCE)) for name, own in whole.items()})


def numbered(tables: Iterable[Table], length: int) -> Iterator[Table]:
    """Name the rows of so many that have no names by their positions, as anndata does."""
    start = 0
    for rows, table in placed(tables):
        yield table if table.names else Table(list(map(str, range(rows.start, rows.stop))), table.columns)
        start = rows.stop
    for first in range(start, length, AT_ONCE):
        yield Table(list(map(str, range(first, min(length, first + AT_ONCE)))))


def column_names(tables: Iterable[Table]) -> list[str]:
    return list(dict.fromkeys(name for table in tables for name in table.columns))


def whole_column(tables: Iterable[Table], name: str) -> Column | None:
    """Give one annotation of all rows as categories, or None if no table has it."""
    places: dict[str, int] = {}
    parts, is_found = [], False
    for table in tables:
        is_found |= name in table.columns
        codes, texts = table.columns[name].coded() if name in table.columns else (np.full(len(table), -1), [])
        parts.append(
            np.array([*(places.setdefault(text, len(places)) for text in texts), -1], np.int32)[codes]
        )
    return Column("category", np.concatenate(parts), list(places)) if is_found else None
