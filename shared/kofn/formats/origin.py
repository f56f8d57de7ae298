"""Which files on this machine a matrix comes from, and how to know them again."""

import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from pathlib import Path

import xxhash

from kofn.errors import InputError
from kofn.formats.binary.zarr_files import in_folder, is_store_folder
from kofn.formats.name_files import MATRIX_MARKET, Role, name_files
from kofn.formats.options import Options
from kofn.formats.shards.listing import Listing, listing
from kofn.formats.snapshot import stamp_of
from kofn.formats.source import Source

_CROWD = 1000


class ListFinder:
    """Finds the name files of Matrix Market files that are given by themselves, and not as a folder."""

    def __init__(self) -> None:
        self._crowded: set[Path] = set()
        """Large folders without lists, which are not searched again for each shard."""

    def lists_beside(self, path: str | PathLike[str]) -> dict[Role, Path]:
        file = Path(os.fsdecode(path))
        if not MATRIX_MARKET.fullmatch(file.name) or file.parent in self._crowded:
            return {}
        try:
            names = [entry.name for entry in file.parent.iterdir()]
        except (OSError, ValueError):
            return {}
        found = name_files(names, alone=file.name).get(file.name, {})
        if not found and len(names) > _CROWD:
            self._crowded.add(file.parent)
        return {role: own for role, name in found.items() if (own := file.with_name(name)).is_file()}


def files_of(path: str | PathLike[str]) -> list[str]:
    """List the files that ``path`` stands for: itself, or a folder's shards and their name files."""
    name = os.fsdecode(path)
    if not os.path.isdir(name):  # noqa: PTH112  Path("") would be a folder, and a long name would raise.
        return [name]
    try:
        shards = folder_listing(Source(name, Options()), Path(name)).files
    except InputError:  # Reading it will say what is wrong.
        return []
    return [file for shard in shards for own in shard.paths for file in files_in(own)]


def files_in(path: str | PathLike[str]) -> list[str]:
    """List the files of one shard: itself, or those of a Zarr store."""
    name = os.fsdecode(path)
    return [f"{name}/{key}" for key in in_folder(Path(name)).sizes] if is_store_folder(name) else [name]


def fingerprints(paths: Iterable[str | PathLike[str]]) -> set[str]:
    """Give two hashes for each file that exists, neither of which reveals its name.

    The hash of its real path survives an edit, and the hash of its inode, size and time survives a move.
    """
    found = set()
    for path in paths:
        if stamp := stamp_of(path):
            identity = f"{stamp.inode} {stamp.size} {stamp.modified}"
            for mark in (os.path.normcase(os.path.realpath(path)), identity):
                found.add(xxhash.xxh3_64_hexdigest(os.fsencode(mark)))
    return found


def folder_listing(whole: Source, folder: Path) -> Listing:
    """List a folder's shards. ``whole`` collects the notes."""
    return listing(whole, str(folder), _paths_below(folder), in_place)


def in_place(path: str) -> AbstractContextManager[Path]:
    """Fetch a file that is on this machine already."""
    return nullcontext(Path(path))


def _paths_below(folder: Path) -> Iterator[str]:
    """A link to a folder is followed, unless it leads back to a folder that holds it."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        here = Path(parent)
        above = {path.resolve() for path in (here, *here.parents)} if folders else set()
        folders[:] = [name for name in folders if (here / name).resolve() not in above]
        prefix = "".join(f"{part}/" for part in here.relative_to(folder).parts)
        yield from (prefix + name for name in (*names, *(f"{name}/" for name in folders)))
