"""Reading the names and the annotations in AnnData's frames, such as obs, a range of rows at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.annotated import tables
from kofn.formats.annotated.tables import Column, Table
from kofn.formats.binary.hdf5_datasets import Datasets, attribute

_WHAT = "an h5ad or 10x file"

Annotation = Callable[[int, int], Column]
"""Reads a range of one annotation."""


class StoredNames(Sequence[str]):
    """The names in a dataset, or in one field of it. They are read as they are sliced.

    With ``categories``, the dataset holds positions among them. ``mask`` marks the missing names.
    """

    def __init__(
        self,
        file: Datasets,
        dataset: Any,
        field: str | None = None,
        categories: "StoredNames | None" = None,
        mask: Any = None,
    ) -> None:
        self._file, self._dataset, self._field, self._mask = file, dataset, field, mask
        self._categories = None if categories is None else categories[:]
        self._category_type = None if categories is None else categories._number_type
        self.annotations: Mapping[str, Annotation] = {}
        """What else is known of each name."""

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, which: Any) -> Any:
        if not isinstance(which, slice):
            return self[which : which + 1 or None][0]
        with self._file.source.blaming(_WHAT):
            values, gaps = self._read(*which.indices(len(self))[:2])
            if self._categories is not None:
                return [self._categories[code] if code >= 0 else "" for code in values.tolist()]
        names = _texts(values)
        return (
            names
            if gaps is None
            else ["" if is_gap else name for name, is_gap in zip(names, gaps, strict=True)]
        )

    def column(self, start: int, stop: int, *, is_ordered: bool = False) -> Column:
        """Read a range as an annotation, in its own type."""
        values, gaps = self._read(start, stop)
        if self._categories is not None:
            if values.dtype.kind not in "iu" or (values >= len(self._categories)).any():
                raise ValueError("its codes are not those of its categories")
            codes = np.maximum(values.astype(np.int64), -1).astype(
                np.min_scalar_type(-1 - len(self._categories))
            )
            return Column(
                "ordered" if is_ordered else "category", codes, self._categories, None, self._category_type
            )
        if self._number_type:
            return Column("number", values.astype(self._number_type), missing=gaps)
        return Column.of_texts(_texts(values), gaps)

    def tables(self, start: int, stop: int | None) -> Iterator[Table]:
        """Read a range of the names with their annotations. One that cannot be read is left out."""
        stop, source = len(self) if stop is None else stop, self._file.source
        for first in range(start, stop, tables.AT_ONCE):
            last, columns = min(stop, first + tables.AT_ONCE), {}
            for name, read in self.annotations.items():
                try:
                    with source.blaming(_WHAT):
                        columns[name] = read(first, last)
                except InputError:
                    source.assume(f"left out its annotation {name!r}, which cannot be read")
            yield Table(self[first:last], columns)

    @property
    def _number_type(self) -> str | None:
        dtype = self._dataset.dtype[self._field] if self._field else self._dataset.dtype
        return str(np.dtype(dtype.name).str) if dtype.kind in "biuf" and dtype.itemsize <= 8 else None

    def _read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        values = self._file.read(self._dataset, start, stop)
        gaps = None if self._mask is None else self._file.read(self._mask, start, stop).astype(bool)
        return values[self._field] if self._field else values, gaps


def _texts(values: Array) -> list[str]:
    return [
        text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in values.tolist()
    ]


def index_of(file: Datasets, frame: str | None, length: int) -> StoredNames | None:
    """Open the index of one of AnnData's frames, with the frame's columns as its annotations."""
    if frame is None or (node := file.node(frame)) is None:
        return None
    if fields := getattr(getattr(node, "dtype", None), "names", None):  # Before anndata 0.7, it is a table.
        if node.shape != (length,):
            return None
        first = StoredNames(file, file.dataset(frame), fields[0])
        first.annotations = {
            field: StoredNames(
                file, file.dataset(frame), field, names_at(file, f"uns/{field}_categories")
            ).column
            for field in fields[1:]
            if not node.dtype[field].shape
        }
        return first
    index = f"{frame}/{attribute(node, '_index') or '_index'}"
    if (names := names_at(file, index, length)) is not None:
        listed = attribute(node, "column-order")
        columns = _texts(np.atleast_1d([] if listed is None else listed))
        names.annotations = annotations_at(file, {name: f"{frame}/{name}" for name in columns}, length)
        for name in columns:
            if name not in names.annotations:
                file.source.assume(
                    f"left out {frame}/{name}, which is no column of {length:,} numbers or texts"
                )
    elif file.node(index) is not None:
        file.source.warn(f"left out {index}, which is no list of {length:,} names; save the index as strings")
    return names


def annotations_at(file: Datasets, paths: Mapping[str, str], length: int) -> dict[str, Annotation]:
    """Open the columns at these paths, by the names that they are to have, as far as they are there."""
    found: dict[str, Annotation] = {}
    for name, path in paths.items():
        with suppress(InputError, ValueError):  # A matrix does not need its annotations.
            if (stored := names_at(file, path, length)) is not None:
                frame, _, last = path.rpartition("/")
                nodes = filter(None, (file.node(path), file.node(f"{frame}/__categories/{last}")))
                found[name] = partial(
                    stored.column, is_ordered=any(attribute(own, "ordered") for own in nodes)
                )
    return found


def names_at(file: Datasets, path: str, length: int | None = None) -> StoredNames | None:
    """Open a plain, nullable or categorical column, if there is one of this length. None allows any."""
    frame, _, name = path.rpartition("/")
    parts, categories, mask = file.names(path), None, None
    listed = f"{path}/categories" if "codes" in parts else f"{frame}/__categories/{name}"  # In anndata 0.7.
    if (
        length is not None
        and file.node(listed) is not None
        and (categories := names_at(file, listed)) is None
    ):
        return None
    if "mask" in parts:
        mask = file.dataset(f"{path}/mask")
    if parts:
        path += "/values" if categories is None else "/codes"
    shape: Sequence[int] = getattr(file.node(path), "shape", None) or ()
    if len(shape) != 1 or length not in (None, shape[0]):
        return None
    return StoredNames(file, file.dataset(path), categories=categories, mask=mask)
