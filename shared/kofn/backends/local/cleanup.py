"""Removing what must not stay: the records of old runs, and whatever killed callers have left.

An owner holds the lock of a file, which the system releases when the owner ends. In a temporary store, that
file stands for the whole store. In any store, a *claim* lists the folders that are of use to its owner alone.

The fork server removes a temporary store when its caller is gone. If there is no fork server, or it is killed
too, the next cluster to start does.
"""

import os
import re
import secrets
import shutil
import socket
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from threading import Lock

from kofn._surroundings import Clock
from kofn._types import Bytes
from kofn.errors import KofnError, StoreError
from kofn.storage import keys
from kofn.storage.directory import DirectoryStore
from kofn.storage.locks import try_lock

_PREFIX = "kofn-"
_CLAIM = ".claim-"
_OWNED_FOLDER = re.compile(f"(?:scratch|uploads|parts)/{keys.ID}/")


def _host() -> str:
    """Another machine that shares the folder may not see this one's locks, so their names tell them apart."""
    return socket.gethostname().encode(errors="replace").hex()


def _hold(path: Path) -> int:
    """Make the file ``path``, locked from the first moment. Without locks, it never gets that name."""
    draft = path.with_name(f".new-{secrets.token_hex(8)}")
    descriptor = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
    with suppress(OSError):
        if try_lock(descriptor):
            draft.rename(path)
        else:
            draft.unlink()
    return descriptor


class ClaimingStore(DirectoryStore):
    """A caller's store, which claims the folders of unnamed matrices and staged inputs before it writes."""

    def __init__(self, root: Path, clock: Clock) -> None:
        super().__init__(root)
        self._clock = clock
        self._claim = self.root / f"{_CLAIM}{_host()}-{secrets.token_hex(8)}"
        self._descriptor: int | None = None
        self._claimed: set[str] = set()
        self._lock = Lock()

    def put(self, key: str, chunks: Iterable[Bytes]) -> None:
        if owned := _OWNED_FOLDER.match(key):
            self.claim(owned[0])
        super().put(key, chunks)

    def delete(self, key: str) -> None:
        super().delete(key)
        self._claimed.discard(key)

    def claim(self, folder: str) -> None:
        """Keep ``folder`` for as long as this process lives, and no longer."""
        with self._lock, self._reporting("write", folder):
            if folder not in self._claimed:
                if self._descriptor is None:
                    self.root.mkdir(parents=True, exist_ok=True)
                    self._descriptor = _hold(self._claim)
                os.write(self._descriptor, f"{folder}\n".encode())
                self._claimed.add(folder)

    def close(self) -> None:
        """Give up the claim, and remove what is left of it and of all others that have no owner."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
            self._free(self._claim)  # A forked child may still hold the lock.
        in_use, now = self.free_abandoned(), self._clock.time()
        for parent in keys.TRANSIENT:
            with suppress(KofnError):  # Only kofn's own ids are touched.
                for name in [name for name in self.children(parent) if keys.is_expired(name, now)]:
                    if f"{parent}{name}/" not in in_use:
                        self.delete(f"{parent}{name}/")

    def free_abandoned(self) -> set[str]:
        """Remove the folders whose owners have ended, and give those whose owners are known to live."""
        in_use: set[str] = set()
        claims: list[Path] = []
        with suppress(OSError):
            claims += self.root.glob(f"{_CLAIM}*")
        for claim in claims:
            with suppress(OSError), claim.open("r+b") as file:
                is_old = self._clock.time() - claim.stat().st_mtime > keys.KEPT_DAYS * 86_400
                if not try_lock(file.fileno()):
                    in_use.update(_folders(claim))
                elif is_old or claim.name.startswith(f"{_CLAIM}{_host()}-"):
                    self._free(claim)
        return in_use

    def _free(self, claim: Path) -> None:
        with suppress(OSError, KofnError):
            for folder in _folders(claim):
                self.delete(folder)
            claim.unlink()


def _folders(claim: Path) -> list[str]:
    return _OWNED_FOLDER.findall(claim.read_text(errors="replace"))


class TemporaryStore:
    """A temporary directory that is locked for as long as its owner lives."""

    def __init__(self) -> None:
        try:
            self.root = Path(tempfile.mkdtemp(prefix=_PREFIX))
            self._lock = _hold(self.root / f".in-use-{_host()}")
        except OSError as error:
            raise StoreError(f"cannot make a temporary store: {error.strerror}; set TMPDIR") from None

    def remove(self) -> None:
        shutil.rmtree(self.root, ignore_errors=True)
        os.close(self._lock)


def remove_abandoned() -> None:
    """Remove this user's temporary stores whose owners have ended."""
    with suppress(OSError):
        for root in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
            with suppress(OSError):
                if root.lstat().st_uid == os.getuid() and not root.is_symlink():
                    with (root / f".in-use-{_host()}").open("r+b") as lock:
                        if try_lock(lock.fileno()):
                            shutil.rmtree(root, ignore_errors=True)
