"""Locks on files, which the system releases when their holder ends, however it ends."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kofn.errors import StoreError

_LOCK_SECONDS = 60


def try_lock(descriptor: int) -> bool | None:
    """Lock an open file. Gives False if another holds it, and None where there are no such locks."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # Windows has none, nor have some network file systems.
        return None
    return True


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold an exclusive lock on the file ``path``, if its file system has locks."""
    deadline = time.monotonic() + _LOCK_SECONDS
    with path.open("ab") as file:
        while try_lock(file.fileno()) is False:
            if time.monotonic() > deadline:
                raise StoreError(f"another process has held {path} for a minute: end it")
            time.sleep(0.005)
        yield
