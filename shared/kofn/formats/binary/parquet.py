"""The reader of Parquet tables with arro3: lists of entries, also in chunks, and dense tables."""

import json
import re
import sys
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.errors import TooLarge
from kofn.formats import ids
from kofn.formats.binary import parquet_process
from kofn.formats.binary.guarded_file import Watched, watching
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.column_roles import find_columns
from kofn.formats.dense_columns import dense_columns
from kofn.formats.entries import Entries, shard_of, tidied
from kofn.formats.shards import partitions
from kofn.formats.source import Source, quoted
from kofn.formats.table_layout import Layout, names_indices
from kofn.formats.text.numbers import is_number
from kofn.formats.text.triplets import from_entries, type_column, undirected_edges

_BATCH = 1 << 16  # Every column of a batch is decoded, needed or not.
_SAMPLE = 200  # The rows that are looked at.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def read(source: Source) -> Any:
    """Read a table's entries as a COO array, or its cells as a dense one for a vector or the format table."""
    with source.stream() as file, _table(source, file, _BATCH) as table:
        if source.is_vector or source.options.format == "table":
            return table.dense()
        return _EntryColumns(table).whole()


def chunks(source: Source, file: Any, most_nnz: int) -> Generator[Chunk]:
    """The entries in a seekable binary ``file``, at most so many at a time, with base and shape left open.

    A dense table comes as one chunk, and so do entries whose ids become labels or that are mirrored.
    """
    source.settle(format="parquet")
    source.heed("base", "ids", "symmetric")
    batch = max(min(most_nnz, _BATCH), 1)
    with _table(source, file, batch) as table:
        entries = None if source.options.format == "table" else _EntryColumns(table)
        if entries is None or entries.has_labels or entries.may_be_mirrored:
            if table.layout.sample:
                A = tidied(source, table.dense() if entries is None else entries.whole())
                yield shard_of(source, A)
            return
        shape, has_zero, batches = (0, 0), False, max(most_nnz // batch, 1)
        while True:
            rows, columns, values, _ = Entries.of(*table.take(entries.names, batches, indices=2))
            if not len(rows):
                return
            shape = max(shape[0], int(rows.max()) + 1), max(shape[1], int(columns.max()) + 1)
            source.require_shape(shape)
            has_zero = has_zero or not (rows.all() and columns.all())
            extent = Extent(source.name, shape, (True, True), has_zero, entries.is_graph)
            yield Chunk(sp.coo_array((values, (rows, columns)), shape=shape), extent)
            del rows, columns, values  # Or two chunks would be held while the next is read.


class _Batches:
    """A file's batches of rows, read once and from the top."""

    def __init__(self, source: Source, file: Watched, tables: Iterator[Any]) -> None:
        self.source, self._file = source, file
        self._schema = next(tables).schema
        self.names = _names(self._schema)
        batches = (batch for table in tables for batch in table.to_batches() if batch.num_rows)
        self._first: Any = next(batches, None)
        self._batches = chain([] if self._first is None else [self._first], batches)
        self._rows = 0
        self.layout = self._layout(self.names)

    def _layout(self, names: list[str]) -> Layout:
        height = 0 if self._first is None else min(_SAMPLE, self._first.num_rows)
        columns = [_as_text(self._first[name].slice(0, height)) for name in names if height]
        sample = list(zip(*columns, strict=True))
        return Layout(names, len(names), lambda i: self.is_numeric(names[i]), sample, is_typed=True)

    def refuse_spark_vectors(self) -> None:
        from arro3.core import DataType

        for name in self.names:
            if DataType.is_struct(kind := self._schema.field(name).type) and "indices" in str(kind):
                raise self.source.error(
                    f"its column {name} holds Spark's vectors, which kofn does not read; write them with "
                    'df.write.format("libsvm"), or with one entry in each row, as row, col and value'
                )

    def is_numeric(self, name: str) -> bool:
        """Text counts if it begins with a number, as when Spark was given no schema."""
        if self._first is None:
            return True
        start = _as_numbers(self._first[name].slice(0, 1))
        return start is not None and (not start.null_count or self._first[name][0].as_py() is None)

    def has_words(self, name: str) -> bool:
        """Whether a column is text that begins with more words than numbers."""
        cells = self.layout.cells(self.names.index(name))
        is_text = bool(cells) and _as_numbers(self._first[name].slice(0, 1)) is not None
        return is_text and sum(not is_number(cell) for cell in cells if cell) > len(cells) / 2

    def is_floating(self, name: str) -> bool:
        from arro3.core import DataType

        return self._first is not None and DataType.is_floating(self._first[name].type)

    def dense(self) -> Array:
        """Read the values of a vector or a dense table. Its index and its columns' names become labels."""
        self.refuse_spark_vectors()
        source, index = self.source, _index(self._schema)
        names = index + [name for name in self._schema.names if name not in index]
        numeric = [name for name in names if name not in index and self.is_numeric(name)]
        is_vector = source.options.format != "table"
        if is_vector and source.options.variable is None and len(numeric) > 2:
            source.choose(dict.fromkeys(numeric), "column")
        place, places = dense_columns(source, self._layout(names), 0 if index else None)
        wanted = [names[i] for i in places if names[i] not in index[1:]]
        if is_vector:
            wanted = [source.choose({name: name for name in wanted}, "column")]
        labels = [] if place is None else [names[place]]
        columns = self.take(labels + wanted, None, texts=len(labels))
        rows = columns.pop(0).tolist() if labels else None
        values = np.column_stack(columns).astype(float)
        is_named = bool(labels) and not _UNNAMED_INDEX.fullmatch(labels[0])
        values = ids.label_table(source, values, rows, [] if is_vector else wanted, is_named=is_named)
        return values[:, 0] if is_vector else values

    def take(self, names: list[str], batches: int | None, indices: int = 0, texts: int = 0) -> list[Array]:
        """The named columns of the next batches, or of all that are left.

        The first ``texts`` are given as strings, and the next ``indices`` hold indices.
        """
        taken: list[list[Array]] = [[] for _ in names]
        start = self._rows
        for batch in islice(self._batches, batches):
            for i, name in enumerate(names):
                if i < texts:
                    taken[i].append(np.array(list(map(sys.intern, _as_text(batch[name]))), object))
                    continue
                numbers = self._numbers(name, batch[name])
                taken[i].append(self._indices(name, numbers) if i < texts + indices else numbers)
            self._rows += batch.num_rows
            self._file.require_room(8 * len(names) * (self._rows - start))
            self._file.require_plausible(8 * len(names) * self._rows)
        return [np.concatenate(taken.pop(0) or [np.zeros(0)]) for _ in names]

    def _numbers(self, name: str, column: Any) -> Array:
        if (cast := _as_numbers(column)) is None:
            raise self.source.error(
                f"its column {name} does not hold plain numbers; write one row for each entry, "
                "with the columns row, col and value"
            )
        if cast.null_count:
            row = cast.to_pylist().index(None)
            if (text := column[row].as_py()) is None:
                raise self._fault(name, row, "is null; drop such rows, or fill them")
            fix = f"replace it with a number or, if it is an id, set {self.source.option('ids')} to labels"
            raise self._fault(name, row, f"holds {quoted(str(text))}; {fix}")
        numbers: Array = cast.to_numpy()
        if not (finite := np.isfinite(numbers)).all():
            row = int(finite.argmin())
            raise self._fault(name, row, f"holds {numbers[row]}; replace it with a finite number")
        return numbers

    def _indices(self, name: str, numbers: Array) -> Array:
        if (bad := (numbers < 0) | (numbers != np.floor(numbers))).any():
            row = int(bad.argmax())
            raise self._fault(
                name,
                row,
                f"holds the index {numbers[row]:.15g}, which is not a whole number from 0 up; "
                "if that column is no index, name the columns row, col and value",
            )
        largest = int(numbers.max())
        try:
            self.source.require_shape((largest,))
        except TooLarge as error:
            raise TooLarge(
                f"{error}. If its ids are names, set {self.source.option('ids')} to labels"
            ) from None
        return numbers.astype(sp.get_index_dtype(maxval=largest + 1))

    def _fault(self, name: str, row: int, cause: str) -> Exception:
        return self.source.error(f"row {self._rows + row:,} (counting from 0) of its column {name} {cause}")


class _EntryColumns:
    """The columns of a table that hold the row indices, the column indices and the values."""

    def __init__(self, table: _Batches) -> None:
        self._table, names = table, table.names
        source = table.source
        if not names_indices(names):
            table.refuse_spark_vectors()
        places, self.is_graph = find_columns(source, table.layout)
        self.names = [names[place] for place in places]
        if not (names_indices(names) or source.options.lists_entries):
            self._doubt_entries()
        if len(places) == 2:
            source.assume("gave every entry the value 1")
        self._type = [] if (place := type_column(names)) is None else [names[place]]
        sample = table.layout.cells
        said = undirected_edges(replace(source, notes=[]), names, lambda i: [np.array(sample(i), object)])
        is_typed = place is not None and "directed" in map(str.lower, sample(place))
        self.may_be_mirrored = said is not None or (is_typed and source.options.symmetric is None)
        largest = [max(map(float, filter(str.isdecimal, sample(i))), default=0) for i in places[:2]]
        has_words = any(table.has_words(name) for name in self.names[:2]) and source.options.ids is None
        is_large = any(ids.too_large(source, largest, self.is_graph or self.may_be_mirrored))
        self.has_labels = ids.are_asked_for(source) or has_words or is_large

    def whole(self) -> Any:
        """Read all the entries as a COO array."""
        table, source = self._table, self._table.source
        source.heed("ids")
        kinds = self._type if self.may_be_mirrored else []
        texts = len(kinds) + 2 * self.has_labels
        columns = table.take(kinds + self.names, None, 0 if self.has_labels else 2, texts)
        said = [columns.pop(0) for _ in kinds]
        undirected = undirected_edges(source, kinds, lambda _: said)
        if self.has_labels:
            found = ids.Ids.of([np.column_stack(columns[:2])])
            is_square = self.is_graph or undirected is not None
            columns[:2] = ids.all_indices(source, found, is_square, lambda entry: None)
        return from_entries(source, Entries.of(*columns), self.is_graph, undirected)

    def _doubt_entries(self) -> None:
        """Columns that are known only by their order may as well be those of a dense table."""
        source, names = self._table.source, self.names
        stems = {re.sub(r"\d+$", "", name) for name in names}
        is_numbered = len(names) == 3 and len(stems) == 1 and stems != {"_c"}  # Spark's for "no names".
        if is_numbered or any(map(self._table.is_floating, names[:2])):
            raise source.error(
                f"its columns {', '.join(names)} may not be entries; if they are, "
                f"set {source.option('format')} to triplets, or to table if it is a dense table"
            )


@contextmanager
def _table(source: Source, file: Any, batch: int) -> Iterator[_Batches]:
    try:
        import arro3.io  # noqa: F401
    except ImportError:
        raise source.error("it is a Parquet file; to read those, run `pip install 'kofn[parquet]'`") from None

    with (
        watching(source, file, "a Parquet file") as watched,
        closing(parquet_process.tables(watched, batch)) as tables,
    ):
        yield _Batches(source, watched, partitions.in_arrow(source, tables) if source.partition else tables)


def _index(schema: Any) -> list[str]:
    """The columns that pandas or Dask wrote for a frame's index."""
    described = json.loads(schema.metadata.get(b"pandas", b"{}")).get("index_columns", [])
    return [name for name in schema.names if name in described or _UNNAMED_INDEX.fullmatch(name)]


def _as_text(column: Any) -> list[str]:
    """A column as strings, with an empty one for each null and for what has no text, such as a list."""
    from arro3.core import DataType

    try:
        return [cell or "" for cell in column.cast(DataType.string()).to_pylist()]
    except Exception:  # arro3 raises nothing more specific.
        return [""] * len(column)


def _names(schema: Any) -> list[str]:
    """The columns as pandas shows them: an index first, and left out where it only numbers the rows."""
    index = _index(schema)
    others = [name for name in schema.names if name not in index]
    if index in (["id"], ["index"]) and len(others) > 2:
        return others
    if (len(index), len(others)) != (2, 1):  # Two levels and one column are a series of entries.
        index = [name for name in index if not _UNNAMED_INDEX.fullmatch(name)]
    return index + others


def _as_numbers(column: Any) -> Any:
    """A column as doubles, with null for text that is no number. Dates, lists and the like give None."""
    from arro3.core import DataType

    kind = column.type.value_type if DataType.is_dictionary(column.type) else column.type
    is_text = DataType.is_string(kind) or DataType.is_large_string(kind) or DataType.is_string_view(kind)
    if not (is_text or DataType.is_numeric(kind) or DataType.is_boolean(kind) or DataType.is_null(kind)):
        return None
    if DataType.is_numeric(kind) and not (DataType.is_integer(kind) or DataType.is_floating(kind)):
        column = column.cast(DataType.string())  # Dividing a decimal by its scale would round twice.
    return column.cast(DataType.float64())
