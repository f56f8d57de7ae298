"""The datasets of an HDF5 file. Reading them never leaves the file, and limits inflation."""

import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.formats.binary.guarded_file import Watched, watching
from kofn.formats.source import Source
from kofn.kernels.dense import cores

_LEAST_FOR_THREADS = 1 << 20  # Bytes.
_MOST_THREADS = 8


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
        if (values := _inflated_on_all_cores(dataset, start, min(stop, len(dataset)))) is None:
            values = np.asarray(dataset[start:stop])
        return values


def _inflated_on_all_cores(dataset: Any, start: int, stop: int) -> Array | None:
    """Read a long range of gzipped numbers, which HDF5 would inflate on one core. Any other gives None."""
    import h5py

    dtype, threads = dataset.dtype, min(cores(), _MOST_THREADS)
    is_long = dataset.ndim == 1 and (stop - start) * dtype.itemsize >= _LEAST_FOR_THREADS
    if not (is_long and threads > 1 and dtype.kind in "iuf" and dataset.compression == "gzip"):
        return None
    layout, (length,) = dataset.id.get_create_plist(), dataset.chunks
    filters = [layout.get_filter(number)[0] for number in range(layout.get_nfilters())]
    is_shuffled = filters == [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]
    if not (is_shuffled or len(filters) == 1) or dataset.id.get_type() != h5py.h5t.py_create(dtype):
        return None
    firsts = range(start - start % length, stop, length)
    try:
        skipped, packed = zip(*(dataset.id.read_direct_chunk((first,)) for first in firsts), strict=True)
    except (RuntimeError, OSError):  # A chunk was never written, or is damaged. HDF5 knows what to do.
        return None
    if any(skipped):
        return None
    chunks = np.empty((len(firsts), length, dtype.itemsize), np.uint8)

    def inflate(thread: int) -> None:
        for chunk, own in zip(chunks[thread::threads], packed[thread::threads], strict=True):
            inflater = zlib.decompressobj()
            content = np.frombuffer(inflater.decompress(own, chunk.size + 1), np.uint8)
            if len(content) != chunk.size or not inflater.eof:
                raise ValueError(f"a chunk of {name} does not inflate to its size")
            chunk[:] = content.reshape(-1, length).T if is_shuffled else content.reshape(chunk.shape)

    name = dataset.name
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(inflate, range(threads)))
    return np.asarray(chunks.view(dtype).ravel()[start - firsts.start : stop - firsts.start])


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
