"""A PCA as one execution on the emulator as a new account, beside what `kofn plan` predicts of it."""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import kofn
from benchmarks.common import arguments, emulated, timed
from benchmarks.figures import Figure, print_figures
from benchmarks.large import write_cells
from tests.emulator.meter import metered

FILTERS: dict[str, Any] = {"min_genes": 200, "min_cells": 3, "max_mito": 5, "normalize": 1e4, "log1p": True}
OPTIONS = {"k": 50, "variable_genes": 2000, "batch_key": "sample", "scale": True, "max_value": 10}


def _run(emulator: Any, given: dict[str, Any]) -> None:
    ended = emulator.wait(emulator.start(given), seconds=1800)
    if ended["status"] != "SUCCEEDED":
        raise SystemExit(json.dumps(ended, default=str))


def compared(emulator: Any, cells: int, repeats: int) -> Iterator[Figure]:
    """Run the recipe on two gzipped files, once to warm the functions and then ``repeats`` times."""
    with tempfile.TemporaryDirectory() as folder:
        file = write_cells(Path(folder, "cells.h5ad"), cells // 2, compression="gzip")
        for name in "ab":
            emulator.client("s3").upload_file(str(file), emulator.bucket, f"inputs/{cells}/{name}.h5ad")
    uri = f"s3://{emulator.bucket}/inputs/{cells}/"
    with kofn.aws() as cluster:
        planned = cluster.plan(uri, pca=OPTIONS, **FILTERS).summary()["pca"]
    run = partial(_run, emulator, {"matrix": uri, **FILTERS, "pca": OPTIONS})
    run()
    with metered(emulator) as counted:
        seconds = float(np.median([timed(run)[1] for _ in range(repeats)]))
    pairs = {
        "time": (planned["seconds"], seconds, 0.25),
        "requests": (sum(planned["requests"].values()), counted.total() / repeats, 0.1),
    }
    for what, (plan, found, bound) in pairs.items():
        detail = f"{plan:.0f} planned, {found:.0f} emulated"
        yield Figure(
            f"Error of the plan's {what}, {cells:,} cells", abs(plan / found - 1), f"≤ {bound}", detail
        )


def main() -> None:
    options = arguments(__doc__).parse_args()
    with emulated(realistic=True) as emulator:
        sizes, repeats = ((1000,), 1) if options.quick else ((4000, 50_000), 2)
        print_figures([figure for cells in sizes for figure in compared(emulator, cells, repeats)])


if __name__ == "__main__":
    main()
