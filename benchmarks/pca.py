"""The PCA of single-cell counts: beside scikit-learn in memory, and beside scanpy from file to file."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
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

_SCANPY = """
import sys, anndata, h5py, scanpy, scipy.sparse
source, target, k, genes, on_dask = *sys.argv[1:3], *map(int, sys.argv[3:])
if on_dask:  # Its default scheduler for arrays uses threads.
    import dask.array

    file = h5py.File(source)
    data = anndata.AnnData(obs=anndata.io.read_elem(file["obs"]), var=anndata.io.read_elem(file["var"]))
    X, meta, blocks = file["X"], scipy.sparse.csr_matrix((0, 0), dtype="f4"), []

    def rows(start, stop):  # anndata's own lazy reader fails with this scipy.
        pointers = X["indptr"][start : stop + 1]
        arrays = (X[name][pointers[0] : pointers[-1]] for name in ("data", "indices"))
        return scipy.sparse.csr_matrix((*arrays, pointers - pointers[0]), (stop - start, data.n_vars))

    for start in range(0, data.n_obs, 20_000):
        stop = min(data.n_obs, start + 20_000)
        shape = (stop - start, data.n_vars)
        blocks.append(dask.array.from_delayed(dask.delayed(rows)(start, stop), shape, meta=meta))
    data.X = dask.array.concatenate(blocks)
else:
    data = anndata.read_h5ad(source)
scanpy.pp.normalize_total(data, target_sum=1e4)
scanpy.pp.log1p(data)
if genes:
    scanpy.pp.highly_variable_genes(data, n_top_genes=genes)
scanpy.pp.pca(data, k)
if on_dask:
    data.obsm["X_pca"] = data.obsm["X_pca"].compute()
del data.X
anndata.settings.allow_write_nullable_strings = True
data.write_h5ad(target)
"""
_NEIGHBORS = "import sys, scanpy; scanpy.pp.neighbors(scanpy.read_h5ad(sys.argv[1])[:2000].copy())"


class Cost(NamedTuple):
    """What a command took."""

    seconds: float
    peak: int
    """The most bytes that all its processes had at once. A page that several share counts once."""


def cost(*words: object) -> Cost:
    """Run Python with these arguments, and look at its memory four times a second."""
    start, peak = time.perf_counter(), 0
    with (
        tempfile.TemporaryFile("w+") as log,
        psutil.Popen([sys.executable, *map(str, words)], stderr=log) as run,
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


def commands(file: Path, k: int, few: int, only: list[str]) -> Iterator[Figure]:
    """The whole job by each tool: normalise, take logs, choose genes or not, find k components, and write."""
    out, rows = file.with_name("pca.h5ad"), []
    for genes in [few] * ("few" in only) + [0] * ("all" in only):
        flags = ["--normalize", 1e4, "--log1p", "--store", file.with_name("store")]
        flags += ["--top-columns", genes] if genes else []
        costs = {"kofn": cost("-m", "kofn", "pca", file, "-k", k, "-o", out, *flags)}
        if "scanpy" in only:
            if genes:  # scanpy's next step must take kofn's file.
                subprocess.run([sys.executable, "-c", _NEIGHBORS, out], check=True, timeout=600)
            costs["scanpy"] = cost("-c", _SCANPY, file, out, k, genes, 0)
            if genes:  # On Dask it forms the covariance matrix, which for all genes would take hours.
                costs["scanpy on Dask's threads"] = cost("-c", _SCANPY, file, out, k, genes, 1)
            ours, theirs, name = costs["kofn"], costs["scanpy"], f"{genes or 'all'} genes"
            yield ratio(
                f"Command ÷ scanpy, {name}", ours.seconds, theirs.seconds, "≤ 1" if genes else "≤ 0.6"
            )
            yield Figure(f"Its peak memory ÷ scanpy's, {name}", ours.peak / theirs.peak, "≤ 1", "")
        rows += [
            [genes or "all", by, f"{own.seconds:.1f}", f"{own.peak / 1e6:,.0f}"] for by, own in costs.items()
        ]
    table("From file to file", ["Genes", "By", "Seconds", "Peak MB"], rows)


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

        for mask, solver, target in ((None, "arpack", 0.4), (kofn.top_columns(M, few), "covariance_eigh", 1)):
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
    parser, parts = arguments(__doc__), ["memory", "few", "all", "scanpy"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="which parts to run")
    parser.add_argument("--times", type=int, default=1, help="so many times the cells")
    options = parser.parse_args()
    rows, genes, each, k, few = (1500, 400, 40, 5, 50) if options.quick else (250_000, 20_000, 400, 50, 2000)
    only, figures = options.only, list[Figure]()
    if options.quick or not find_spec("scanpy"):
        print("scanpy is left out.")
        only = [part for part in only if part not in ("scanpy", *["all"] * options.quick)]
    if "few" in only or "all" in only:
        with tempfile.TemporaryDirectory() as folder:
            file = write_cells(Path(folder, "cells.h5ad"), options.times * rows, genes, each)
            figures += commands(file, k, few, only)
    if "memory" in only:
        figures += in_memory(sp.vstack(list(cells(options.times * rows, genes, each)), "csr", float), k, few)
    print_figures(figures)


if __name__ == "__main__":
    main()
