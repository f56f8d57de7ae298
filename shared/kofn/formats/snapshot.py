"""Noticing that a file on this machine changes while it is read, and reading it so that this cannot crash."""

import os
import stat
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeVar

from kofn.errors import InputError

T = TypeVar("T")

_SEARCHED_AT_ONCE = 1 << 13


class Stamp(NamedTuple):
    """What the file system tells of one version of a file. The times are in nanoseconds."""

    inode: int
    size: int
    modified: int
    changed: int
    """The time of the last change of any kind, which a writer cannot set back as it can ``modified``."""


def stamp_of(path: str | PathLike[str]) -> Stamp | None:
    """Give the stamp of a regular file, or None for anything else. The path "-" is standard input."""
    try:
        found = Path("/dev/stdin" if path == "-" else os.fsdecode(path)).stat()
    except (OSError, ValueError):
        return None
    stamp = Stamp(found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
    return stamp if stat.S_ISREG(found.st_mode) else None


def changed(name: str | PathLike[str]) -> InputError:
    """Make the error for an input that was rewritten, replaced or removed."""
    return InputError(
        f"{name} changed while it was being read: try again once nothing writes to it, or give a copy"
    )


class Snapshot:
    """The stamps that some files have before they are read."""

    def __init__(self, paths: Iterable[str | PathLike[str]]) -> None:
        self._stamps = {path: stamp for path in paths if (stamp := stamp_of(path))}

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse what the block has read if a file has changed. That also explains any error in the block."""
        try:
            yield
        except Exception:
            self._require_unchanged()
            raise
        self._require_unchanged()

    def guarding(self, chunks: Iterator[T]) -> Generator[T]:
        """Yield the chunks, and raise in place of ending if a file has changed."""
        with self.unchanged():
            yield from chunks

    def _require_unchanged(self) -> None:
        for path, stamp in self._stamps.items():
            if stamp_of(path) != stamp:
                raise changed("standard input" if path == "-" else path) from None


class FileBytes:
    """A file's content, read a slice at a time.

    A memory map would do the same, but kills the process with SIGBUS once the file is truncated.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            self._size = file.seek(0, os.SEEK_END)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice) -> bytes:
        start, stop, _ = span.indices(self._size)
        with self._path.open("rb") as file:
            file.seek(start)
            content = file.read(max(0, stop - start))
        if len(content) < stop - start:
            raise changed(self._path)
        return content

    def find(self, byte: bytes, start: int) -> int:
        """Give the first place of one byte from ``start`` on, or -1."""
        for first in range(start, self._size, _SEARCHED_AT_ONCE):
            if (place := self[first : first + _SEARCHED_AT_ONCE].find(byte)) >= 0:
                return first + place
        return -1
