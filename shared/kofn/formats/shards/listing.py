"""Which files of a folder are a matrix's shards, and what the folder says about each."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from kofn.errors import InputError
from kofn.formats.binary.zarr_files import is_store
from kofn.formats.name_files import LAYERS, PACKED, Role, name_files, plain
from kofn.formats.shards import delta
from kofn.formats.shards.partitions import Partition, key_and_value
from kofn.formats.source import Source

_ARCHIVE = re.compile(rf".*\.(tar|tgz|zip){PACKED}", re.IGNORECASE)
_OF_GEO = re.compile(r"GSM\d+", re.IGNORECASE)  # GEO begins the names of a sample's files so.
_MATRIX = re.compile(
    rf"(?!.*molecule_info).*\.(mtx|h5|h5ad|npz|loom){PACKED}|.*\.zarr(\.zip)?|{_OF_GEO.pattern}{_ARCHIVE.pattern}",
    re.IGNORECASE,
)
_WITH_NAMES = (".h5", ".h5ad", ".h5.gz", ".h5ad.gz", ".zarr", ".zarr.zip")
_NOT_THE_SAMPLE = re.compile(
    r"((raw|filtered)_)?(feature|gene|peak)_bc_matri(x|ces)(_h5|_mex)?|cells_x_genes"
    r"|(?<![a-z])(counts_)?(raw|filtered|unfiltered)(?![a-z])"
    rf"|matrix|(^|\.)({LAYERS})(?=\.mtx)|\.(mtx|gz|bz2|xz|h5ad|h5|zarr|tar|tgz|zip)\b",
    re.IGNORECASE,
)

Fetch = Callable[[str], AbstractContextManager[Path]]
"""Takes a path or a URI, and has that file on this machine until the block ends."""


class Context(Struct, frozen=True, omit_defaults=True):
    """What a folder says about one of its files."""

    lists: dict[Role, str] = {}
    """The files that name the rows and the columns of a Matrix Market file."""
    member: tuple[str, ...] = ()
    """In an archive of several samples, the member that is this shard, after any archives that hold it."""
    partition: Partition = {}
    is_guess: bool = False
    """Whether the lists were merely found near a file that was given by itself."""


class ShardFile(Struct, frozen=True):
    """A shard's path or URI, and its context."""

    path: str
    context: Context = Context()

    @property
    def paths(self) -> list[str]:
        """The files that are read for this shard: its own, and any that hold its names."""
        return [self.path, *self.context.lists.values()]


class Listing(NamedTuple):
    """A folder's shards, in order."""

    files: list[ShardFile]
    is_data_set: bool = False
    """Whether Spark, Hive or the like wrote them, as the parts of one table."""


class _Folder:
    """The names of a folder's files, and the folders in it."""

    def __init__(self) -> None:
        self.files: set[str] = set()
        self.folders: dict[str, _Folder] = defaultdict(_Folder)

    def add(self, path: str) -> None:
        *parents, name = path.split("/")
        folder = self
        for parent in filter(None, parents):
            folder = folder.folders[parent]
        folder.files.add(name)

    def close_stores(self) -> None:
        """Count each Zarr store below as one file."""
        for name, folder in list(self.folders.items()):
            if is_store(name, folder.files):
                del self.folders[name]
                self.files.add(name)
            else:
                folder.close_stores()


def listing(whole: Source, root: str, paths: Iterable[str], fetch: Fetch) -> Listing:
    """The shards in order: part-2 before part-10, without hidden files and markers like _SUCCESS.

    Args:
        whole: The matrix's name. It collects the notes.
        root: The folder's path or URI, without a slash at its end.
        paths: All that is below it, with slashes. An empty folder ends in one.
        fetch: How to read a file.
    """

    def read(path: str) -> bytes:
        with fetch(path) as local:
            return local.read_bytes()

    top = _Folder()
    for path in paths:
        top.add(path)
    if is_store(root, top.files):
        return Listing([ShardFile(root)])
    top.close_stores()
    if ".hoodie" in top.folders:
        raise whole.error("it is a Hudi table, which keeps old rows too; write it as plain Parquet")
    if delta.LOG in top.folders:
        current = delta.current_files(root, top.folders[delta.LOG].files, read)
        found = Listing([ShardFile(path, Context(partition=own)) for path, own in current.items()], True)
    elif counts := _samples(whole, root, top, is_top=True):
        found = Listing(counts)
    else:
        files = list(_parts(root, top, {}))
        found = Listing(files, "_SUCCESS" in top.files or any(file.context.partition for file in files))
    if not found.files:
        raise InputError(
            f"{whole.name} holds no files: a matrix given as a folder is one file for each shard"
        )
    return found


