"""Writing AnnData's elements to an HDF5 file: arrays, dictionaries, and frames a table at a time."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.formats.annotated.tables import Column, Table, placed


def marked(node: Any, kind: str, version: str = "0.2.0") -> Any:
    """Give a group or a dataset the attributes by which anndata knows its kind."""
    node.attrs.update({"encoding-type": kind, "encoding-version": version})
    return node


def add_elements(group: Any, members: Mapping[str, Any]) -> None:
    """Write arrays, numbers, texts and dictionaries of them. None is left out."""
    for name, value in members.items():
        if isinstance(value, dict):
            add_elements(marked(group.create_group(name), "dict", "0.1.0"), value)
        elif isinstance(value, str):
            marked(group.create_dataset(name, data=_storable([value])[0]), "string")
        elif value is not None:
            marked(group.create_dataset(name, data=value), "array" if np.ndim(value) else "numeric-scalar")


def add_frame(
    root: Any, name: str, length: int, tables: Callable[[], Iterator[Table]], *, prunes: bool
) -> None:
    """Write a frame such as obs.

    Args:
        root: The open file.
        name: The frame's.
        length: Its rows.
        tables: Gives all of them, with names. It is called twice: first to settle each column's type.
        prunes: Whether to leave out categories that no row has, as anndata does when it drops rows.
    """
    import h5py

    columns: dict[str, _Written] = {}
    for table in tables():
        for heading, column in table.columns.items():
            columns.setdefault(heading, _Written()).survey(column)
    columns.pop("_index", None)
    frame = marked(root.create_group(name), "dataframe")
    frame.attrs.update({"_index": "_index", "column-order": np.array(list(columns), h5py.string_dtype())})
    index = _strings(frame, "_index", length)
    if any(column.is_mixed for column in columns.values()):
        for table in tables():
            for heading, column in table.columns.items():
                if heading in columns and columns[heading].is_mixed:
                    columns[heading].count_categories(column)
    writers = {heading: column.create(frame, heading, length, prunes) for heading, column in columns.items()}
    for rows, table in placed(tables()):
        index[rows] = _storable(table.names)
        for heading, write in writers.items():
            if heading in table.columns:
                write(rows, table.columns[heading])


class _Written:
    """The one type that a column of a frame gets, although its tables may differ in it or lack it."""

    def __init__(self) -> None:
        self._kinds: set[str] = set()
        self._types: set[str | None] = set()
        self._is_used: dict[str, bool] = {}  # By category.
        self._lengths: set[int] = set()
        self._filled, self._is_nullable = 0, False

    def survey(self, column: Column) -> None:
        self._kinds.add(column.kind)
        self._types.add(column.values.dtype.str if column.kind == "number" else column.category_type)
        self._filled += int((column.values >= 0).sum()) if column.kind == "text" else len(column.values)
        self._is_nullable |= column.missing is not None
        if column.kind in ("category", "ordered"):
            self._lengths.add(len(column.texts))
            self.count_categories(column)

    @property
    def is_mixed(self) -> bool:
        """Whether its tables differ in kind, so that all their values become categories."""
        return len(self._kinds) > 1

    def count_categories(self, column: Column) -> None:
        codes, texts = column.coded()
        for text, count in zip(texts, np.bincount(codes + 1, minlength=1 + len(texts))[1:], strict=True):
            if count or column.kind in ("category", "ordered"):
                self._is_used[text] = self._is_used.get(text, False) or bool(count)

    def create(self, frame: Any, name: str, length: int, prunes: bool) -> Callable[[slice, Column], None]:
        """Create the column with every value missing, and give the function that fills some rows."""
        if self._kinds not in ({"number"}, {"text"}):
            return self._create_categories(marked(frame.create_group(name), "categorical"), length, prunes)
        dtype = None if self._kinds == {"text"} else np.result_type(*self._types)
        has_gaps, mask = self._is_nullable or self._filled < length, None
        if has_gaps and (dtype is None or dtype.kind != "f"):
            kind = "string-array" if dtype is None else "boolean" if dtype.kind == "b" else "integer"
            frame, name = marked(frame.create_group(name), f"nullable-{kind}", "0.1.0"), "values"
            mask = _numbers(frame, "mask", length, np.dtype(bool), True)
        if dtype is None:
            values = _strings(frame, name, length)
        else:
            values = _numbers(frame, name, length, dtype, np.nan if dtype.kind == "f" else 0)

        def write(rows: slice, column: Column) -> None:
            gaps = column.values < 0 if dtype is None else column.missing
            if dtype is None:
                values[rows] = _storable([*column.texts, ""])[column.values]
            else:
                values[rows] = (
                    column.values if gaps is None or mask else np.where(gaps, np.nan, column.values)
                )
            if mask:
                mask[rows] = False if gaps is None else gaps

        return write

    def _create_categories(self, group: Any, length: int, prunes: bool) -> Callable[[slice, Column], None]:
        places = {
            text: i for i, text in enumerate(t for t, used in self._is_used.items() if used or not prunes)
        }
        group.attrs["ordered"] = self._kinds == {"ordered"} and self._lengths == {len(self._is_used)}
        if len(self._types) == 1 and (dtype := next(iter(self._types))):
            texts = np.array(list(places), str)
            add_elements(group, {"categories": texts == "True" if dtype == "|b1" else texts.astype(dtype)})
        else:
            _strings(group, "categories", len(places))[:] = _storable(list(places))
        codes = _numbers(group, "codes", length, np.min_scalar_type(-1 - len(places)), -1)

        def write(rows: slice, column: Column) -> None:
            own, texts = column.coded()
            codes[rows] = np.array([*(places.get(text, -1) for text in texts), -1], codes.dtype)[own]

        return write


def _numbers(group: Any, name: str, length: int, dtype: np.dtype[Any], missing: float) -> Any:
    return marked(group.create_dataset(name, (length,), dtype, fillvalue=dtype.type(missing)), "array")


def _strings(group: Any, name: str, length: int) -> Any:
    import h5py

    return marked(group.create_dataset(name, (length,), h5py.string_dtype()), "string-array")


def _storable(texts: list[str]) -> Array:
    return np.array([text.replace("\0", "\ufffd") for text in texts], object)  # HDF5's strings end at a null.
