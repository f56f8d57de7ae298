"""The interface through which a caller watches a cluster work."""

from collections.abc import Iterator
from typing import TypeVar

from kofn.pipeline.model.report import Report

T = TypeVar("T")


class Progress:
    """An observer of a cluster's work, whose methods do nothing.

    Give an instance of a subclass to ``kofn.local`` or ``kofn.aws``.
    """

    def stage(self, name: str, done: int = 0, total: int | None = None) -> None:
        """Hear that a stage has begun, or has advanced.

        Args:
            name: The stage, such as "reading".
            done: How many of its steps are finished.
            total: How many steps it has, if that is known.
        """

    def dispatched(self, report: Report, workers: int, threshold: int) -> None:
        """Hear that the workers are getting their orders.

        Args:
            report: The run's report so far.
            workers: The number of workers, n.
            threshold: How many of their results decode.
        """

    def answered(self, worker: int, state: str) -> None:
        """Hear news of one worker.

        Args:
            worker: Its number, from 0.
            state: "answered", "dead" or "wrong". One that has answered may yet be found wrong.
        """

    def passed(self, passes: int, converged: int, components: int) -> None:
        """Hear how far the search of a PCA has got.

        Args:
            passes: The passes over the matrix so far.
            converged: How many components have converged.
            components: How many are wanted.
        """

    def booting(self, workers: list[int]) -> None:
        """Hear that the run waits for EC2 workers to boot.

        Args:
            workers: The numbers of those that it has woken.
        """


def steps(progress: Progress, stage: str, items: Iterator[T], total: int) -> Iterator[T]:
    """So many ``items``, with ``progress`` told before each is made."""
    for done in range(total):
        progress.stage(stage, done, total)
        yield next(items)
