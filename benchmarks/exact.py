"""Exact and private products on this machine, with warm workers and the check on."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import kofn
from benchmarks.common import add_matrices, arguments, medians, paper_matrix, real_matrices
from benchmarks.figures import Figure, print_figures, ratio
from benchmarks.kernel import matrices
from kofn._types import CSC, CSR

TARGETS = {"cells": 1.5, "mesh": 3, "graph": 5}

# It uses only what every release offers, so that another Python's kofn can run it.
_PRIVATE = """
import json, statistics, sys, time
import kofn, numpy as np, scipy.sparse as sp

def timed(action, repeats):
    times = []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)

if __name__ == "__main__":
    A = sp.load_npz(sys.argv[1])
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    with kofn.local() as cluster:
        M, encoding = timed(lambda: cluster.encode(A, privacy=1), 1 if A.shape[0] > 10_000 else 5)
        M.warm()
        print(json.dumps([encoding, timed(lambda: M.T @ x, 7)[1], M.stored_bytes]))
"""


def exact(name: str, A: CSR, coded: bool) -> Iterator[Figure]:
    x = np.random.default_rng(0).standard_normal(A.shape[1])
    with kofn.local() as cluster:
        M = cluster.encode(A, scheme="hedged", product="Ax", exact=True)
        ours, theirs = medians([partial(M.dot, x), partial(A.dot, x)], 21)
    yield ratio(f"Hedged and exact ÷ scipy, {name}", ours, theirs, f"≤ {TARGETS[name]}")
    if coded:
        with kofn.local() as cluster:
            both = [cluster.encode(A, product="Ax", exact=is_exact) for is_exact in (True, False)]
            ours, theirs = medians([partial(M.dot, x) for M in both], 11)
        yield ratio(f"Min-weight, exact ÷ in doubles, {name}", ours, theirs, "≤ 3")


def private(name: str, A: CSC, other: str) -> Iterator[Figure]:
    """Compare ``privacy=1`` with that of the kofn which the Python ``other`` has."""
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(path := Path(folder, "A.npz"), A, compressed=False)
        run = partial(subprocess.check_output, cwd=folder, timeout=3600)
        ours, theirs = (json.loads(run([python, "-c", _PRIVATE, path])) for python in (sys.executable, other))
    yield ratio(f"`privacy=1` ÷ the other kofn's, encoding {name}", ours[0], theirs[0], "≤ 0.5")
    yield ratio(f"`privacy=1` ÷ the other kofn's, a product on {name}", ours[1], theirs[1], "≤ 0.5")
    detail = f"{ours[2] / 1e6:,.1f} MB ÷ {theirs[2] / 1e6:,.1f} MB"
    yield Figure(f"`privacy=1` ÷ the other kofn's, bytes of {name}", ours[2] / theirs[2], "≤ 1", detail)


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    parser.add_argument("--names", nargs="*", choices=TARGETS, default=list(TARGETS), help="large matrices")
    parser.add_argument("--hedged", action="store_true", help="leave out min-weight")
    parser.add_argument("--against", metavar="PYTHON", help="one with another kofn, whose privacy to compare")
    options, figures = parser.parse_args(), list[Figure]()
    for name, A in matrices(options.quick, options.names):
        figures += exact(name, A, not options.hedged)
    if options.against:
        paper = "the paper's matrix", paper_matrix(options.quick)
        for name, B in (*real_matrices(options, "bcsstk16.*"), paper):
            figures += private(name, B, options.against)
    print_figures(figures)


if __name__ == "__main__":
    main()
