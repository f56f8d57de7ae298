"""The state that a matrix shares with its transposes, by which another process can open it."""

import os
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self
from weakref import finalize

from kofn._types import Array
from kofn.api.addresses import Address, addresses, visits
from kofn.backends.session import Session
from kofn.errors import InputError, NotFound
from kofn.formats.annotated.tables import Table, tables_of
from kofn.pipeline.encode import stored_labels
from kofn.pipeline.model.manifest import Manifest, open_manifest
from kofn.pipeline.model.settings import DEFAULT_TIMEOUT
from kofn.storage.store import Store


class Ticket(NamedTuple):
    """The pickled form of a matrix: its cluster's address, its name and its encoding's id."""

    address: Address
    name: str
    encoding: str
    workers: int | None = None

    def require_store(self) -> None:
        if self.address.is_gone():
            raise NotFound(
                f"@{self.name} was in a temporary store, which went when its cluster closed: keep that "
                "cluster open, or give it a directory, as in kofn.local('store')"
            )

    def manifest(self, store: Store) -> Manifest:
        self.require_store()
        manifest = open_manifest(store, self.name)
        if manifest.encoding.id != self.encoding:
            raise NotFound(
                f"@{self.name} has been encoded again, and may be another matrix now: "
                f"open it anew with cluster.open({self.name!r})"
            )
        return manifest.for_workers(self.workers)


class GeneChoice(NamedTuple):
    """What ``variable_genes`` was asked, and the mask and the statistics that it found, by scanpy's names."""

    genes: int
    batch_key: str | None
    statistics: dict[str, Array]


class Handle:
    """An encoded matrix with its session, shared by the matrix and all its transposes.

    An unnamed matrix is removed when its handle is closed, or when nothing refers to the handle any more.
    """

    gene_choice: GeneChoice | None = None
    """The latest. A PCA of these genes writes their statistics too."""

    def __init__(self, session: Session, manifest: Manifest) -> None:
        self.session = session
        self.manifest = manifest
        self.timeout = DEFAULT_TIMEOUT
        self._is_open = True
        self._ticket: Ticket | None = None
        self._pid = os.getpid()
        self._is_visiting = False
        encoding = manifest.encoding
        if encoding.settings.name is None:
            session.own(encoding)
            # At exit the session removes it, and no thread may start.
            finalize(self, session.release_from_collector, encoding).atexit = False
        elif address := addresses.get(session.backend):
            self._ticket = Ticket(address, encoding.settings.name, encoding.id, encoding.settings.workers)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self.session.release(self.manifest.encoding)
            if self._ticket:
                visits.leave(self._ticket.address, self)

    def require_open(self) -> None:
        if self._ticket and self._is_open and self._pid != os.getpid():  # Inherited through a fork.
            self._visit(self._ticket)
        if self._ticket and self._is_visiting:
            self._ticket.require_store()  # Otherwise a run's record would recreate the directory.
        self.session.require_open()
        if not self._is_open:
            fix = "open it again" if self.manifest.encoding.settings.name else "encode it again"
            raise InputError(f"{self.manifest.label} has been closed: {fix}")

    def labels(self, axis: int) -> Iterable[str] | None:
        """The names along one of A's axes, which are read as they are needed, or None if it has none."""
        self.require_open()
        return stored_labels.of_encoding(self.session.backend.store, self.manifest.encoding, axis)

    def tables(self, axis: int) -> Iterator[Table]:
        """The names and the annotations along one of A's axes, as far as it has any."""
        self.require_open()
        store, folder = self.session.backend.store, self.manifest.encoding.folder(stored_labels.NAME)
        return tables_of(stored_labels.find_labels(store, folder, axis, even_unnamed=True))

    def _visit(self, ticket: Ticket) -> None:
        """Open the matrix in this process, on the session that all such matrices share."""
        ticket.require_store()
        self.session = visits.join(ticket.address, self)
        self.manifest = ticket.manifest(self.session.backend.store)
        self._ticket, self._is_visiting, self._pid = ticket, True, os.getpid()

    def __getstate__(self) -> tuple[Ticket, float]:
        if self._ticket is None:
            raise InputError(
                f"{self.manifest.label} has no name, so another process cannot open it: to pickle it, "
                "give it a name, as in cluster.encode(A, name='A')"
            )
        if self._pid == os.getpid():  # A parent's connections are not for its children to use.
            # Refuse here if need be: multiprocessing's pool hangs on a task that it cannot unpickle.
            self._ticket.manifest(self.session.backend.store)
        return self._ticket, self.timeout

    def __setstate__(self, state: tuple[Ticket, float]) -> None:
        ticket, self.timeout = state
        self._is_open = True
        self._visit(ticket)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """An encoded matrix never changes, so its copies can be the matrix itself."""
        return self
