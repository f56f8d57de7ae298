"""Removing what must not stay: the records of old runs, and the temporary stores of killed callers.

The fork server removes a temporary store when its caller is gone. If there is no fork server, or it is killed
too, the next cluster to start does: a store's owner holds a lock in it, which the system releases when the
owner ends.
"""

import fcntl
import os
import shutil
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

from kofn.errors import KofnError, StoreError
from kofn.storage import keys
from kofn.storage.store import Store

_PREFIX = "kofn-"


def expire(store: Store) -> None:
    """Remove the records of old runs, and what killed callers left. Only kofn's own ids are touched."""
    for folder in keys.TRANSIENT:
        with suppress(KofnError):
            for name in filter(keys.is_expired, store.children(folder)):
                store.delete(f"{folder}{name}/")


def _lock_name() -> str:
    """Another machine that shares the folder may not see this one's locks."""
    return f".in-use-{socket.gethostname().encode(errors='replace').hex()}"


class TemporaryStore:
    """A temporary directory that is locked for as long as its owner lives."""

    def __init__(self) -> None:
        try:
            self.root = Path(tempfile.mkdtemp(prefix=_PREFIX))
            self._lock = os.open(self.root / ".new", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise StoreError(f"cannot make a temporary store: {error.strerror}; set TMPDIR") from None
        with suppress(OSError):  # Without a lock it has no such name, and is never taken for abandoned.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            (self.root / ".new").rename(self.root / _lock_name())

    def remove(self) -> None:
        shutil.rmtree(self.root, ignore_errors=True)
        os.close(self._lock)


def remove_abandoned() -> None:
    """Remove this user's temporary stores whose owners have ended."""
    with suppress(OSError):
        for root in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
            with suppress(OSError):
                if root.lstat().st_uid == os.getuid() and not root.is_symlink():
                    with (root / _lock_name()).open("r+b") as lock:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        shutil.rmtree(root, ignore_errors=True)
