"""What a product of the min-weight scheme costs the caller, beside scipy's whole product."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

import kofn
from benchmarks.common import add_matrices, arguments, medians, real_matrices
from benchmarks.figures import Figure, print_figures, ratio
from benchmarks.large import graph, mesh
from kofn._types import CSC

_GROWTH = """
import sys, numpy as np, kofn
from benchmarks.common import peak_memory
with kofn.local(sys.argv[1]) as cluster:
    before = peak_memory()
    M = cluster.open("A")
    x = np.random.default_rng(0).standard_normal(M.shape[0])
    for _ in range(5):
        M.T @ x
    print(peak_memory() - before)
"""


def large(name: str, A: CSC, n: int, s: int) -> Iterator[Figure]:
    x, where = np.random.default_rng(0).standard_normal(A.shape[0]), f"{name} at ({n}, {s})"
    with tempfile.TemporaryDirectory() as store, kofn.local(store) as cluster:
        M = cluster.encode(A, n, s, name="A")
        products = [partial(M.T.dot, x), partial(A.T.dot, x)]
        ours, theirs = medians(products, 21, time.process_time)
        yield ratio(f"Caller's CPU ÷ scipy, {where}", ours, theirs, "≤ 1.2")

        # The liar is worker 0, which is asked first, so that its result always comes in time.
        tenth, honest = [], []
        for _ in range(7):
            honest.append(medians([partial(M.multiply, x)], 3)[0])
            for _ in range(8):
                M.multiply(x, corrupt=[0])
            tenth.append(medians([partial(M.multiply, x, corrupt=[0])], 1)[0])
        yield ratio(
            f"Tenth product with a liar ÷ honest, {where}", np.median(tenth), np.median(honest), "≤ 1.25"
        )

        if (name, n) == ("mesh", 30):
            grown = int(subprocess.check_output([sys.executable, "-c", _GROWTH, store], timeout=600))
            yield Figure(
                f"Caller's bytes for each of t + r, {where}",
                grown / sum(A.shape),
                "≤ 80",
                f"{grown / 1e6:.0f} MB",
            )


def small(name: str, A: CSC) -> Iterator[Figure]:
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    with kofn.local() as cluster:
        transposed = cluster.encode(A).T
        # Not in turns, because scipy is at its best when the matrix has stayed in cache.
        (ours,), (theirs,) = medians([partial(transposed.dot, x)], 301), medians([partial(A.T.dot, x)], 301)
    yield ratio(f"Warm product ÷ scipy, {name} at (12, 3)", ours, theirs, "≤ 20")


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    options = parser.parse_args()
    figures = [figure for name, A in real_matrices(options, "bcsstk16.*") for figure in small(name, A)]
    matrices = {"mesh": mesh(12)} if options.quick else {"mesh": mesh(), "graph": graph()}
    for name, A in matrices.items():
        for n, s in [(30, 5)] if options.quick else [(12, 3), (30, 5)]:
            figures += large(name, A, n, s)
    print_figures(figures)


if __name__ == "__main__":
    main()
