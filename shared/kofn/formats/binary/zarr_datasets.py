"""The arrays of a Zarr store, given as the datasets of an HDF5 file are, and under the same limits."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from math import prod
from typing import Any, Literal

import numpy as np

from kofn._types import Array
from kofn.errors import KofnError
from kofn.formats.binary.guarded_file import require_plausible
from kofn.formats.binary.hdf5_datasets import Datasets
from kofn.formats.binary.zarr_files import MARKS, WHAT, StoreFiles
from kofn.formats.source import ALWAYS_INFLATED, Source, quoted

_CODECS = frozenset(
    {"blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"}
    | {"adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"}
    | {"astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"}
    | {"bytes", "sharding_indexed", "transpose", "vlen-bytes", "vlen-utf8"}
)
"""The codecs that only turn bytes into numbers or text. Others, such as pickle, may run code."""
_ABSENT_CHUNK = 1 << 12  # The bytes that zarr holds while it looks for a chunk.
_COPY_AGAIN = "copy or download the store again, with its hidden files"


class _Group(dict[str, None]):
    """The names of a group's members, with its attributes."""

    def __init__(self, members: list[str], attrs: dict[str, Any]) -> None:
        super().__init__(dict.fromkeys(members))
        self.attrs = attrs


class _Dataset:
    """An array, with as much of h5py's interface as the readers use."""

    def __init__(self, array: Any) -> None:
        self.array, self.name, self.attrs = array, array.name, dict(array.attrs)
        self.shape, self.ndim, self.size = array.shape, array.ndim, prod(array.shape)
        self.dtype, self.chunks = array.dtype, array.chunks
        self.is_checked = False
        self._first, self._kept = 0, np.empty(0)

    def __len__(self) -> int:
        return int(self.shape[0])

    def rows(self, start: int, stop: int) -> Array:
        """A range of rows. The rest of a dense matrix's last tiles is kept for the next range."""
        if self.ndim != 2 or self.chunks[0] * self.shape[1] * self.dtype.itemsize > ALWAYS_INFLATED:
            return np.asarray(self.array[start:stop])
        if not self._first <= start < stop <= self._first + len(self._kept):
            self._first, self._kept = start, self.array[start : stop + -stop % self.chunks[0]]
        return self._kept[start - self._first : stop - self._first]


class ZarrDatasets(Datasets):
    """Checked access to the groups and arrays of a Zarr store.

    Each is read from its own metadata, since a consolidated copy may be out of date.
    """

    def __init__(self, source: Source, files: StoreFiles) -> None:
        try:
            from kofn.formats.binary.zarr_store import ReadOnlyStore
        except ImportError:
            raise source.error("it is a Zarr store; to read those, run `pip install 'kofn[zarr]'`") from None

        self.source, self._files, self._store = source, files, ReadOnlyStore(files)
        self.require_room = lambda held: source.require_inflation(held, files.packed)
        self._version: Literal[2, 3] = 3 if "zarr.json" in files.sizes else 2
        self._members: dict[str, set[str]] = defaultdict(set)
        self._nodes: dict[str, _Group | _Dataset | None] = {}
        self._stored: Counter[str] = Counter()
        """How many files lie in each folder, at any depth."""
        for key in files.sizes:
            folder, _, name = key.rpartition("/")
            if name in MARKS and folder:
                parent, _, member = folder.rpartition("/")
                self._members[parent].add(member)
            while folder:
                self._stored[folder] += 1
                folder = folder.rpartition("/")[0]
        self.root = self.node("")
        if self.root is None:
            raise source.error(f"it has no zarr.json or .zgroup at its top; {_COPY_AGAIN}")
        if not isinstance(self.root, _Group) or not (
            self.root.attrs.get("encoding-type") == "anndata" or {"obs", "var"} <= self.root.keys()
        ):
            raise source.error(
                "it is a Zarr store, but not AnnData's, so it does not show which way its matrix lies; give "
                "the whole of a store that anndata wrote, or in Python give encode the Zarr array itself"
            )
        self._warn_of_lost_metadata()

    def node(self, path: str) -> Any:
        if (path := path.strip("/")) not in self._nodes:
            self._nodes[path] = self._open(path)
        return self._nodes[path]

    def dataset(self, path: str) -> Any:
        if not isinstance(dataset := self.node(path), _Dataset):
            raise ValueError(f"{path} is missing")
        if not dataset.is_checked:
            require_plausible(self.source, dataset.size * dataset.dtype.itemsize, self._files.packed)
            self.require_room(prod(dataset.chunks) * dataset.dtype.itemsize)
            self._require_chunks(path, dataset)
            dataset.is_checked = True
        return dataset

    def read(self, dataset: Any, start: int = 0, stop: int | None = None) -> Array:
        stop = len(dataset) if stop is None else stop
        self.require_room((stop - start) * prod(dataset.shape[1:]) * dataset.dtype.itemsize)
        with self.source.blaming(f"{WHAT}, in {dataset.name[1:]}"):
            values: Array = dataset.rows(start, stop)
        return values

    def _json(self, key: str) -> Any:
        """The object in a file of metadata, or None if there is no such file."""
        if (size := self._files.sizes.get(key)) is None:
            return None
        with self.source.blaming(f"{WHAT}, in {key}"):
            return {**json.loads(self._files.read(key, 0, size) if size else b"")}

    def _open(self, path: str) -> _Group | _Dataset | None:
        prefix = f"{path}/" if path else ""
        members = sorted(self._members[path])
        if self._version == 3:
            if (metadata := self._json(f"{prefix}zarr.json")) is None:
                return None
            if metadata.get("node_type") == "group":
                return _Group(members, metadata.get("attributes") or {})
        elif (metadata := self._json(f"{prefix}.zarray")) is None:
            is_group = self._json(f"{prefix}.zgroup") is not None
            return _Group(members, self._json(f"{prefix}.zattrs") or {}) if is_group else None
        with self.source.blaming(f"{WHAT}, in the metadata of {path or 'its top'}"):
            if unknown := sorted(set(_codecs(metadata)) - _CODECS):
                raise self.source.error(
                    f"{path} is stored with the codec {quoted(unknown[0])}, which is not known to be safe; "
                    "save it again with anndata's defaults"
                )
            return _Dataset(self._store.array(path, self._version))

    def _warn_of_lost_metadata(self) -> None:
        if self._version == 3:
            listed = (self._json("zarr.json").get("consolidated_metadata") or {}).get("metadata", {})
            keys = [f"{path}/zarr.json" for path in listed]
        else:
            keys = list((self._json(".zmetadata") or {}).get("metadata", {}))
        if lost := [key for key in keys if key not in self._files.sizes]:
            self.source.warn(
                f"it lacks {lost[0]}, which its consolidated metadata lists; unless that was removed on "
                f"purpose, {_COPY_AGAIN}"
            )

    def _require_chunks(self, path: str, dataset: _Dataset) -> None:
        """Refuse an array that has lost a file. Zarr writes none for a chunk that holds only zeros."""
        steps = dataset.array.shards or dataset.chunks
        counts = [-(-side // step) for side, step in zip(dataset.shape, steps, strict=True)]
        self.require_room((prod(counts) - self._stored[path]) * _ABSENT_CHUNK)
        for place in product(*map(range, counts)):
            key = f"{path}/{dataset.array.metadata.encode_chunk_key(place)}"
            if key in self._files.sizes:
                continue
            if dataset.ndim != 1:
                self.source.warn(
                    f"it has no file {key}, so that part is read as {dataset.array.fill_value}; if the "
                    f"matrix has other values there, {_COPY_AGAIN}"
                )
                return
            start = place[0] * steps[0]
            if not self._may_be_blank(path, start, min(start + steps[0], len(dataset))):
                zeros = ". If that part holds only zeros, call eliminate_zeros() and save it again"
                raise self.source.error(
                    f"its file {key} is missing; {_COPY_AGAIN}{zeros if path.endswith('/data') else ''}"
                )

    def _may_be_blank(self, path: str, start: int, stop: int) -> bool:
        """Whether a range of a list can be all zeros or empty texts, given what the list is for."""
        parent, _, name = path.rpartition("/")
        attrs = getattr(self.node(parent), "attrs", {})
        if (encoding := attrs.get("encoding-type")) not in ("csr_matrix", "csc_matrix"):
            return stop - start == 1 or name not in ("categories", attrs.get("_index"))
        if name == "data":
            return False
        if name == "indices":  # No line has an index twice.
            pointers = self.read(self.dataset(f"{parent}/indptr"))
            return len(np.unique(pointers[(start < pointers) & (pointers < stop)])) == stop - start - 1
        # The first lines may be empty, but the next has no more entries than places.
        after = self.read(self.node(path), stop, stop + 1)
        if not len(after):
            return not self.node(f"{parent}/data").size
        return bool(after[0] <= attrs["shape"][encoding == "csr_matrix"])


def _codecs(metadata: dict[str, Any]) -> Iterator[str]:
    """Name each codec of an array of either version, also within its shards."""
    lists = (metadata.get(field) or [] for field in ("filters", "codecs", "index_codecs"))
    for codec in filter(None, [metadata.get("compressor"), *(codec for own in lists for codec in own)]):
        codec = {"name": codec} if isinstance(codec, str) else codec
        settings = codec.get("configuration") or {}
        for name in filter(None, (codec.get("id"), codec.get("name"), settings.get("id"))):
            yield str(name).removeprefix("numcodecs.")
        yield from _codecs(settings)


@contextmanager
def opened(source: Source, files: StoreFiles) -> Iterator[Datasets]:
    """What fails inside is blamed on the store's content, unless a file could not be fetched."""
    failures: list[KofnError] = []

    def read(key: str, start: int, stop: int) -> bytes:
        try:
            return files.read(key, start, stop)
        except KofnError as error:
            failures.append(error)
            raise

    try:
        with source.blaming(WHAT):
            yield ZarrDatasets(source, files._replace(read=read))
    except KofnError:
        if not failures:
            raise
    if failures:  # Even if it was passed over, as an annotation's damage is.
        raise failures[0]
