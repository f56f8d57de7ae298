"""Shares that take long to load on the realistic emulator: how often each is read, and `kofn plan`'s times.

The sandboxes' bandwidth is lowered, for the emulator and the plan alike, so that a small matrix will do.
"""

import os
import subprocess
import sys
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import kofn
from benchmarks.common import arguments, block_bytes, emulated, seconds, table
from benchmarks.large import cells
from kofn.backends.aws.latencies import BANDWIDTH_VARIABLE

WORKERS = 4
_GENES, _EACH = 4000, 400


def _count_range(read: Counter[str], sandboxes: set[str], request: Any) -> None:
    """Add up the bytes of pieces that each worker asks for."""
    if request.path.endswith("/pieces") and (wanted := request.headers.get("range")):
        first, last = map(int, wanted.removeprefix("bytes=").split("-"))
        read[request.access_key] += last + 1 - first
        sandboxes.add(request.link)


def measure(rows: int, products: int) -> None:
    A = sp.csr_array(sp.vstack(list(cells(rows, _GENES, _EACH)), format="csr").astype(float))
    x, read, sandboxes = np.random.default_rng(0).standard_normal(_GENES), Counter[str](), set[str]()
    with emulated(realistic=True) as emulator, kofn.aws() as cluster:
        with emulator.unkind(bandwidth=None, latencies=False):
            M = cluster.encode(A, WORKERS, 1, name="loading", scheme="hedged", product="gram")
        plans = {name: cluster.plan("@loading", product=name).summary() for name in ("gram", "Ax")}
        with emulator.intercept(partial(_count_range, read, sandboxes)):
            times = [("Loading", plans["gram"]["loading_seconds"], seconds(M.warm))]
            for name, operator, expected in (("gram", M.gram, A.T @ (A @ x)), ("Ax", M, A @ x)):
                np.testing.assert_allclose(operator @ x, expected, atol=1e-9 * abs(expected).max())
                taken = [seconds(partial(operator.dot, x)) for _ in range(products)]
                times.append((f"A product, {name}", plans[name]["seconds"], float(np.median(taken))))
    title = f"{A.nnz:,} nonzeros on {WORKERS} workers at {os.environ[BANDWIDTH_VARIABLE]} Mbps, emulated"
    lines = [[what, f"{plan:.2f}", f"{found:.2f}", f"{plan / found:.2f}"] for what, plan, found in times]
    table(title, ["", "Planned, s", "Measured, s", "Planned ÷ measured"], lines)
    counts = [f"{read.total() / block_bytes(M):.3f}", len(read), len(sandboxes)]
    table("Loads", ["Bytes read ÷ stored", "Workers that read", "Sandboxes that read"], [counts])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--mbps", default="1", help="each sandbox's bandwidth, in megabits a second")
    options = parser.parse_args()
    if os.environ.get(BANDWIDTH_VARIABLE) != options.mbps:  # kofn reads it when it is imported.
        line = [sys.executable, "-m", "benchmarks.loading", *sys.argv[1:]]
        sys.exit(
            subprocess.run(line, env=os.environ | {BANDWIDTH_VARIABLE: options.mbps}, timeout=3600).returncode
        )
    measure(*((200, 1) if options.quick else (15_000, 9)))


if __name__ == "__main__":
    main()
