"""A measured figure beside its target."""

from collections.abc import Iterable
from typing import NamedTuple

from benchmarks.common import table


class Figure(NamedTuple):
    measure: str
    value: float
    target: str
    detail: str

    def row(self) -> list[str]:
        sign, bound = self.target.split()
        met = self.value >= float(bound) if sign == "≥" else self.value <= float(bound)
        return [
            self.measure,
            f"{self.value:.3g}" if self.value < 10 else f"{self.value:.2f}",
            self.target,
            "met" if met else "MISSED",
            self.detail,
        ]


def ratio(measure: str, ours: float, theirs: float, target: str, more: str = "") -> Figure:
    return Figure(measure, ours / theirs, target, f"{milliseconds(ours)} ÷ {milliseconds(theirs)}{more}")


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.0f} ms" if seconds >= 0.01 else f"{1000 * seconds:.2g} ms"


def print_figures(figures: Iterable[Figure]) -> None:
    table("Targets", ["Measure", "Figure", "Target", "", "From"], [figure.row() for figure in figures])
