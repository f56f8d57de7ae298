"""Finding a Zarr store's files in a folder or a zip archive. This does not need the zarr library."""

import os
import stat
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import BinaryIO, NamedTuple

from kofn.formats.detect import format_of_suffix
from kofn.formats.snapshot import FileBytes, stamp_of
from kofn.formats.source import Source

WHAT = "a Zarr store of AnnData"
ZIP = b"PK\x03\x04"
MARKS = frozenset({"zarr.json", ".zgroup", ".zarray"})
"""A store has one of these files at its top."""

_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of the two fields before a member's content.
_MEMBERS_KEPT = 4


class StoreFiles(NamedTuple):
    """The files of a Zarr store, wherever they lie."""

    sizes: Mapping[str, int]
    """By path within the store, with slashes."""
    read: Callable[[str, int, int], bytes]
    """Gives a range of one file. Several threads may call it at once."""
    packed: int
    """The bytes that the store takes up."""


def is_store(name: str, files: Iterable[str]) -> bool:
    """Whether a folder with these ``files`` is a store. Its name shows one that has lost its hidden files."""
    return name.lower().endswith(".zarr") or not MARKS.isdisjoint(files)


def is_store_folder(path: str | os.PathLike[str]) -> bool:
    name = os.fsdecode(path)
    marks = (mark for mark in MARKS if stamp_of(Path(name, mark)))
    return os.path.isdir(name) and is_store(Path(name).name, marks)  # noqa: PTH112  Path("") would be one.


def is_zipped_store(file: BinaryIO) -> bool:
    with suppress(zipfile.BadZipFile, NotImplementedError), zipfile.ZipFile(file) as archive:
        return bool(stores_among(archive.namelist()))
    return False


def stores_among(paths: Iterable[str]) -> list[str]:
    """The outermost stores among an archive's paths. Each is empty or ends in a slash."""
    found: list[str] = []
    parts = (path.replace("\\", "/").rpartition("/") for path in paths)
    for top in sorted({folder + slash for folder, slash, name in parts if name in MARKS}):
        if not (found and top.startswith(found[-1])):
            found.append(top)
    return found


def in_folder(folder: Path) -> StoreFiles:
    """List a store on this machine. Links to folders within it are not followed."""
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    sizes = {path.relative_to(folder).as_posix(): stamp.size for path in paths if (stamp := stamp_of(path))}
    return StoreFiles(
        sizes, lambda key, start, stop: FileBytes(folder / key)[start:stop], sum(sizes.values())
    )


@contextmanager
def in_zip(source: Source, file: BinaryIO) -> Iterator[StoreFiles]:
    """Open the store in a seekable zip archive, at its top or in a folder."""
    packed, lock = file.seek(0, os.SEEK_END), Lock()
    with source.blaming(f"a zip archive with {WHAT}"):
        archive = zipfile.ZipFile(file)
    entries = {entry.filename.replace("\\", "/"): entry for entry in archive.infolist()}
    top, *others = stores_among(entries) or [""]
    beside = (name for name in entries if not name.startswith((top, "__MACOSX/")))
    if others := others or [
        name for name in beside if format_of_suffix(Path(name).suffix) not in (None, "json")
    ]:
        raise source.error(f"it holds {others[0]} beside the Zarr store {top}; unzip it, and give the folder")
    members = {
        name.removeprefix(top): entry
        for name, entry in entries.items()
        if name.startswith(top) and not name.endswith("/")
    }

    @lru_cache(_MEMBERS_KEPT)  # A shard is asked for a chunk at a time.
    def whole(key: str) -> bytes:
        source.require_inflation(members[key].file_size, packed)
        with archive.open(members[key]) as content:
            return content.read(members[key].file_size + 1)

    def read(key: str, start: int, stop: int) -> bytes:
        entry = members[key]
        if stat.S_ISLNK(entry.external_attr >> 16):
            raise source.error(f"its member {key} is a link, which is not followed; pack the file itself")
        with lock:
            if entry.compress_type != zipfile.ZIP_STORED or stop - start == entry.file_size:
                return whole(key)[start:stop]
            file.seek(entry.header_offset)  # zipfile would read all that comes before the range.
            file.seek(sum(_HEADER.unpack(file.read(_HEADER.size))) + start, os.SEEK_CUR)
            return file.read(min(stop - start, packed))

    with archive:
        yield StoreFiles({key: entry.file_size for key, entry in members.items()}, read, packed)


@contextmanager
def loaded(source: Source) -> Iterator[StoreFiles]:
    """Open the store that ``unpack.load`` has found."""
    if source.path and source.path.is_dir():
        yield in_folder(source.path)
    else:
        with source.stream() as file, in_zip(source, file) as files:
            yield files
