"""What a cluster needs from the place where it runs."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from msgspec.structs import replace

from kofn._surroundings import Clock, Entropy
from kofn._types import Array
from kofn.backends.inputs import matrices
from kofn.backends.inputs.vectors import Vectors
from kofn.backends.progress import Progress
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.decode.assignments import Assignments
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.messages import Order, Reply
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import Report
from kofn.pipeline.model.settings import Settings
from kofn.storage import keys
from kofn.storage.store import Store

Landing = Callable[[Order], Sequence[Array]]
"""Gives the parts of y to which an order's result may be copied as it arrives, if there are any."""


class OneOff(NamedTuple):
    """All of a run, from the inputs to the product. ``matrix`` is a manifest if it is already encoded."""

    matrix: Any
    mode: JoinMode | None
    vector: Vectors
    settings: Settings
    product: Product
    injected: InjectedFaults
    timeout: float
    reader: Reader
    keeps_labels: bool = False
    """Whether the labels of a matrix that is yet to be encoded are to be kept with the run."""

    def begin(self, backend: "Backend") -> Report:
        """The record of a run decoded in this process. Its notes grow as the reader makes guesses."""
        label = self.matrix.label if isinstance(self.matrix, Manifest) else matrices.label(self.matrix)
        return replace(new_run(backend, label), notes=self.reader.notes)


class Encoded(NamedTuple):
    """A run whose matrix is encoded and whose x has been read, for the caller to multiply."""

    manifest: Manifest
    x: Any
    report: Report


Finished = tuple[Any, Report]
"""The product of a run, and its record."""


class Channel(Protocol):
    """Carries one job's orders to the workers, and their replies back.

    A worker has one order in hand at a time, and the others wait here.
    """

    def send(self, orders: list[Order]) -> None:
        """Send orders without waiting. One that cannot be delivered gets a failure as its reply."""

    def receive(self, seconds: float) -> list[Reply]:
        """The replies that have come. If there are none, waits up to so long for one."""

    def call_off(self) -> None:
        """Tell the workers that no more results are wanted."""


class Backend(Protocol):
    """The interface of a place where kofn runs: a store, and workers that can read it."""

    clock: Clock
    entropy: Entropy
    default_workers: int
    prompt_workers: int
    """How many of the first workers can answer without a boot. If none can, all of them."""
    parties: Sequence[int] | None
    """The party that each worker belongs to, or None where the workers can be dealt at will."""
    stores_encodings: bool
    """Whether this process may itself write an encoding to the store."""
    id_prefix: str
    """What the ids of its products and unnamed encodings start with, so that they can be removed together."""

    @property
    def store(self) -> Store: ...

    def describe(self) -> str:
        """Where this is, to follow the words "kofn cluster"."""

    def open_matrix(self, source: Any, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Any:
        """As ``matrices.open_matrix``, for all that this place can read."""

    def encode(
        self, source: Any, mode: JoinMode | None, settings: Settings, reader: Reader, progress: Progress
    ) -> Manifest:
        """Read, encode and seal a matrix, and give its manifest.

        Args:
            source: The matrix: an array, a path, a URI or a series of shards.
            mode: How its shards join, if the user has said.
            settings: How to encode it.
            reader: Reads files, and collects notes on what it guessed.
            progress: Is told of each stage.
        """

    def begin(self, one_off: OneOff, progress: Progress) -> AbstractContextManager[Finished | Encoded]:
        """Take a run as far as this place can: to its end if it has a decoder, and otherwise to its product.

        A matrix that was encoded for this run alone is removed when the ``with`` block ends.
        """

    def outlook(self, history: WorkerHistory, code: Code) -> WorkerHistory:
        """What recent products have shown of the workers, with what this place adds."""

    def connect(
        self, job: Job, x: Array, assignments: Assignments, landing: Landing
    ) -> AbstractContextManager[Channel]:
        """Open a channel for one job. The workers are called off when the ``with`` block ends.

        Args:
            job: The product.
            x: The operand as the workers are to get it, of shape ``job.spec.shape``. A hidden x has one
                of these for each party.
            assignments: Tells which ranges of x each order needs.
            landing: Tells where in y a result may be copied as it arrives.
        """

    def forget(self, encoding: str) -> None:
        """Let the workers drop what they keep of an encoding."""

    def status(self, run: str) -> Report:
        """The latest that is known of a run that has a record in the store."""

    def unrecorded(self, run: str) -> Report:
        """What is known of a run that has no record. Raises ``NotFound`` if there is no such run."""

    def time_for(self, report: Report) -> float:
        """Give the present time on the clock that the report of an unfinished run goes by."""

    def stop(self, outcome: Report) -> None:
        """Stop whatever still works on a run that has been cancelled."""

    def close(self) -> None: ...


def new_id(backend: Backend) -> str:
    """Make the id of a run, or of one of its jobs, that starts now."""
    return backend.id_prefix + keys.new_id(backend.clock.time(), backend.entropy)


def new_run(backend: Backend, matrix: str) -> Report:
    """Make the report of a run that starts now, under a new id."""
    return Report(new_id(backend), matrix, backend.clock.time())
