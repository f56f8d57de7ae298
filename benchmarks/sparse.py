"""AᵀA as a sparse product, beside scipy's."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp

import kofn
from benchmarks.common import (
    add_matrices,
    arguments,
    medians,
    peak_memory,
    real_matrices,
    seconds,
    table,
    timed,
)
from benchmarks.figures import Figure, milliseconds, print_figures, ratio
from kofn._types import CSC

STRAGGLERS = dict.fromkeys((0, 4, 8), 3600.0)


def tall(quick: bool) -> CSC:
    """200,000 × 20,000 with 20 random nonzeros a row, or a fiftieth of each side."""
    rows, columns = (4000, 400) if quick else (200_000, 20_000)
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(rows), 20), rng.integers(columns, size=20 * rows)
    coords = places[0].astype(np.int32), places[1].astype(np.int32)
    return sp.csc_array((rng.standard_normal(20 * rows), coords), shape=(rows, columns))


def multiplications(M: kofn.CodedMatrix, A: CSC) -> tuple[float, float]:
    """Count the multiplications of all workers and of the busiest, ÷ scipy's, if nobody is late."""
    per_row = np.bincount(A.indices, minlength=A.shape[0]).astype(float)
    shares = M.summary()["share_nnz"] or [None] * M.code.workers  # A hedged worker's share comes first.
    each = [per_row[M.block(i).indices[:own]].sum() for i, own in enumerate(shares)]
    return sum(each) / (per_row @ per_row), max(each) / (per_row @ per_row)


def error(y: Any, A: CSC, expected: Any) -> float:
    """The largest, as a share of ‖a_i‖₁ ‖a_j‖∞. An entry where no term falls counts as infinite."""
    terms = A.astype(bool).T @ A.astype(bool)
    if (y.astype(bool) > terms).nnz:
        return np.inf
    gap = abs(y - expected).tocoo()
    scale = abs(A).sum(axis=0)[gap.row] * abs(A).max(axis=0).toarray()[gap.col]
    return float((gap.data / scale).max(initial=0))


def contenders(cluster: kofn.Cluster, A: CSC, scheme: str) -> list[Callable[[], kofn.Run]]:
    """Without stragglers, and with three that never answer. A matrix remembers them, so each has its own."""
    return [
        partial(cluster.encode(A, scheme=scheme).multiply, A, sparse=True, slow=slow)
        for slow in ({}, STRAGGLERS)
    ]


def real_row(cluster: kofn.Cluster, name: str, A: CSC, repeats: int) -> list[object]:
    hedged, coded = (contenders(cluster, A, scheme) for scheme in ("hedged", "min-weight"))
    try:
        hedged[0]()
    except kofn.TooLarge as refusal:  # scipy would run out of memory.
        return [name, f"refused: {str(refusal).partition(' nonzeros')[0]}", *[""] * 7]
    expected = A.T @ A
    times = medians([lambda: A.T @ A, *hedged, *coded], repeats)
    errors = [error(straggling().y, A, expected) for _, straggling in (hedged, coded)]
    return [name, f"{expected.nnz:,}", *map(milliseconds, times), *(f"{each:.0e}" for each in errors)]


def _growth(store: str, file: Path) -> float:
    A = sp.load_npz(file)
    with kofn.local(store) as cluster:
        M, before = cluster.open("tall"), psutil.Process().memory_info().rss
        y = M.multiply(A, sparse=True).y
    return float((peak_memory() - before) / (y.data.nbytes + y.indices.nbytes + y.indptr.nbytes))


def hedged_figures(cluster: kofn.Cluster, store: str, A: CSC, repeats: int) -> Iterator[Figure]:
    plain, alone, straggling = medians([lambda: A.T @ A, *contenders(cluster, A, "hedged")], repeats)
    yield ratio("Hedged ÷ scipy", alone, plain, "≤ 2")
    yield ratio("Three workers that never answer ÷ none", straggling, alone, "≤ 1.5")
    cluster.encode(A, scheme="hedged", name="tall")
    sp.save_npz(file := Path(store, "A.npz"), A, compressed=False)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        growth = pool.apply(_growth, (store, file))
    yield Figure("Growth of the caller's memory ÷ the product", growth, "≤ 3", "peak, in a new process")


def scheme_row(cluster: kofn.Cluster, A: CSC, scheme: str) -> list[object]:
    expected, plain = timed(lambda: A.T @ A)
    with cluster.encode(A, scheme=scheme) as M:
        alone = seconds(partial(M.multiply, A, sparse=True))
        run, straggling = timed(partial(M.multiply, A, sparse=True, slow=STRAGGLERS))
        work = [f"{each:.2f}" for each in multiplications(M, A)]
    times = (f"{each / plain:.1f}" for each in (alone, straggling))
    return [scheme, M.code.weight, *work, milliseconds(alone), *times, f"{error(run.y, A, expected):.0e}"]


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    parser.add_argument("--schemes", nargs="*", default=["hedged", "min-weight", "cyclic", "polynomial"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", kofn.KofnWarning)  # The errors are measured.
    repeats, A = 1 if options.quick else 5, tall(options.quick)
    with tempfile.TemporaryDirectory() as store, kofn.local(store) as cluster:
        print_figures(list(hedged_figures(cluster, store, A, repeats)))
        header = ["Scheme", "Weight", "Multiplications ÷ scipy's", "The busiest worker's", "Time", "÷ scipy"]
        rows = [scheme_row(cluster, A, scheme) for scheme in options.schemes]
        table("The tall matrix", [*header, "With stragglers", "Error"], rows)
        header = ["Matrix", "Nonzeros of AᵀA", "scipy", "Hedged", "With stragglers", "Min-weight"]
        rows = [real_row(cluster, name, real, repeats) for name, real in real_matrices(options)]
        table("Real matrices", [*header, "With stragglers", "Hedged's error", "Min-weight's"], rows)


if __name__ == "__main__":
    main()
