"""A finished product, with the report of how it was computed."""

from dataclasses import dataclass
from typing import Any

from kofn.pipeline.model.report import Report


@dataclass(frozen=True, eq=False)
class Run:
    """A product that has passed its check, with the report of how it was computed.

    Attributes:
        y: The product. For a t × r matrix it has r rows for Aᵀx and t for Ax, and a column for each vector of
            a batch. It is a sparse array if the product was asked for with ``sparse=True``.
        report: The details: each worker's outcome and its cause, the timings and the notes.
        labels: The names of y's rows, if ``Cluster.multiply`` was asked for them and the matrix has any.

    >>> run = cluster.multiply(np.diag([1, 2]), [3, 4], workers=2, scheme="uncoded")
    >>> run.y, run.used, run.work
    (array([3., 8.]), [0, 1], 1.0)
    """

    y: Any
    report: Report
    labels: list[str] | None = None

    @property
    def id(self) -> str:
        """The run's id, which ``Cluster.status`` takes."""
        return self.report.id

    @property
    def used(self) -> list[int]:
        """The workers whose results were decoded."""
        return self.report.having("used")

    @property
    def late(self) -> list[int]:
        """The workers that had not answered when the product was decoded."""
        return self.report.having("late")

    @property
    def dead(self) -> list[int]:
        """The workers that crashed, could not be reached or could not do the work."""
        return self.report.having("dead")

    @property
    def wrong(self) -> list[int]:
        """The workers whose results failed the check."""
        return self.report.having("wrong")

    @property
    def covered(self) -> dict[int, list[int]]:
        """In the hedged scheme, a map from each worker that was covered for to those who did its work."""
        return self.report.covered()

    @property
    def condition(self) -> float:
        """The condition number of the system that was solved."""
        assert self.report.condition is not None
        return self.report.condition

    @property
    def error_estimate(self) -> float:
        """An estimate of the largest ``|error_j| / (‖a_j‖₁ ‖x‖∞)``."""
        assert self.report.error_estimate is not None
        return self.report.error_estimate

    @property
    def work(self) -> float:
        """The nonzeros in all the orders sent, divided by the matrix's nonzeros. A plain product has 1."""
        assert self.report.work is not None
        return self.report.work

    @property
    def moved(self) -> int:
        """The bytes of x and of results that travelled."""
        assert self.report.moved is not None
        return self.report.moved

    def __repr__(self) -> str:
        others = {"late": self.late, "dead": self.dead, "wrong": self.wrong}
        listed = "".join(f", {state}={workers}" for state, workers in others.items() if workers)
        return (
            f"<Run {self.id}: {self.report.product} of shape {self.y.shape}, used={self.used}{listed}, "
            f"error≈{self.error_estimate:.0e}>"
        )
