"""Speed, size and memory against their targets. Each figure is a ratio within this run."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import kofn
from benchmarks import kernel
from benchmarks.common import (
    arguments,
    emulated,
    medians,
    paper_matrix,
    seconds,
)
from benchmarks.figures import Figure, print_figures, ratio
from benchmarks.scaling import time_and_memory
from kofn._types import CSC, Array
from kofn.backends.inputs.demo import plate


def plain_encoding(A: CSC, G: Array, folder: Path) -> None:
    height = A.shape[1] // G.shape[1]
    parts = [A[:, q * height : (q + 1) * height].T for q in range(G.shape[1])]
    for i, row in enumerate(G):
        first, *others = (row[q] * parts[q] for q in np.flatnonzero(row))
        sp.save_npz(folder / f"{i}.npz", sum(others, first), compressed=False)


def encoding(A: CSC, quick: bool) -> Iterator[Figure]:
    G = kofn.Code.design(30, 5).generator
    times = []
    for _ in range(1 if quick else 5):
        with tempfile.TemporaryDirectory() as folder:
            plain = seconds(partial(plain_encoding, A, G, Path(folder)))
        with tempfile.TemporaryDirectory() as folder, kofn.local(folder) as cluster:
            times.append((seconds(partial(cluster.encode, A, 30, 5, name="A")), plain))
            stored = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
            nnz = sum(cluster.open("A").block_nnz)
    ours, plain = np.median(times, axis=0)
    yield ratio("Encoding ÷ scipy additions and save_npz", ours, plain, "≤ 0.75")
    yield Figure(
        "Stored bytes a nonzero",
        stored / nnz,
        "≤ 10.2",
        f"{stored / 1e6:,.0f} MB, the decoder's records included",
    )


def products(A: CSC) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    with kofn.local() as cluster:
        M = cluster.encode(A, 30, 5)
        blocks = [M.block(i) for i in range(30)]
        x, batch = rng.standard_normal(A.shape[0]), rng.standard_normal((A.shape[0], 64))
        for measure, v, repeats, target in (("product", x, 31, "≤ 1.25"), ("64 vectors", batch, 3, "≤ 0.3")):

            def bare(v: Array = v) -> object:
                return [block @ v for block in blocks]

            ours, theirs = medians([partial(M.T.dot, v), bare], repeats)
            (alone,) = medians([partial(A.T.dot, v)], repeats)
            more = f"; plain `A.T @ x` takes {1000 * alone:,.0f} ms"
            yield ratio(f"Warm local {measure} ÷ bare", ours, theirs, target, more)

        def straggling() -> object:
            return M.multiply(x, slow=dict.fromkeys(rng.permutation(30)[:5].tolist(), 3.0))

        (delayed,), (prompt,) = medians([straggling], 31), medians([partial(M.multiply, x)], 31)
        yield ratio("Five workers delayed 3 s ÷ none", delayed, prompt, "≤ 1.25")


def direct() -> Iterator[Figure]:
    A, x = plate(40)
    with emulated(), kofn.aws() as cluster:
        M = cluster.encode(A, name="plate")
        cluster.multiply("@plate", x)
        (machine,) = medians([partial(cluster.multiply, "@plate", x)], 9)
        (ours,) = medians([partial(M.T.dot, x)], 31)
    yield ratio("Direct ÷ state-machine product (emulated)", ours, machine, "≤ 0.25")


def tenfold(A: CSC, quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as ten:
        sp.save_npz(Path(one, "0.npz"), A, compressed=False)
        for shard in range(10):
            sp.save_npz(Path(ten, f"{shard}.npz"), paper_matrix(quick, seed=shard), compressed=False)
        rounds = [
            [time_and_memory(Path(shards), A.shape[0]) for shards in (one, ten)]
            for _ in range(1 if quick else 3)
        ]
    (small_time, small_peak), (large_time, large_peak) = np.median(rounds, axis=0)
    yield ratio("Ten times the columns: time to encode and make ten products", large_time, small_time, "≤ 12")
    detail = f"{large_peak / 1e6:,.0f} MB ÷ {small_peak / 1e6:,.0f} MB"
    yield Figure("Ten times the columns: peak private memory", large_peak / small_peak, "≤ 2", detail)


def reading(quick: bool) -> Iterator[Figure]:
    A = sp.random_array((10**6, 10**6), density=1e-7 if quick else 1e-5, rng=0)
    with tempfile.TemporaryDirectory() as folder:
        for order, entries in (("by columns", A.tocsc()), ("at random", A)):
            scipy.io.mmwrite(path := Path(folder, "A.mtx"), entries)
            ours, theirs = medians([partial(kofn.read_matrix, path), partial(scipy.io.mmread, path)], 7)
            yield ratio(f"Reading {A.nnz:,} entries, ordered {order} ÷ mmread", ours, theirs, "≤ 1.5")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", help="some of: kernel encoding products reading direct tenfold")
    parser.add_argument("--widths", nargs="+", type=int, default=kernel.WIDTHS, help="vectors in a batch")
    options = parser.parse_args()
    A = paper_matrix(options.quick)
    groups = {
        "kernel": kernel.products(options.quick, options.widths),
        "encoding": encoding(A, options.quick),
        "products": products(A),
        "reading": reading(options.quick),
        "direct": direct(),
        "tenfold": tenfold(A, options.quick),
    }
    chosen = options.only or [name for name in groups if not (options.quick and name == "direct")]
    print_figures(figure for name in chosen for figure in groups[name])


if __name__ == "__main__":
    main()
