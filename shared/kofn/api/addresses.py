"""An address says where a cluster is, so that a process can open a matrix that came from another process.

Such a process *visits* the cluster: it opens one session for each address, which all its matrices from there
share. A process pool unpickles a matrix for every task and drops it afterwards, so the session outlasts its
matrices and keeps its workers warm. It ends with the process, or when the last matrix that uses it is closed.
"""

import os
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet

from kofn.backends.backend import Backend
from kofn.backends.progress import Progress
from kofn.backends.session import Session
from kofn.errors import InputError
from kofn.storage import keys


def default_store() -> Path:
    """Give the directory in which the ``kofn`` command keeps its matrices, unless it is given ``--store``.

    That is ``$KOFN_STORE``, or else ``kofn`` in ``$XDG_DATA_HOME``, which is ``~/.local/share`` by default.

    >>> with kofn.local(kofn.default_store()) as commands_cluster:
    ...     names = commands_cluster.names()
    """
    data = os.environ.get("XDG_DATA_HOME") or "~/.local/share"
    return Path(os.environ.get("KOFN_STORE") or f"{data}/kofn").expanduser()


def local_backend(store: str | os.PathLike[str] | None) -> Backend:
    """Open the backend on this machine. Nothing else in the library needs a Unix."""
    try:
        from kofn.backends.local.backend import LocalBackend
    except ImportError as error:
        if error.name != "fcntl":
            raise
        raise InputError(
            "kofn's local workers need Linux, macOS or WSL. On Windows itself, use a stack on AWS: "
            "kofn.aws(), or the command's --stack NAME"
        ) from None
    return LocalBackend(store)


class StoreAddress(NamedTuple):
    """The address of a local cluster is its store's directory."""

    root: str
    is_temporary: bool

    def connect(self) -> Backend:
        """Open a backend that never removes the store. A temporary store is for its owner to remove."""
        return local_backend(self.root)

    def is_gone(self) -> bool:
        return self.is_temporary and not Path(self.root).is_dir()

    def elsewhere(self, name: str) -> str | None:
        """Where a matrix is or may be that this store does not have."""
        with suppress(OSError, RuntimeError):  # There may be no home directory.
            usual = default_store().absolute()
            if usual != Path(self.root) and (usual / keys.manifest(name)).is_file():
                return f"The command's own store has one: kofn.local({str(usual)!r}).open({name!r})"
        if self.is_temporary:
            return "kofn.local() starts with an empty store, and kofn.local(DIR) opens that of --store DIR"
        return None


class StackAddress(NamedTuple):
    """The address of a cluster on AWS is its stack's name, with the profile and the region."""

    stack: str
    profile: str | None
    region: str

    def connect(self) -> Backend:
        from kofn.backends.aws.caller.backend import AwsBackend  # boto3 is slow to import.
        from kofn.backends.aws.clients import Clients

        return AwsBackend(self.stack, Clients(self.profile, self.region))

    def is_gone(self) -> bool:
        return False


Address = StoreAddress | StackAddress

addresses: WeakKeyDictionary[Backend, Address] = WeakKeyDictionary()
"""The address of each backend that ``kofn.local``, ``kofn.aws`` or a visit has opened."""


class _Visit(NamedTuple):
    session: Session
    users: WeakSet[object]


class _Visits:
    """The process's shared sessions by address. A forked child starts with none."""

    def __init__(self) -> None:
        self._start_afresh()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._start_afresh)

    def _start_afresh(self) -> None:
        self._lock = Lock()
        self._open: dict[Address, _Visit] = {}

    def join(self, address: Address, user: object) -> Session:
        with self._lock:
            for gone in [other for other in self._open if other.is_gone()]:
                self._open.pop(gone).session.close()
            if address not in self._open:
                backend = address.connect()
                addresses[backend] = address
                self._open[address] = _Visit(Session(backend, Progress()), WeakSet())
            self._open[address].users.add(user)
            return self._open[address].session

    def leave(self, address: Address, user: object) -> None:
        with self._lock:
            visit = self._open.get(address)
            if visit is not None and user in visit.users:
                visit.users.remove(user)
                if not visit.users:
                    self._open.pop(address).session.close()


visits = _Visits()
