"""This module finds the names of the rows and columns in an .h5ad or 10x file."""

from collections.abc import Sequence
from typing import Any

from kofn.formats.binary.hdf5_datasets import Datasets, attribute
from kofn.formats.chunk import Labels

_FRAMES = {"obsp": ("obs", "obs"), "varp": ("var", "var"), "obsm": ("obs", None), "varm": ("var", None)}
_FRAMES |= {"raw": ("obs", "raw/var"), "raw.X": ("obs", "raw.var")}
"""By where an array of AnnData's lies, the frames of its rows and columns, if they are not obs and var."""


class _StoredNames(Sequence[str]):
    """These are the names in a dataset, or in one field of it. They are read as they are sliced."""

    def __init__(self, file: Datasets, dataset: Any, field: str | None) -> None:
        self._file, self._dataset, self._field = file, dataset, field

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, which: Any) -> Any:
        if not isinstance(which, slice):
            return self[which : which + 1 or None][0]
        with self._file.source.blaming("an h5ad or 10x file"):
            start, stop, _ = which.indices(len(self))
            values = self._file.read(self._dataset, start, stop)
        names = (values[self._field] if self._field else values).tolist()
        return [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in names]


def of_anndata(file: Datasets, path: str, shape: tuple[int, int]) -> Labels:
    """The indexes of the frames that describe the array at ``path``."""
    rows, columns = _FRAMES.get(path.partition("/")[0], ("obs", "var"))
    return _index(file, rows, shape[0]), _index(file, columns, shape[1]) if columns else None


def of_tenx(file: Datasets, path: str, shape: tuple[int, int]) -> Labels:
    """The ids of the features, which unlike their names never repeat, and the barcodes."""
    features = _names(file, f"{path}/features/id", shape[0]) or _names(file, f"{path}/genes", shape[0])
    return features, _names(file, f"{path}/barcodes", shape[1])


def _index(file: Datasets, frame: str, length: int) -> _StoredNames | None:
    if (node := file.node(frame)) is None:
        return None
    if fields := getattr(getattr(node, "dtype", None), "names", None):  # Before anndata 0.7, it is a table.
        return _names(file, frame, length, fields[0])
    index = f"{frame}/{attribute(node, '_index') or '_index'}"
    return _names(file, index, length) or _names(file, f"{index}/values", length)


def _names(file: Datasets, path: str, length: int, field: str | None = None) -> _StoredNames | None:
    """None unless there is a dataset of the right length."""
    fits = getattr(file.node(path), "shape", None) == (length,)
    return _StoredNames(file, file.dataset(path), field) if fits else None
