"""What a cluster needs from the place where it runs."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from kofn._types import Array
from kofn.backends import sources
from kofn.backends.progress import Progress
from kofn.backends.vectors import Vectors
from kofn.formats.joining import Way
from kofn.formats.reading import Reader
from kofn.pipeline.code import Code
from kofn.pipeline.holdings import Holdings
from kofn.pipeline.job import Job
from kofn.pipeline.manifest import Manifest
from kofn.pipeline.messages import Order, Reply
from kofn.pipeline.report import Report
from kofn.pipeline.settings import Drill, Settings
from kofn.pipeline.standing import Standing
from kofn.storage import keys
from kofn.storage.store import Store

DecodeHere = Callable[[Manifest, Any, Report], tuple[Any, Report]]
"""Multiplies an encoded matrix by x in this process, and completes the run's report."""

Landing = Callable[[Order], Sequence[Array]]
"""Gives the parts of y to which an order's result may be copied as it arrives, if there are any."""


class OneOff(NamedTuple):
    """All of a run, from the inputs to the product. ``matrix`` is a manifest if it is already encoded."""

    matrix: Any
    way: Way | None
    vector: Vectors
    settings: Settings
    product: str
    drill: Drill
    timeout: float
    reader: Reader

    def begin(self) -> Report:
        """The record of a run decoded in this process. Its notes grow as the reader makes guesses."""
        label = self.matrix.label if isinstance(self.matrix, Manifest) else sources.label(self.matrix)
        return Report(keys.new_id(), label, time.time(), notes=self.reader.notes)


class Line(Protocol):
    """One job's way to the workers. A worker has one order in hand at a time, and the others wait here."""

    def send(self, orders: list[Order]) -> None:
        """This never waits for a worker. An order that cannot be delivered gets a failure as its reply."""

    def receive(self, seconds: float) -> list[Reply]:
        """The replies that have come. If there are none, waits up to so long for one."""

    def call_off(self) -> None:
        """Tell the workers that no more results are wanted."""


class Backend(Protocol):
    """A store, and workers that can read it."""

    @property
    def store(self) -> Store: ...

    @property
    def default_workers(self) -> int: ...

    @property
    def prompt_workers(self) -> int:
        """How many of the first workers can answer without a boot. If none can, all of them."""

    def describe(self) -> str:
        """Where this is, to follow the words "kofn cluster"."""

    def open_matrix(self, source: Any, way: Way | None, reader: Reader, most_nnz: int) -> Any:
        """As ``sources.open_matrix``, for all that this place can read."""

    def encode(
        self, source: Any, way: Way | None, settings: Settings, reader: Reader, progress: Progress
    ) -> Manifest: ...

    def multiply(self, one_off: OneOff, progress: Progress, here: DecodeHere) -> tuple[Any, Report]:
        """Carry out a whole run, by way of ``here`` unless the backend has a decoder of its own."""

    def outlook(self, standing: Standing, code: Code) -> Standing:
        """What recent products have shown of the workers, with what this place adds."""

    def connect(
        self, job: Job, x: Array, holdings: Holdings, landing: Landing
    ) -> AbstractContextManager[Line]:
        """Put ``x`` within the workers' reach. They are called off when the ``with`` block ends."""

    def forget(self, encoding: str) -> None:
        """Let the workers drop what they keep of an encoding."""

    def status(self, run: str) -> Report:
        """The latest that is known of a run."""

    def stop(self, outcome: Report) -> None:
        """Stop whatever still works on a run that has been cancelled."""

    def close(self) -> None: ...
