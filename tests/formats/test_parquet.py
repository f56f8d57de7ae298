"""Parquet tables of entries."""

import io
import json
import sys

import numpy as np
import pytest
from arro3.core import Array, DataType, Table
from arro3.io import write_parquet

import kofn
from kofn.errors import StoreError, TooLarge
from kofn.formats.binary import parquet
from kofn.formats.options import Options
from kofn.formats.source import Source

ROW, COL, VALUE = np.array([1, 1, 2, 3, 3]), np.array([1, 4, 2, 1, 4]), np.array([2.5, 1, 3, 4, -1.5])
A = np.array([[2.5, 0, 0, 1], [0, 3, 0, 0], [4, 0, 0, -1.5]])
ENTRIES = {"row": ROW, "col": COL, "value": VALUE}


def table(columns, index=None, **settings):
    arrays = {name: v if isinstance(v, Array) else Array.from_numpy(v) for name, v in columns.items()}
    metadata = {"pandas": json.dumps({"index_columns": index})} if index else None
    write_parquet(Table.from_pydict(arrays, metadata=metadata), buffer := io.BytesIO(), **settings)
    return buffer.getvalue()


def text(values):
    return Array([str(value) for value in values], DataType.string())


def chunks(file, most):
    return list(parquet.chunks(Source("A.parquet", Options()), file, most))


TABLES = {
    **{codec: table(ENTRIES, compression=codec) for codec in ("snappy", "zstd(1)", "gzip(6)", "lz4_raw")},
    "any order": table({"value": VALUE, "note": text("abcde"), "col": COL, "row": ROW}),
    "by position": table({"cell_idx": ROW, "gene_idx": COL, "count": VALUE}),
    "pandas's index": table({"cell": ROW, "gene": COL, "count": VALUE, "__index_level_0__": np.arange(5)}),
    "indexed by place": table({"count": VALUE, "cell": ROW, "gene": COL}, index=["cell", "gene"]),
    "narrow": table({"i": ROW.astype("u1"), "j": COL.astype("u8"), "x": VALUE.astype("f4")}),
    "text": table({"row": text(ROW), "col": text(COL), "amount": text(VALUE)}),
    "decimal": table({name: text(v).cast(DataType.decimal128(38, 18)) for name, v in ENTRIES.items()}),
    "dictionary": table(
        {
            name: Array.from_numpy(values).cast(DataType.dictionary(DataType.int8(), DataType.float64()))
            for name, values in ENTRIES.items()
        }
    ),
}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_a_table_gives_its_matrix(write, content):
    np.testing.assert_array_equal(kofn.read_matrix(write(content)).toarray(), A)


def test_values_may_be_complex_chosen_or_absent(write):
    def read(columns, **options):
        return kofn.read_matrix(write(table({"row": ROW, "col": COL} | columns)), **options).toarray()

    np.testing.assert_array_equal(read({"im": 2 * VALUE, "re": VALUE}), A + 2j * A)
    np.testing.assert_array_equal(read({"k": VALUE, "m": 2 * VALUE}, variable="m"), 2 * A)
    np.testing.assert_array_equal(read({}), A != 0)


@pytest.mark.parametrize(("names", "dtype"), [("012", int), ("abc", float)])
def test_what_may_be_a_dense_table_needs_the_format(write, names, dtype):
    path = write(table(dict(zip(names, (ROW.astype(dtype), COL.astype(dtype), VALUE), strict=True))))
    with pytest.raises(kofn.InputError, match=r"to triplets, or to table"):
        kofn.read_matrix(path)
    np.testing.assert_array_equal(kofn.read_matrix(path, format="triplets").toarray(), A)
    np.testing.assert_array_equal(kofn.read_matrix(path, format="table").toarray(), np.c_[ROW, COL, VALUE])


def test_a_vector_is_one_column(write):
    np.testing.assert_array_equal(kofn.read_vector(write(table({"gene": text("abcde"), "x": VALUE}))), VALUE)
    with pytest.raises(kofn.InputError, match="--vector-variable"):
        kofn.read_vector(write(table(ENTRIES)))


def test_chunks_keep_the_indices_and_show_the_extent_so_far():
    found = chunks(io.BytesIO(table(ENTRIES | {"col": np.array([1, 4, 2, 0, 6])}, max_row_group_size=3)), 2)
    assert [(e.shape, e.has_zero) for _, e, *_ in found] == [((2, 5), False), ((4, 5), True), ((4, 7), True)]
    assert {(e.open, e.is_graph, start) for _, e, start, _ in found} == {((True, True), False, (0, 0))}
    assert [M.row.tolist() for M, *_ in found] == [[1, 1], [2, 3], [3]]
    np.testing.assert_array_equal(np.concatenate([M.data for M, *_ in found]), VALUE)
    assert chunks(io.BytesIO(table({"src": ROW, "dst": COL})), 9)[0].extent.is_graph
    assert chunks(io.BytesIO(table({name: values[:0] for name, values in ENTRIES.items()})), 2) == []


FAULTS = {
    "null": ({"value": Array([1, 2, 3, None, 5], DataType.int8())}, "row 3 .* column value is null"),
    "nan": ({"value": np.array([1, 2, 3, np.nan, 5])}, "row 3 .* holds nan"),
    "word": ({"row": text([1, 2, 3, "a", 5])}, "row 3 .* column row holds 'a'"),
    "negative": ({"col": np.array([1, 2, 3, -1, 5])}, "row 3 .* index -1"),
    "fraction": ({"col": np.array([1, 2, 3, 1.5, 5])}, "row 3 .* index 1.5"),
    "absurd": ({"col": np.full(5, 1e30)}, "a shape of"),
    "date": ({"col": Array.from_numpy(COL).cast(DataType.date64())}, "plain numbers"),
}


@pytest.mark.parametrize(("change", "cause"), FAULTS.values(), ids=FAULTS)
def test_a_faulty_entry_is_refused_with_its_row(write, change, cause):
    content = table(ENTRIES | change)
    with pytest.raises(kofn.InputError, match=cause):
        kofn.read_matrix(write(content))
    with pytest.raises(kofn.InputError, match=cause):
        chunks(io.BytesIO(content), 2)


def test_a_damaged_file_is_refused_in_silence(write, capfd):
    content = table(ENTRIES)
    # A page that needs a dictionary, after one that no longer says that it is: arro3 aborts there.
    assert content[4:6] == b"\x15\x04"
    for damaged in (content[:-9], content[:-60] + b"\xff" * 52 + content[-8:], b"PAR1\x15\x02" + content[6:]):
        with pytest.raises(kofn.InputError, match="truncated, damaged"):
            kofn.read_matrix(write(damaged))
    assert capfd.readouterr().err == ""


def test_a_failing_store_keeps_its_error():
    class Away(io.BytesIO):
        def readinto(self, buffer):
            if self.tell() < 100:
                raise StoreError("the bucket is away")
            return super().readinto(buffer)

    with pytest.raises(StoreError, match=r"^the bucket is away$"):
        chunks(Away(table(ENTRIES)), 2)


def test_inflation_is_limited(write):
    with pytest.raises(TooLarge, match="max-bytes"):
        kofn.read_matrix(write(table(dict.fromkeys(ENTRIES, np.ones(10**5)))), max_bytes=10**6)


def test_without_the_extra_the_error_names_it(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "arro3.io", None)
    with pytest.raises(kofn.InputError, match=r"pip install 'kofn\[parquet\]'"):
        kofn.read_matrix(write(table(ENTRIES)))
