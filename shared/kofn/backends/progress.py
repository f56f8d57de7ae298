"""Watching a cluster work."""

from collections.abc import Iterator
from typing import TypeVar

from kofn.pipeline.model.report import Report

T = TypeVar("T")


class Progress:
    """Is told how the work goes, and does nothing. Give a subclass to ``kofn.local`` or ``kofn.aws``."""

    def stage(self, name: str, done: int = 0, total: int | None = None) -> None:
        """A stage such as "reading" has begun, or has finished ``done`` of its ``total`` steps."""

    def dispatched(self, report: Report, workers: int, threshold: int) -> None:
        """The workers are getting their orders."""

    def answered(self, worker: int, state: str) -> None:
        """A worker has "answered", or is "dead" or "wrong". One that has answered may yet be found wrong."""

    def booting(self, workers: list[int]) -> None:
        """The run has had to wake these EC2 workers, and waits for them to boot."""


def steps(progress: Progress, stage: str, items: Iterator[T], total: int) -> Iterator[T]:
    """So many ``items``, with ``progress`` told before each is made."""
    for done in range(total):
        progress.stage(stage, done, total)
        yield next(items)
