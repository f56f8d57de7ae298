"""The store on a local directory."""

import errno
import os
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

import numpy as np

from kofn._types import Bytes
from kofn.errors import FULL_DISK, NotFound, StoreError
from kofn.formats.atomic_write import staged
from kofn.storage.locks import locked
from kofn.storage.parallel import in_parallel

_FLUSHED_EARLY = 1 << 22  # Bytes. Smaller files gain nothing by it.


def _read(file: FileIO, size: int) -> Bytes:
    """Not a mapping, whose bytes could change after their check. numpy asks for huge pages."""
    content, filled = np.empty(size, np.uint8).data, 0
    while filled < size and (count := file.readinto(content[filled:])):
        filled += count
    return content[:filled].toreadonly()


def _flush(path: Path, *, drive: bool = False) -> None:
    """Wait until a file or a directory is on the disk, unless it is gone or its file system cannot tell.

    macOS leaves the data in the ``drive``'s own cache, unless it is asked to empty the whole of that.
    """
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except (FileNotFoundError, PermissionError):  # It is another encoder's, or lies above the store.
        return
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin" and drive:
            import fcntl

            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY, errno.ENOSYS, errno.EROFS):
            raise
    finally:
        os.close(descriptor)


class DirectoryStore:
    """A store that keeps each object as a file under ``root``. ``Store`` describes each method."""

    readers = 1

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.flags = shlex.join(["--store", str(self.root)])

    def get(self, key: str) -> Bytes:
        with self._opened(key) as file:
            return _read(file, os.fstat(file.fileno()).st_size)

    def get_range(self, key: str, start: int, stop: int) -> Bytes:
        with self._opened(key) as file:
            file.seek(start)
            return _read(file, stop - start)

    def put(self, key: str, chunks: Iterable[Bytes]) -> None:
        with self._written(key, chunks) as draft:
            draft.replace(self.root / key)

    def create(self, key: str, chunks: Iterable[Bytes]) -> bool:
        with self._written(key, chunks) as draft:
            try:
                os.link(draft, self.root / key)
            except FileExistsError:
                return False
            except OSError:  # FAT, exFAT and many network and shared folders have no hard links.
                with locked(draft.with_name(".lock")):
                    if (self.root / key).exists():
                        return False
                    draft.replace(self.root / key)
            return True

    def exchange(self, key: str, chunks: Iterable[Bytes]) -> Bytes | None:
        with self._written(key, chunks) as draft:
            folder, previous = draft.parent, None
            inside = [Path(top, name) for top, folders, files in os.walk(folder) for name in files + folders]
            # The store's own directory may be new too.
            above = [path for path in folder.parents if path.is_relative_to(self.root.parent)]
            for _ in in_parallel(_flush, inside + above):
                pass
            _flush(folder, drive=True)
            with locked(draft.with_name(".lock")):
                with suppress(NotFound):
                    previous = self.get(key)
                draft.replace(self.root / key)
            _flush(folder, drive=True)
            return previous

    def begin_flush(self, folder: str) -> None:
        # The advice makes Linux start writing. It drops only pages that are on the disk already.
        if sys.platform == "linux":
            for name, size in self.files(folder, nested=True).items():
                if size >= _FLUSHED_EARLY:
                    with suppress(OSError), FileIO(self.root / folder / name) as file:
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def children(self, folder: str) -> list[str]:
        with self._reporting("list", folder), suppress(FileNotFoundError):
            return sorted(path.name for path in (self.root / folder).iterdir() if path.name[0] != ".")
        return []

    def files(self, folder: str, *, nested: bool = False) -> dict[str, int]:
        top, found = self.root / folder, {}
        with self._reporting("list", folder), suppress(FileNotFoundError):
            for path in filter(Path.is_file, top.glob("**/[!.]*" if nested else "[!.]*")):
                found[path.relative_to(top).as_posix()] = path.stat().st_size
        return found

    def delete(self, key: str) -> None:
        with self._reporting("delete", key), suppress(FileNotFoundError):
            if key.endswith("/"):
                shutil.rmtree(self.root / key)
            else:
                (self.root / key).unlink()

    def uri(self, key: str) -> str:
        return str(self.root / key)

    @contextmanager
    def _opened(self, key: str) -> Iterator[FileIO]:
        with self._reporting("read", key):
            try:
                with FileIO(f"{self.root}/{key}") as file:  # Joining paths takes longer than a small read.
                    yield file
            except (FileNotFoundError, NotADirectoryError):
                raise NotFound(f"{self.uri(key)} does not exist") from None

    @contextmanager
    def _written(self, key: str, chunks: Iterable[Bytes]) -> Iterator[Path]:
        with self._reporting("write", key):
            (self.root / key).parent.mkdir(parents=True, exist_ok=True)
            with staged(self.root / key) as draft:
                with draft.open("wb") as file:
                    file.writelines(chunks)
                yield draft

    @contextmanager
    def _reporting(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            fix = FULL_DISK if full else "check the store's directory"
            raise StoreError(f"cannot {verb} {self.uri(key)}: {error.strerror}; {fix}") from error
