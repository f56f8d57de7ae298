"""``StoreFiles`` as a read-only store of the zarr library. Importing this needs that library."""

import asyncio
import warnings
from collections.abc import AsyncIterator, Iterable
from typing import Any, Literal

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

from kofn.formats.binary.zarr_files import StoreFiles


class ReadOnlyStore(Store):
    """It serves arrays that are opened by their paths, and so is never listed."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, files: StoreFiles) -> None:
        super().__init__(read_only=True)
        self._files = files

    def __eq__(self, other: object) -> bool:
        return self is other

    def array(self, path: str, version: Literal[2, 3]) -> Any:
        with warnings.catch_warnings(action="ignore"):  # They advise those who write stores.
            return zarr.open_array(self, path=path, mode="r", zarr_format=version)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if (size := self._files.sizes.get(key)) is None:
            return None
        start, stop = 0, size
        match byte_range:
            case RangeByteRequest():
                start, stop = int(byte_range.start), int(byte_range.end)
            case OffsetByteRequest():
                start = byte_range.offset
            case SuffixByteRequest():
                start = size - byte_range.suffix
        if not 0 <= start < stop <= size:  # zarr would take an empty part of a shard for zeros.
            raise ValueError(f"{key} is too short")
        return prototype.buffer.from_bytes(await asyncio.to_thread(self._files.read, key, start, stop))

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._files.sizes

    async def set(self, key: str, value: Buffer) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError
