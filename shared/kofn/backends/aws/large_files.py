"""Writing a file to S3 that exceeds a function's memory and its disk, from parts that lie in the bucket."""

import io
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

from kofn.backends.aws.bucket import Bucket, Extract
from kofn.storage.parallel import in_parallel

PAGE = 1 << 23
LEAST_PART = 5 << 20
"""S3 refuses a smaller part of an upload, unless it is the last."""

_PAGES_KEPT = 96  # A frame is written a column after another, so each column has a page open.
_LARGEST_PART = 1 << 28  # S3 copies the parts side by side.


class PagedFile(io.RawIOBase):
    """A file to write anywhere in, whose pages go to a ``folder`` of the bucket when there are too many."""

    def __init__(self, store: Bucket, folder: str) -> None:
        self.size = 0
        self._store, self._folder, self._position = store, folder, 0
        self._pages: dict[int, bytearray] = {}  # The latest used comes last.
        self._stored: set[int] = set()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self.size}[
            whence
        ] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(0, self.size - self._position)]
        for own, place in self._places(view):
            own[:] = place
        return len(view)

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")
        for own, place in self._places(view):
            place[:] = own
        self.size = max(self.size, self._position)
        return len(view)

    def extracts(self, start: int, stop: int) -> list[Extract]:
        """Store a range of the file, which is not to change again, and say where its bytes lie."""
        found = []
        for number in range(start // PAGE, -(-stop // PAGE) if start < stop else 0):
            first = number * PAGE
            if number in self._pages or number not in self._stored:
                self._page(number)
                self._put(number, min(PAGE, self.size - first))
            found.append(Extract(f"{self._folder}{number}", max(start - first, 0), min(stop - first, PAGE)))
        return found

    def _places(self, view: memoryview) -> Iterator[tuple[memoryview, memoryview]]:
        """Pair the parts of ``view`` with their places in the pages, and move the position past them."""
        while len(view):
            number, within = divmod(self._position, PAGE)
            place = memoryview(self._page(number))[within : within + len(view)]
            yield view[: len(place)], place
            view, self._position = view[len(place) :], self._position + len(place)

    def _page(self, number: int) -> bytearray:
        if (page := self._pages.pop(number, None)) is None:
            if len(self._pages) >= _PAGES_KEPT:
                self._put(next(iter(self._pages)), PAGE)
            stored = self._store.get(f"{self._folder}{number}") if number in self._stored else b""
            page = bytearray(stored).ljust(PAGE, b"\0")
        self._pages[number] = page
        return page

    def _put(self, number: int, length: int) -> None:
        self._store.put(f"{self._folder}{number}", [memoryview(self._pages.pop(number))[:length]])
        self._stored.add(number)


def concatenate(store: Bucket, key: str, extracts: Iterable[Extract]) -> None:
    """Make an object of these extracts, one after another. Only those too small for S3 to copy are read."""
    parts = _parts(extracts)

    def content(part: list[Extract]) -> Extract | bytes:
        if len(part) == 1 and len(parts) > 1 and _size(part) >= LEAST_PART:
            return part[0]
        return b"".join(in_parallel(lambda own: store.get_range(*own), part))

    if len(parts) == 1 and isinstance(whole := content(parts[0]), bytes):
        store.put(key, [whole])
    else:
        store.join(key, map(content, parts))


def _parts(extracts: Iterable[Extract]) -> list[list[Extract]]:
    """Group extracts into the parts of an upload: one that is large enough, or several up to that size."""
    parts: list[list[Extract]] = []
    for key, start, stop in extracts:
        if parts and (lacking := LEAST_PART - _size(parts[-1])) > 0 and start < stop:
            parts[-1].append(Extract(key, start, min(stop, start + lacking)))
            start = parts[-1][-1].stop
        count = -(-(stop - start) // _LARGEST_PART)
        cuts = [start + (stop - start) * i // count for i in range(count + 1)] if count else []
        parts += [[Extract(key, *ends)] for ends in pairwise(cuts)]
    return parts


def _size(part: list[Extract]) -> int:
    return sum(own.stop - own.start for own in part)
