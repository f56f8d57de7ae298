"""The datasets of an HDF5 file. Reading them never leaves the file, and limits inflation."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

from kofn._types import Array
from kofn.formats.binary.guarded_file import Watched, watching
from kofn.formats.source import Source


class Datasets:
    """Checked access to the groups and datasets of an open HDF5 file."""

    def __init__(self, source: Source, root: Any, file: Watched) -> None:
        self.source, self.root, self._file = source, root, file
        self.require_room = file.require_room

    def node(self, path: str) -> Any:
        """The group or dataset at ``path``, if there is one. No link is followed."""
        import h5py

        node = self.root
        for name in path.strip("/").split("/"):
            if not isinstance(node, h5py.Group) or (link := node.get(name, getlink=True)) is None:
                return None
            if not isinstance(link, h5py.HardLink):
                raise self.source.error(f"{path} is a link, perhaps to other files; save it whole")
            node = node[name]
        return node

    def names(self, path: str) -> list[str]:
        """The members of the group at ``path``, if there is one."""
        node = self.node(path)
        return list(node) if hasattr(node, "keys") else []

    def dataset(self, path: str) -> Any:
        """The dataset at ``path``, once it is known to be safe to read a part at a time."""
        import h5py

        if not isinstance(dataset := self.node(path), h5py.Dataset):
            raise ValueError(f"{path} is missing")
        if dataset.external or dataset.is_virtual:
            raise self.source.error("its data lies in other files; save it whole")
        layout = dataset.id.get_create_plist()
        for number, *_ in map(layout.get_filter, range(layout.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                raise self.source.error(
                    f"{path} is compressed by a plugin (HDF5's filter {number}); "
                    'save it again with compression="gzip"'
                )
        self._file.require_plausible(dataset.nbytes)
        self.require_room(prod(dataset.chunks or ()) * dataset.dtype.itemsize)
        return dataset

    def read(self, dataset: Any, start: int = 0, stop: int | None = None) -> Array:
        """A range of a dataset's first axis."""
        stop = len(dataset) if stop is None else stop
        self.require_room((stop - start) * prod(dataset.shape[1:]) * dataset.dtype.itemsize)
        values: Array = dataset[start:stop]
        return values


@contextmanager
def opened(source: Source, file: Any, what: str) -> Iterator[Datasets]:
    """``file`` is a seekable binary file. What fails inside is blamed on it, as not being ``what``."""
    try:
        import h5py
    except ImportError:
        raise source.error("it is an HDF5 file, which needs h5py: run `pip install h5py`") from None

    with watching(source, file, what) as watched, h5py.File(watched, "r") as root:
        yield Datasets(source, root, watched)


def attribute(node: Any, *names: str) -> Any:
    """The first of these attributes that ``node`` has, with bytes as text."""
    value: Any = next((node.attrs[name] for name in names if name in node.attrs), None)
    if getattr(value, "shape", None) == (1,):  # R writes no scalars.
        value = value[0]
    return value.decode() if isinstance(value, bytes) else value
