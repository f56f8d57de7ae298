"""Hidden products on this machine, with warm workers and the check on: their time, size and robustness."""

import signal
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp
from scipy.sparse.linalg import cg

import kofn
from benchmarks.common import add_matrices, arguments, medians, real_matrices, table, timed
from benchmarks.figures import Figure, milliseconds, print_figures, ratio
from benchmarks.kernel import matrices
from benchmarks.large import mesh
from kofn._types import CSC, CSR
from tests.backends.faults import processes_of

TARGETS = {"x": {"cells": 2, "mesh": 6, "graph": 14}, "values": {"cells": 4, "mesh": 10, "graph": 18}}


def speed(name: str, A: CSR) -> Iterator[Figure]:
    x = np.random.default_rng(0).standard_normal(A.shape[1])
    for hide, targets in TARGETS.items():
        with kofn.local() as cluster:
            M, encoding = timed(partial(cluster.encode, A, hide=hide, product="Ax"))
            ours, theirs = medians([partial(M.dot, x), partial(A.dot, x)], 15)
            more = f"; {M.stored_bytes / A.nnz:.1f} bytes a nonzero, encoded in {encoding:.1f} s"
        yield ratio(f'`hide="{hide}"` ÷ scipy, {name}', ours, theirs, f"≤ {targets[name]}", more)


def growth(quick: bool) -> Iterator[Figure]:
    """Compare two meshes, of which one has ten times the rows."""
    meshes = [mesh(side) for side in ((6, 13) if quick else (46, 100))]
    for hide in TARGETS:
        stored, moved = [], []
        for A in meshes:
            with kofn.local() as cluster:
                M = cluster.encode(A, hide=hide, product="ATx")
                runs = [M.multiply(np.ones(A.shape[0])) for _ in range(1 if quick else 5)]
                stored.append(M.stored_bytes / A.nnz)
                moved.append(min(run.moved or 0 for run in runs) / sum(A.shape))
        for what, (small, large) in (("stored bytes a nonzero", stored), ("bytes moved an entry", moved)):
            title = f'`hide="{hide}"`, {what}, at ten times the size ÷ at one'
            yield Figure(title, large / small, "≤ 1.1", f"{large:.1f} ÷ {small:.1f}")


def dense(name: str, A: CSC) -> Iterator[list[str]]:
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    ways: dict[str, dict[str, Any]] = {"privacy=1": {"privacy": 1}, 'hide="all"': {"hide": "all"}}
    for way, settings in ways.items():
        with kofn.local() as cluster:
            M, encoding = timed(partial(cluster.encode, A, product="ATx", **settings))
            (product,) = medians([partial(M.T.dot, x)], 9)
            size = kofn.format_bytes(M.stored_bytes)
        yield [name, f"`{way}`", milliseconds(encoding), milliseconds(product), size]


def solve_under_kills(side: int) -> Figure:
    """Run cg on a positive definite mesh, and kill a worker's process after every iteration."""
    A, rng, kills = mesh(side), np.random.default_rng(0), []
    A = A + A.T + 30 * sp.eye_array(A.shape[0])
    b = np.ones(A.shape[0])
    with tempfile.TemporaryDirectory() as store, kofn.local(store) as cluster:

        def kill(_: object) -> None:
            with suppress(psutil.NoSuchProcess):
                workers = processes_of(cluster)
                workers[rng.integers(len(workers))].send_signal(signal.SIGKILL)
                kills.append(1)

        solution, _ = cg(cluster.encode(A, hide="values", product="Ax"), b, rtol=1e-9, callback=kill)
    residual = float(np.linalg.norm(A @ solution - b) / np.linalg.norm(b))
    return Figure(
        'cg\'s residual on the mesh with `hide="values"`', residual, "≤ 1e-9", f"{len(kills)} kills"
    )


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    parser.add_argument("--names", nargs="*", choices=TARGETS["x"], default=list(TARGETS["x"]))
    parser.add_argument("--only", choices=("speed", "growth", "dense", "cg"))
    options, figures = parser.parse_args(), list[Figure]()
    if options.only in (None, "dense"):
        rows = [row for found in real_matrices(options, "bcsstk16.*") for row in dense(*found)]
        table("Hiding the pattern", ["Matrix", "", "Encoding", "A product", "Stored"], rows)
    if options.only in (None, "speed"):
        figures += (figure for found in matrices(options.quick, options.names) for figure in speed(*found))
    if options.only in (None, "growth"):
        figures += growth(options.quick)
    if options.only == "cg" or not (options.only or options.quick):
        figures.append(solve_under_kills(8 if options.quick else 100))
    print_figures(figures)


if __name__ == "__main__":
    main()
