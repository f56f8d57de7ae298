"""A file wrapped for a library in C or Rust, so that a failed read is not mistaken for damage."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kofn.errors import KofnError
from kofn.formats.source import MOST_INFLATION, Source

_BEST_COMPRESSION = 2000
"""More than gzip achieves even on zeros, so only data that a file claims and does not hold goes past it."""


class Watched(io.RawIOBase):
    """A file wrapper that keeps, in ``failure``, any error that the underlying file raises.

    Its reads are short only at the end, since h5py takes a short read for a whole one.
    """

    def __init__(self, source: Source, file: Any) -> None:
        self._source, self._file = source, file
        self.failure: BaseException | None = None
        self._size = self.seek(0, io.SEEK_END)
        self.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._file.seek(offset, whence)
        return self.tell()

    def tell(self) -> int:
        return int(self._file.tell())

    def readinto(self, buffer: Any) -> int:
        if self.failure:
            raise self.failure
        view, filled = memoryview(buffer).cast("B"), 0
        try:
            while filled < len(view) and (count := self._file.readinto(view[filled:])):
                filled += count
        except (KofnError, MemoryError, KeyboardInterrupt, SystemExit) as error:
            self.failure = error
            raise
        return filled

    def require_room(self, held: int) -> None:
        """Refuse to hold so many bytes at once, if the file is too small to account for them."""
        self._source.require_inflation(held, self._size)

    def require_plausible(self, total: int) -> None:
        require_plausible(self._source, total, self._size)


def require_plausible(source: Source, total: int, packed: int) -> None:
    """Refuse to read ``total`` bytes, even a few at a time, if no compression accounts for them."""
    source.require_inflation(total, packed * _BEST_COMPRESSION // MOST_INFLATION)


@contextmanager
def watching(source: Source, file: Any, what: str) -> Iterator[Watched]:
    """What fails inside is blamed on the content, as not being ``what``, unless ``file`` itself failed."""
    watched = Watched(source, file)
    try:
        with source.blaming(what):
            yield watched
    except KofnError:
        if not watched.failure:
            raise
    if watched.failure:
        raise watched.failure
