"""The hedged scheme on this machine, beside scipy's product on one core."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import kofn
from benchmarks.common import add_matrices, arguments, medians, paper_matrix, real_matrices, timed
from benchmarks.figures import Figure, print_figures, ratio
from benchmarks.large import graph, mesh
from kofn._types import CSC


def silent(name: str, M: kofn.CodedMatrix, repeats: int) -> Figure:
    """Not in turns, because a matrix remembers who was late in its last product."""
    x = np.random.default_rng(0).standard_normal(M.shape[0])
    ways = [partial(M.multiply, x, slow=dict.fromkeys(workers, 3600)) for workers in ([2, 3, 8], [])]
    rounds = [[medians([way], repeats)[0] for way in ways] for _ in range(3)]
    without, whole = np.median(rounds, axis=0)
    return ratio(f"Three workers that never answer ÷ none, {name}", without, whole, "≤ 1.5")


def only_silent(name: str, A: CSC, quick: bool) -> Iterator[Figure]:
    with kofn.local() as cluster:
        yield silent(name, cluster.encode(A, scheme="hedged"), 3 if quick else 31)


def large(name: str, A: CSC, quick: bool) -> Iterator[Figure]:
    x, repeats = np.random.default_rng(0).standard_normal(A.shape[0]), 3 if quick else 31
    with kofn.local() as cluster:
        M, encoding = timed(partial(cluster.encode, A, scheme="hedged"))
        products = [partial(M.T.dot, x), partial(A.T.dot, x)]
        ours, theirs = medians(products, repeats)
        runs = [M.multiply(x) for _ in range(repeats)]
        yield Figure(f"Work, {name}", float(np.median([run.work for run in runs])), "≤ 1.1", "median")
        if name == "mesh":
            cpu, scipy_cpu = medians(products, repeats, time.process_time)
            yield ratio("Caller's CPU ÷ scipy, mesh", cpu, scipy_cpu, "≤ 0.5")
            moved = float(np.median([run.moved for run in runs]))
            yield Figure(
                "Moved ÷ x and y, mesh", moved / (8 * sum(A.shape)), "≤ 1.5", f"{moved / 1e6:.1f} MB"
            )
        yield silent(name, M, repeats)
        if name == "mesh":
            yield ratio(
                "Encoding ÷ min-weight's, mesh", encoding, timed(partial(cluster.encode, A))[1], "≤ 1"
            )
    yield ratio(f"Warm product ÷ scipy, {name}", ours, theirs, "≤ 1.25")


def small(name: str, A: CSC) -> Figure:
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    with kofn.local() as cluster:
        transposed = cluster.encode(A, scheme="hedged").T
        # In runs, because scipy is at its best when the matrix has stayed in cache.
        rounds = [[medians([partial(B.dot, x)], 61)[0] for B in (transposed, A.T)] for _ in range(7)]
    ours, theirs = np.median(rounds, axis=0)
    return ratio(f"Warm product ÷ scipy, {name}", ours, theirs, "≤ 5")


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    makers: dict[str, Callable[[], CSC]] = {
        "paper size": partial(paper_matrix, quick=False),
        "mesh": mesh,
        "graph": graph,
    }
    parser.add_argument("--names", nargs="*", choices=makers, default=list(makers), help="large matrices")
    parser.add_argument("--silent", action="store_true", help="only three workers that never answer")
    options = parser.parse_args()
    if options.quick:
        makers = {"mesh": partial(mesh, 12), "graph": partial(graph, 2000)}
    figures = [] if options.silent else [small(*found) for found in real_matrices(options, "bcsstk16.*")]
    for name, make in makers.items():
        if name in options.names:
            figures += (only_silent if options.silent else large)(name, make(), options.quick)
    print_figures(figures)


if __name__ == "__main__":
    main()
