"""Progress is shown on standard error: as a live view on a terminal, and as plain lines elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.text import Text

from kofn import Progress, Report
from kofn.cli.show import passes as passes_in_words
from kofn.cli.show import spans

_SEARCH = "finding components"
_QUIET_SECONDS = 10

_LOOKS = {
    "waiting": ("·", "dim"),
    "booting": ("↑", "yellow"),
    "answered": ("✓", "green"),
    "dead": ("✗", "red"),
    "wrong": ("!", "magenta"),
}


def _waiting(report: Report, workers: int, threshold: int) -> str:
    return f"run {report.id}: waiting for {threshold} of {workers} workers"


def _booting(workers: list[int]) -> str:
    who = f"EC2 worker{'s' if len(workers) > 1 else ''} {spans(workers)}"
    return f"waiting for {who} to boot, which takes a minute or more"


class _Lines(Progress):
    """A line for each stage. A long stage adds a line now and then, if it has got further."""

    def __init__(self) -> None:
        self._shown: dict[str, int] = {}  # How far each stage had got.
        self._quiet_until, self._passes = 0.0, 0

    def stage(self, name: str, done: int = 0, total: int | None = None) -> None:
        if name not in self._shown:
            line = name
        elif name == _SEARCH:  # ``passed`` tells more.
            return
        elif total and done > self._shown[name] and time.monotonic() >= self._quiet_until:
            line = f"  {done} of {total} done"
        else:
            return
        self._shown[name], self._quiet_until = done, time.monotonic() + _QUIET_SECONDS
        print(line, file=sys.stderr)

    def passed(self, passes: int, converged: int, components: int) -> None:
        if passes > self._passes and (not self._passes or time.monotonic() >= self._quiet_until):
            self._passes, self._quiet_until = passes, time.monotonic() + _QUIET_SECONDS
            print(f"  passes: {passes_in_words(passes, converged, components)}", file=sys.stderr)

    def dispatched(self, report: Report, workers: int, threshold: int) -> None:
        print(_waiting(report, workers, threshold), file=sys.stderr)

    def answered(self, worker: int, state: str) -> None:
        print(f"worker {worker} {'answered' if state == 'answered' else f'is {state}'}", file=sys.stderr)

    def booting(self, workers: list[int]) -> None:
        print(_booting(workers), file=sys.stderr)


class _View(Progress):
    """A live view of the current stage with its bar, or the workers as they answer."""

    def __init__(self) -> None:
        self._spinner = Spinner("dots")
        self._started = time.monotonic()
        self._heading = ""
        self._bar: ProgressBar | None = None
        self._workers: list[str] = []

    def stage(self, name: str, done: int = 0, total: int | None = None) -> None:
        self._heading = name
        self._bar = ProgressBar(total, done, width=40) if total and total > 1 else None

    def passed(self, passes: int, converged: int, components: int) -> None:
        if self._heading.startswith(_SEARCH):
            self.stage(
                f"{_SEARCH}; passes: {passes_in_words(passes, converged, components)}",
                converged,
                components,
            )

    def dispatched(self, report: Report, workers: int, threshold: int) -> None:
        self.stage(_waiting(report, workers, threshold))
        self._workers = ["waiting"] * workers

    def answered(self, worker: int, state: str) -> None:
        self._workers[worker] = state

    def booting(self, workers: list[int]) -> None:
        for worker in workers:
            self._workers[worker] = "booting"

    def __rich__(self) -> RenderableType:
        if not self._heading:
            return Group()
        self._spinner.update(text=Text(f"{self._heading}  {time.monotonic() - self._started:.1f} s"))
        cells = [Text(f"{i:>3}{_LOOKS[state][0]}", _LOOKS[state][1]) for i, state in enumerate(self._workers)]
        lines: list[RenderableType] = [self._spinner, self._bar or Text(" ").join(cells)]
        if booting := [i for i, state in enumerate(self._workers) if state == "booting"]:
            lines.append(Text(_booting(booting), "yellow"))
        return Group(*lines)


class StagesOnly(Progress):
    """A view of the stages without the workers, for a job that takes many products."""

    def __init__(self, view: Progress) -> None:
        self._view = view

    def stage(self, name: str, done: int = 0, total: int | None = None) -> None:
        self._view.stage(name, done, total)

    def passed(self, passes: int, converged: int, components: int) -> None:
        self._view.passed(passes, converged, components)

    def booting(self, workers: list[int]) -> None:
        self._view.stage(_booting(workers))


@contextmanager
def shown(*, live: bool) -> Iterator[Progress]:
    console = Console(stderr=True)
    if not (live and sys.stderr.isatty() and console.is_interactive):
        yield _Lines()
        return
    view = _View()
    with Live(view, console=console, transient=True, redirect_stdout=False, refresh_per_second=12):
        yield view
