"""What the benchmarks share."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np
import scipy.sparse as sp

import kofn
from kofn._types import CSC
from kofn.backends.inputs.demo import plate
from tests.support import DATA

T = TypeVar("T")


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that it works")
    return parser


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Give the lines of a Markdown table."""
    first, *others = (f"| {' | '.join(map(str, row))} |\n" for row in (header, *rows))
    return "".join([first, f"|{'---|' * len(header)}\n", *others])


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table under a heading."""
    print(f"\n### {title}\n\n{markdown(header, rows)}", end="", flush=True)


@contextmanager
def emulated(*, realistic: bool = False, **context: object) -> Iterator[Any]:
    """The stack with this ``context`` on moto, and this process's AWS settings pointing at it alone."""
    from tests.emulator import Emulator
    from tests.emulator.realism import NEW_ACCOUNT

    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    no_files = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
    with (
        mock.patch.dict(os.environ, others | no_files, clear=True),
        Emulator(context=context, realism=NEW_ACCOUNT if realistic else None) as emulator,
    ):
        os.environ.update(emulator.env)
        yield emulator


def timed(action: Callable[[], T], clock: Callable[[], float] = time.perf_counter) -> tuple[T, float]:
    start = clock()
    return action(), clock() - start


def seconds(action: Callable[[], object]) -> float:
    return timed(action)[1]


def medians(
    actions: Sequence[Callable[[], object]], repeats: int, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The median time of each action. They take turns, so that a noisy machine slows them alike.

    A quick run times each action once.
    """
    repeats = 1 if "--quick" in sys.argv else repeats
    for action in actions:
        action()
    rounds = [[timed(action, clock)[1] for action in actions] for _ in range(repeats)]
    return [float(median) for median in np.median(rounds, axis=0)]


def block_bytes(M: kofn.CodedMatrix) -> int:
    """What the workers load of a matrix. ``stored_bytes`` also counts the decoder's records."""
    return sum(sum(stripe.block_bytes) for stripe in M._manifest.stripes)


def peak_memory() -> int:
    """The most bytes that this process has had resident, mapped files and shared memory included."""
    (line,) = (line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    return 1024 * int(line.split()[1])


def paper_matrix(quick: bool, density: float = 0.01, seed: int = 0) -> CSC:
    """40,000 × 31,500 with uniformly random nonzeros, or a twentieth of each side."""
    t, r = (2000, 1575) if quick else (40_000, 31_500)
    rng = np.random.default_rng(seed)
    places = np.cumsum(rng.geometric(density, int(1.02 * density * t * r) + 100)) - 1
    places = places[places < t * r]
    pointers = np.searchsorted(places, t * np.arange(r + 1)).astype(np.int32)
    return sp.csc_array(
        (rng.standard_normal(len(places)), (places % t).astype(np.int32), pointers), shape=(t, r)
    )


def add_matrices(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--matrices", type=Path, default=DATA / "matrices", help="a directory of real matrices"
    )


@contextmanager
def plot(path: Path, panels: int = 1) -> Iterator[Any]:
    """Axes side by side, saved to ``path`` at the end of the ``with`` block."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 + 3.5 * panels, 4.2), layout="constrained")
    yield figure.subplots(1, panels, squeeze=False)[0]
    figure.savefig(path, dpi=110, metadata={"Software": None})


def real_matrices(options: argparse.Namespace, pattern: str = "*") -> Iterator[tuple[str, CSC]]:
    """Read the matrices in ``--matrices``. A quick run, or one without them, gets the demo's plate."""
    paths = [] if options.quick else sorted(options.matrices.glob(pattern))
    for path in paths:
        yield path.name.partition(".")[0], sp.csc_array(kofn.read_matrix(path))
    if not paths:
        yield "the demo's plate", plate(30)[0]
