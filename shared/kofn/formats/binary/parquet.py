"""This module reads Parquet tables that list a matrix's entries, whole or a chunk at a time, with arro3."""

import json
import re
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import chain, islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.binary import parquet_process
from kofn.formats.binary.guarded_file import Watched, watching
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.column_roles import names_indices
from kofn.formats.shards import partitions
from kofn.formats.source import Source, quoted
from kofn.formats.text.triplets import columns_by_name, from_entries

_BATCH = 1 << 16  # Every column of a batch is decoded, needed or not.
_IF_DENSE = "If it is a dense table, save it with numpy.save instead"
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def read(source: Source) -> Any:
    """Read a whole Parquet table.

    Args:
        source: The loaded file, with its options.

    Returns:
        A COO array of the entries that it lists, or a dense array if ``source.is_vector``.
    """
    with source.stream() as file, _table(source, file, _BATCH) as table:
        if source.is_vector:
            return table.vector()
        entries = _Entries(table)
        rows, columns, values = entries.take(None)
    return from_entries(source, rows, columns, values, entries.is_graph, lambda entry: None)


def chunks(source: Source, file: Any, most_nnz: int) -> Generator[Chunk]:
    """The entries in a seekable binary ``file``, at most so many at a time, with base and shape left open."""
    batch = max(min(most_nnz, _BATCH), 1)
    with _table(source, file, batch) as table:
        entries, shape, has_zero = _Entries(table), (0, 0), False
        while True:
            rows, columns, values = entries.take(max(most_nnz // batch, 1))
            if not len(rows):
                return
            shape = max(shape[0], int(rows.max()) + 1), max(shape[1], int(columns.max()) + 1)
            source.require_shape(shape)
            has_zero = has_zero or not (rows.all() and columns.all())
            extent = Extent(source.name, shape, (True, True), has_zero, entries.is_graph)
            yield Chunk(sp.coo_array((values, (rows, columns)), shape=shape), extent)
            del rows, columns, values  # Or two chunks would be held while the next is read.


class _Table:
    """This reads a file's batches of rows, once and from the top."""

    def __init__(self, source: Source, file: Watched, tables: Iterator[Any]) -> None:
        self.source, self._file = source, file
        self.names = _names(next(tables).schema)
        batches = (batch for table in tables for batch in table.to_batches() if batch.num_rows)
        self._first: Any = next(batches, None)
        self._batches = chain([] if self._first is None else [self._first], batches)
        self._rows = 0

    def is_numeric(self, name: str) -> bool:
        """Text counts if it begins with a number, as when Spark was given no schema."""
        if self._first is None:
            return True
        start = _as_numbers(self._first[name].slice(0, 1))
        return start is not None and (not start.null_count or self._first[name][0].as_py() is None)

    def is_floating(self, name: str) -> bool:
        from arro3.core import DataType

        return self._first is not None and DataType.is_floating(self._first[name].type)

    def vector(self) -> Array:
        name = self.source.choose({name: name for name in self.names}, "column", self.is_numeric)
        return self.take([name], None)[0].astype(float)

    def take(self, names: list[str], batches: int | None, indices: int = 0) -> list[Array]:
        """These columns of the next batches, or of all that are left. The first ``indices`` hold indices."""
        taken: list[list[Array]] = [[] for _ in names]
        start = self._rows
        for batch in islice(self._batches, batches):
            for i, name in enumerate(names):
                numbers = self._numbers(name, batch[name])
                taken[i].append(self._indices(name, numbers) if i < indices else numbers)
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
            raise self._fault(name, row, f"holds {quoted(str(text))}; replace it with a number")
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
        self.source.require_shape((largest,))
        return numbers.astype(sp.get_index_dtype(maxval=largest + 1))

    def _fault(self, name: str, row: int, cause: str) -> Exception:
        return self.source.error(f"row {self._rows + row:,} (counting from 0) of its column {name} {cause}")


class _Entries:
    """This takes the row indices, the column indices and the values from a table's columns."""

    def __init__(self, table: _Table) -> None:
        self._table, names = table, table.names
        source = table.source
        if source.options.format == "table":
            raise source.error(f"Parquet is read only as a list of entries. {_IF_DENSE}")
        may_be_dense = not names_indices(names) and source.options.format not in ("edges", "triplets")
        try:
            places, self.is_graph = columns_by_name(source, names, lambda i: table.is_numeric(names[i]))
        except InputError as error:
            raise InputError(f"{error}. {_IF_DENSE}" if may_be_dense else str(error)) from None
        self._names = [names[place] for place in places]
        if may_be_dense:
            self._doubt_entries()
        if len(places) == 2:
            source.assume("gave every entry the value 1")

    def _doubt_entries(self) -> None:
        """Columns that are known only by their order may as well be those of a dense table."""
        source, names = self._table.source, self._names
        stems = {re.sub(r"\d+$", "", name) for name in names}
        is_numbered = len(names) == 3 and len(stems) == 1 and stems != {"_c"}  # Spark's for "no names".
        if is_numbered or any(map(self._table.is_floating, names[:2])):
            raise source.error(
                f"its columns {', '.join(names)} may not be entries; if they are, "
                f"set {source.option('format')} to triplets. {_IF_DENSE}"
            )

    def take(self, batches: int | None) -> tuple[Array, Array, Array]:
        rows, columns, *parts = self._table.take(self._names, batches, indices=2)
        if len(parts) == 2:
            return rows, columns, parts[0] + 1j * parts[1]
        return rows, columns, parts[0] if parts else np.ones(len(rows))


@contextmanager
def _table(source: Source, file: Any, batch: int) -> Iterator[_Table]:
    try:
        import arro3.io  # noqa: F401
    except ImportError:
        raise source.error("it is a Parquet file; to read those, run `pip install 'kofn[parquet]'`") from None

    with (
        watching(source, file, "a Parquet file") as watched,
        closing(parquet_process.tables(watched, batch)) as tables,
    ):
        yield _Table(source, watched, partitions.in_arrow(source, tables) if source.partition else tables)


def _names(schema: Any) -> list[str]:
    """The columns as pandas shows them: an index first, and left out where it only numbers the rows."""
    described = json.loads(schema.metadata.get(b"pandas", b"{}")).get("index_columns", [])
    index = [name for name in schema.names if name in described or _UNNAMED_INDEX.fullmatch(name)]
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
    tests = (
        DataType.is_numeric,
        DataType.is_boolean,
        DataType.is_null,
        DataType.is_string,
        DataType.is_large_string,
        DataType.is_string_view,
    )
    if not any(test(kind) for test in tests):
        return None
    if DataType.is_numeric(kind) and not (DataType.is_integer(kind) or DataType.is_floating(kind)):
        column = column.cast(DataType.string())  # Dividing a decimal by its scale would round twice.
    return column.cast(DataType.float64())
