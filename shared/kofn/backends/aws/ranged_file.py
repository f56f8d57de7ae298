"""An S3 object as a seekable file, for readers that need only parts of it."""

import io
from functools import lru_cache
from typing import Any

from kofn.backends.aws.bucket import Bucket

_PAGES_KEPT = 8  # HDF5 goes back and forth between its index, the values and their indices.


class RangedFile(io.RawIOBase):
    """One version of an S3 object as a seekable file. It keeps the latest few pages of ``page`` bytes."""

    def __init__(self, bucket: Bucket, key: str, size: int, page: int, pinned: str | None) -> None:
        self._size = size
        self._page = page
        self._position = 0
        self._fetch = lru_cache(_PAGES_KEPT)(
            lambda start: bucket.get_range(key, start, min(size, start + page), pinned)
        )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        """All that is asked for, unless the file ends first: HDF5 does not ask twice."""
        view, filled = memoryview(buffer).cast("B"), 0
        while filled < len(view) and 0 <= self._position < self._size:
            within = self._position % self._page
            part = memoryview(self._fetch(self._position - within))[within : within + len(view) - filled]
            if not part:
                break
            view[filled : filled + len(part)] = part
            filled += len(part)
            self._position += len(part)
        return filled
