"""Single-cell counts in an h5ad file: the memory that encoding takes, and the products of their PCA."""

import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import svdvals
from scipy.sparse.linalg import aslinearoperator, svds

import kofn
from benchmarks.common import arguments, table, timed
from benchmarks.figures import Figure, milliseconds, print_figures, ratio
from benchmarks.large import cells, write_cells
from examples.pca import principal_components
from kofn._types import CSR, Array
from kofn.coding.sparse import major_range
from kofn.kernels.dense import cores

Product = Callable[[Array], Array]

# It reads its own peak: what the system reports of a child includes the peak of its parent.
_COMMAND = """
import re, sys
from kofn.cli.main import main
status = main(sys.argv[1:])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def encoding_peak(file: Path, store: Path, scheme: str) -> tuple[float, float]:
    """The megabytes and the seconds that ``kofn encode`` takes to store the file under the scheme's name."""
    flags = ["--store", str(store), "--name", scheme, "--scheme", scheme, "--product", "both"]
    line = [sys.executable, "-c", _COMMAND, "encode", str(file), *flags]
    done, seconds = timed(partial(subprocess.run, line, capture_output=True, text=True, timeout=3600))
    if done.returncode != 0:
        raise SystemExit(done.stderr)
    return 1024 * int(done.stdout.split()[-1]) / 1e6, seconds


def memory(whole: Path, tenth: Path, store: Path, scheme: str) -> Iterator[Figure]:
    small, _ = encoding_peak(tenth, store, scheme)
    peak, seconds = encoding_peak(whole, store, scheme)
    yield Figure(f"Peak MB of `kofn encode`, {scheme}", peak, "≤ 900", f"in {seconds:.1f} s")
    detail = f"{peak:.0f} MB ÷ {small:.0f} MB"
    yield Figure(f"That ÷ its peak for a tenth of the rows, {scheme}", peak / small, "≤ 2", detail)


def on_dask(A: CSR) -> tuple[Product, Product]:
    """AV and AᵀY by Dask's threads, at their best: on a few chunks of rows that are already in memory."""
    dask = import_module("dask")
    cuts = list(pairwise(np.linspace(0, A.shape[0], 4 * cores() + 1).astype(int).tolist()))
    chunks = [major_range(A, start, stop).copy() for start, stop in cuts]

    def forward(V: Array) -> Array:
        tasks = [dask.delayed(chunk.dot)(V) for chunk in chunks]
        return np.vstack(dask.compute(*tasks, scheduler="threads"))

    def backward(Y: Array) -> Array:
        tasks = [dask.delayed(chunk.T.dot)(Y[a:b]) for chunk, (a, b) in zip(chunks, cuts, strict=True)]
        return np.asarray(sum(dask.compute(*tasks, scheduler="threads")))

    return forward, backward


class InTurns:
    """Stands in for M, and has each contender do every product, so that a noisy machine slows them alike."""

    def __init__(self, M: kofn.CodedMatrix, ways: dict[str, Product]) -> None:
        self.shape, self.mean = M.shape, M.mean
        self.T: Any = None
        self.seconds: dict[str, float] = defaultdict(float)
        self.widths: list[int] = []
        self._ways = ways

    def __matmul__(self, X: Array) -> Array:
        X, results = np.ascontiguousarray(X), {}
        self.widths.append(X.shape[1])
        for name, multiply in self._ways.items():
            results[name], seconds = timed(partial(multiply, X))
            self.seconds[name] += seconds
        assert all(np.allclose(y, results["scipy"], atol=1e-9 * abs(y).max()) for y in results.values())
        return results["kofn"]


def pca(M: kofn.CodedMatrix, A: CSR) -> Iterator[Figure]:
    ways: dict[str, tuple[Product, Product]] = {"kofn": (M.dot, M.T.dot), "scipy": (A.dot, A.T.dot)}
    if find_spec("dask"):
        ways["Dask's threads"] = on_dask(A)
    else:
        print("Dask is not installed, so its row is left out.")
    for forth, back in ways.values():  # The workers start, and load their blocks.
        back(forth(np.ones((A.shape[1], 1))))
    forward, backward = (InTurns(M, {name: pair[side] for name, pair in ways.items()}) for side in (0, 1))
    forward.T = backward
    components = principal_components(forward)

    total = {name: forward.seconds[name] + backward.seconds[name] for name in ways}
    rows = []
    for name, both in total.items():
        times = map(milliseconds, (forward.seconds[name], backward.seconds[name]))
        rows.append([name, *times, f"{both / total['scipy']:.2f}"])
    batches = forward.widths + backward.widths
    title = f"The PCA's {len(batches)} batches, of {np.mean(batches):.0f} vectors on average"
    table(title, ["By", "AV", "AᵀY", "Both ÷ scipy"], rows)
    yield ratio("The PCA's products ÷ scipy", total["kofn"], total["scipy"], "≤ 1.25")

    ours = svdvals(M.multiply(components, product="Ax", fail=[0]).y - M.mean(axis=0) @ components)
    error = abs(ours / singular_values(A, len(ours)) - 1).max()
    yield Figure("Largest relative error of a singular value", error, "≤ 1e-8", "against ARPACK, in memory")


def singular_values(A: CSR, count: int) -> Array:
    """Those of the centred matrix, the largest first."""
    means = aslinearoperator(np.ones((A.shape[0], 1))) @ aslinearoperator(A.mean(axis=0)[None])
    values = svds(aslinearoperator(A) - means, count, return_singular_vectors=False, rng=0)
    return np.sort(values)[::-1]


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    rows, genes, each = (2000, 400, 40) if quick else (250_000, 20_000, 400)
    with tempfile.TemporaryDirectory() as name:
        folder, figures = Path(name), list[Figure]()
        whole = write_cells(folder / "whole.h5ad", rows, genes, each)
        tenth = write_cells(folder / "tenth.h5ad", rows // 10, genes, each)
        with kofn.local(folder / "store") as cluster:
            if not quick:
                figures += memory(whole, tenth, folder / "store", "min-weight")
                cluster.remove("min-weight")
            figures += memory(whole, tenth, folder / "store", "hedged")
            A = sp.vstack(list(cells(rows, genes, each)), format="csr", dtype=float)
            figures += pca(cluster.open("hedged"), A)
    print_figures(figures)


if __name__ == "__main__":
    main()