def archived_samples(archive: Source, paths: Iterable[str]) -> list[ShardFile]:
    """Find the samples among an archive's ``paths``, as in a folder. There may be none.

    Files that are all archives themselves, or that GEO has named, are samples in any format.
    """
    root, top = "", _Folder()
    for path in paths:
        top.add(path)
    while not _visible(top.files) and len(inner := _visible(top.folders)) == 1:
        root, top = f"{root}/{inner[0]}", top.folders[inner[0]]
    found = _samples(archive, root, top, is_top=False)
    if len(found) > 1:  # Only then may another folder be a sample that would be lost.
        _samples(Source(archive.name, archive.options), root, top, is_top=True)
    names = _visible(top.files)
    if not found and any(all(map(mark.match, names)) for mark in (_ARCHIVE, _OF_GEO)):
        found = [ShardFile(f"{root}/{name}") for name in names]
    return found


def _parts(path: str, folder: _Folder, partition: Partition) -> Iterator[ShardFile]:
    """A folder's own files, and those in folders with names such as row=3."""
    for name in _visible(folder.files - folder.folders.keys()):
        yield ShardFile(f"{path}/{name}", Context(partition=partition))
    for name in _visible(folder.folders):
        if (pair := key_and_value(name)) is None:
            raise _stray(path, name)
        if delta.LOG in folder.folders[name].folders:
            raise InputError(f"{path}/{name} is a Delta table: give it by itself")
        yield from _parts(f"{path}/{name}", folder.folders[name], partition | dict([pair]))


def _samples(whole: Source, path: str, folder: _Folder, *, is_top: bool) -> list[ShardFile]:
    """The matrices of counts in a folder and below it, or none if it is not that kind of folder."""
    names, inner = _visible(folder.files), _visible(folder.folders)
    counts = _counts_among(path, names)
    below = {name: _samples(whole, f"{path}/{name}", folder.folders[name], is_top=False) for name in inner}
    found = {name: files for name, files in below.items() if files}
    matrices = list(filter(_MATRIX.fullmatch, names))
    has_named = any(name.lower().endswith(_WITH_NAMES) for name in matrices)
    if not (counts or found or (has_named and not is_top)):
        return []
    found |= {name: [counts.get(name, ShardFile(f"{path}/{name}"))] for name in matrices}
    if counts and not any(map(_sample_of, counts)):  # The folder is itself one sample.
        if others := _visible(found.keys() - counts.keys()):
            whole.warn(
                f"read only {next(iter(counts))} in {path}, and not {others[0]}; for both, give each a folder"
            )
        found = {name: found[name] for name in counts}
    elif is_top and not counts and all(map(_sample_of, found)):
        for name in inner:
            if name not in found:  # It may be a sample in a form that is not known.
                raise _stray(path, name)
    elif left_out := [name for name in inner if name not in found]:
        whole.assume(f"left out the folder {path}/{left_out[0]}, which has no counts with their names")
    _require_each_once(path, _visible(found))
    return [file for name in _visible(found) for file in found[name]]


def _require_each_once(path: str, names: list[str]) -> None:
    """Refuse the raw and the filtered counts of one sample, or two formats or layers of them."""
    seen: dict[str, str] = {}
    for name in names:
        if (twin := seen.setdefault(_sample_of(name), name)) != name:
            raise InputError(
                f"{path} holds {twin} and {name}, which seem to be the same cells: give one of them or, for "
                'several samples, a list of one for each, with shards="columns" for 10x and "rows" for kb'
            )


def _stray(path: str, name: str) -> InputError:
    return InputError(
        f"{path} holds the folder {name}, which is neither a sample nor a partition: put every shard "
        "directly in it, and nothing else"
    )


def _visible(names: Iterable[str]) -> list[str]:
    return sorted((name for name in names if name[:1] not in "._"), key=_natural)


def _natural(name: str) -> list[str | int]:
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", name))]


def _sample_of(name: str) -> str:
    """The part of a name that 10x's or kb's tools did not choose, which is GSM1 in GSM1_matrix.mtx.gz."""
    return plain(_NOT_THE_SAMPLE.sub("", name))


def _counts_among(folder: str, names: Sequence[str]) -> dict[str, ShardFile]:
    """By name, the Matrix Market files that have lists of names beside them."""
    return {
        name: ShardFile(f"{folder}/{name}", Context({role: f"{folder}/{file}" for role, file in own.items()}))
        for name, own in name_files(names).items()
    }
