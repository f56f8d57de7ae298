"""The PCA of single-cell counts: beside scikit-learn in memory, and beside scanpy from file to file."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import scipy.sparse as sp

import kofn
from benchmarks.common import arguments, table, timed
from benchmarks.figures import Figure, print_figures, ratio
from benchmarks.large import cells, write_cells
from kofn.kernels.dense import cores

_RECIPE = "--min-cells 3 --max-mito 5 --normalize 1e4 --log1p --batch-key sample --scale --max-value 10"
_CAP = 2 << 30  # Bytes of data for each process, where the file has 8 GB.
_NEIGHBORS = "import sys, scanpy; scanpy.pp.neighbors(scanpy.read_h5ad(sys.argv[1])[:2000].copy())"


class Cost(NamedTuple):
    """What a command took."""

    seconds: float
    peak: int
    """The most bytes that all its processes had at once. A page that several share counts once."""


def cost(*words: object, cap: int | None = None) -> Cost:
    """Run Python with these arguments, and look at its memory four times a second."""
    start, peak = time.perf_counter(), 0
    limit = cap and partial(resource.setrlimit, resource.RLIMIT_DATA, (cap, cap))
    with (
        tempfile.TemporaryFile("w+") as log,
        psutil.Popen([sys.executable, *map(str, words)], stderr=log, preexec_fn=limit or None) as run,
    ):
        while run.poll() is None:
            with suppress(psutil.Error):
                peak = max(
                    peak, sum(own.memory_full_info().pss for own in (run, *run.children(recursive=True)))
                )
            with suppress(psutil.TimeoutExpired):
                run.wait(0.25)
        log.seek(0)
        if run.returncode:
            raise SystemExit(log.read())
    return Cost(time.perf_counter() - start, peak)


class Sizes(NamedTuple):
    """The cells, their genes and the nonzeros of each; and how many components and genes are wanted."""

    rows: int
    genes: int
    each: int
    k: int
    few: int


def by_kofn(file: Path, sizes: Sizes, cap: int | None = None) -> Cost:
    flags = ["-k", sizes.k, "--min-genes", sizes.each // 2, "--variable-genes", sizes.few]
    places = ["-o", file.with_name("pca.h5ad"), "--store", file.with_name("store")]
    return cost("-m", "kofn", "pca", file, *flags, *_RECIPE.split(), *places, cap=cap)


def commands(folder: Path, sizes: Sizes, only: list[str]) -> Iterator[Figure]:
    """The whole recipe by each tool, from file to file."""
    out, rows = folder / "pca.h5ad", []
    for kind, compression in (("plain", None), ("gzipped", "gzip")):
        file = write_cells(folder / "cells.h5ad", *sizes[:3], compression)
        ours = by_kofn(file, sizes)
        costs = {"kofn": ours}
        if "scanpy" in only:
            subprocess.run([sys.executable, "-c", _NEIGHBORS, out], check=True, timeout=600)
            line = ["-m", "benchmarks.scanpy_recipe", file, out, sizes.k, sizes.few]
            theirs, lazy = cost(*line), cost(*line, "dask")
            costs |= {"scanpy": theirs, "scanpy on Dask's threads": lazy}
            yield ratio(f"The recipe ÷ scanpy's, {kind}", ours.seconds, theirs.seconds, "≤ 0.5")
            yield Figure(f"Its peak memory ÷ scanpy's, {kind}", ours.peak / theirs.peak, "≤ 0.5", "")
            yield ratio(f"The recipe ÷ scanpy's on Dask, {kind}", ours.seconds, lazy.seconds, "≤ 1")
        if "growth" in only and not compression:
            large = write_cells(file, 10 * sizes.rows, *sizes[1:3])
            more = costs["kofn, ten times the cells"] = by_kofn(large, sizes, _CAP)
            yield ratio("Ten times the cells ÷ once", more.seconds, ours.seconds, "≤ 10")
        rows += [[kind, by, f"{own.seconds:.1f}", f"{own.peak / 1e6:,.0f}"] for by, own in costs.items()]
    table("From file to file", ["File", "By", "Seconds", "Peak MB"], rows)


def in_memory(A: Any, k: int, few: int) -> Iterator[Figure]:
    """``kofn.pca`` with its scores, from cold workers. scikit-learn has the same values, in doubles."""
    PCA = import_module("sklearn.decomposition").PCA
    A.data = np.log1p(A.data * np.repeat(1e4 / A.sum(axis=1), np.diff(A.indptr))).astype("f4").astype(float)
    with kofn.local() as cluster:
        M = cluster.encode(A, max(3, cores()), scheme="hedged", product="Ax")

        def ours(columns: Any) -> kofn.PrincipalComponents:
            p = kofn.pca(M, k, columns=columns)
            assert p.scores.shape == (A.shape[0], k)
            return p

        for mask, solver, target in (
            (None, "arpack", 0.25),
            (kofn.top_columns(M, few), "covariance_eigh", 1),
        ):
            p, seconds = timed(partial(ours, mask))
            theirs = PCA(k, svd_solver=solver, random_state=0)
            _, their_seconds = timed(partial(theirs.fit_transform, A if mask is None else A[:, mask]))
            yield ratio(f"`kofn.pca` ÷ `{solver}`", seconds, their_seconds, f"≤ {target}")
            yield Figure("Its passes", p.passes, "≤ 60", "")
            error = abs(p.explained_variance / theirs.explained_variance_ - 1).max()
            yield Figure("Largest relative error of a variance", error, "≤ 1e-5", "")
            cosines = (p.components[:, p.columns] * theirs.components_).sum(axis=1)
            yield Figure("1 − the least cosine of a component", 1 - cosines.min(), "≤ 1e-4", "signs included")


def main() -> None:
    parser, parts = arguments(__doc__), ["memory", "files", "scanpy", "growth"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="which parts to run")
    options = parser.parse_args()
    sizes = Sizes(1500, 400, 40, 5, 50) if options.quick else Sizes(250_000, 20_000, 400, 50, 2000)
    only, figures = ["memory"] if options.quick else options.only, list[Figure]()
    with tempfile.TemporaryDirectory() as folder:
        if options.quick:
            by_kofn(write_cells(Path(folder, "cells.h5ad"), *sizes[:3]), sizes)
        elif only != ["memory"]:
            figures += commands(Path(folder), sizes, only)
    if "memory" in only:
        figures += in_memory(sp.vstack(list(cells(*sizes[:3])), "csr", float), sizes.k, sizes.few)
    print_figures(figures)


if __name__ == "__main__":
    main()
