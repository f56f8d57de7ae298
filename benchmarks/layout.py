"""The default layout against the paper's contiguous one: what it gains, and what it costs to encode."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

import kofn
from benchmarks import large
from benchmarks.common import add_matrices, arguments, real_matrices, table, timed
from benchmarks.figures import Figure, print_figures, ratio
from kofn._types import CSC

_LAYOUTS = ("contiguous", "auto")


def encoded(A: CSC, layout: str, workers: int, stragglers: int) -> tuple[float, int]:
    """The seconds that an encoding takes, and the nonzeros of its heaviest block."""
    with kofn.local() as cluster:
        M, seconds = timed(partial(cluster.encode, A, workers, stragglers, layout=layout))
        return seconds, max(M.block_nnz)


def gains(matrices: Iterator[tuple[str, CSC]]) -> Iterator[Figure]:
    rows, found = [], []
    for name, A in matrices:
        (_, paper), (_, ours) = (encoded(A, layout, 30, 5) for layout in _LAYOUTS)
        found.append(paper / ours)
        rows.append([name, f"{paper:,}", f"{ours:,}", f"{paper / ours:.2f}"])
    table("Nonzeros of the heaviest block at (30, 5)", ["Matrix", "Contiguous", "Auto", "Ratio"], rows)
    detail = f"geometric mean of {len(found)} matrices; {min(found):.2f} to {max(found):.2f}"
    yield Figure("Heaviest block, contiguous ÷ auto", float(np.exp(np.log(found).mean())), "≥ 2.25", detail)


def encodings(quick: bool) -> Iterator[Figure]:
    kofn.Code.design(12, 3)  # So that no encoding's time includes it.
    matrices: dict[str, Callable[[], CSC]] = {
        "cells": lambda: sp.vstack(list(large.cells(200, 200, 10) if quick else large.cells())).tocsc(),
        "mesh": lambda: large.mesh(5 if quick else 100),
        "graph": lambda: large.graph(200 if quick else 1_000_000),
    }
    for name, make in matrices.items():
        A = make()
        rounds = [[encoded(A, layout, 12, 3) for layout in _LAYOUTS] for _ in range(1 if quick else 3)]
        (theirs, paper), (ours, heaviest) = np.median(rounds, axis=0)
        gain = f"; the heaviest block is {paper / heaviest:.2f} times lighter"
        yield ratio(f"Encoding, auto ÷ contiguous, {name}", ours, theirs, "≤ 2", gain)


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    parser.add_argument("--only", choices=("gains", "encodings"))
    options = parser.parse_args()
    groups = {"gains": gains(real_matrices(options)), "encodings": encodings(options.quick)}
    print_figures(figure for name in groups if options.only in (None, name) for figure in groups[name])


if __name__ == "__main__":
    main()
