"""Estimates for the PCA of a census of single cells on AWS, from speeds that are measured here on samples.

The census itself has never been run.
"""

import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace
from scipy.linalg import eigh

import kofn
from benchmarks.common import arguments, medians, table, timed
from benchmarks.execution import FILTERS, OPTIONS
from benchmarks.large import cells, write_cells
from kofn.backends.aws import capacity
from kofn.backends.aws.caller.pca_forecast import Speeds, Workload, forecast_pca
from kofn.backends.aws.deployment import DEFAULTS
from kofn.backends.aws.inputs import File
from kofn.formats.annotated.h5ad_elements import add_frame
from kofn.formats.annotated.tables import AT_ONCE, Column, Table
from kofn.kernels.compressed import Compressed
from kofn.linalg.lanczos import BLOCK
from kofn.pipeline.model.code import design
from kofn.pipeline.model.footprint import Footprint, Problem
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.schemes.choice import scheme_of
from kofn.storage import records

CELLS, GENES, NNZ, SHARDS = 44_000_000, 60_000, 10**11, 440
KEPT = 0.1
"""The share of the nonzeros that 2,000 variable genes have."""
STACK = replace(
    DEFAULTS,
    lambda_workers=100,
    ec2_workers=0,
    encoder_mb=10_240,
    worker_mb=10_240,
    decoder_mb=10_240,
    driver_mb=10_240,
    worker_seconds=900,
    decoder_seconds=900,
    encode_concurrency=400,
)
_ENCODING = ("reading", "filtering", "labelling", "encoding")


class _Stopwatch(kofn.Progress):
    """Adds up this process's time on all cores, by stage."""

    def __init__(self) -> None:
        self.seconds, self._stage, self._since = Counter[str](), "", time.process_time()

    def stage(self, name: str, done: int = 0, total: int | None = None) -> None:
        now = time.process_time()
        self.seconds.update({self._stage: now - self._since})
        self._stage, self._since = name, now


def _labels() -> Table:
    """A batch of cells with barcodes, ten categorical annotations and two numerical ones."""
    rng = np.random.default_rng(0)
    kinds = [f"kind {i}" for i in range(100)]
    columns = {
        f"kind{i}": Column("category", rng.integers(100, size=AT_ONCE, dtype="i1"), kinds) for i in range(10)
    }
    columns |= {name: Column("number", rng.random(AT_ONCE, "f4")) for name in "ab"}
    return Table([f"AAACCTGAGAAACCAT-{i:07}" for i in range(AT_ONCE)], columns)


def _cpu(action: Any) -> float:
    return medians([action], 3, time.process_time)[0]


def measure(rows: int) -> tuple[Speeds, float, float]:
    """Give the speeds, a gzipped file's bytes for each nonzero, and the labels' bytes for each cell."""
    each, watch, chosen = NNZ // CELLS, _Stopwatch(), min(2000, rows)
    with (
        tempfile.TemporaryDirectory() as folder,
        kofn.local(Path(folder, "store"), progress=watch) as cluster,
    ):
        file = write_cells(Path(folder, "cells.h5ad"), rows, GENES, each, "gzip")
        filters: dict[str, Any] = FILTERS | {"min_cells": 1, "max_mito": 50}
        size = file.stat().st_size
        encode = partial(cluster.encode, file, 1, scheme="hedged", product="gram", **filters)
        M = encode(variable_genes=chosen)
        watch.stage("")
        few, watch.seconds = watch.seconds, Counter()
        encode().close()
        watch.stage("")
        p = kofn.pca(M, min(50, rows - 1), scale=True, max_value=10)
        _, scoring = timed(lambda: [score() for score in p._rows.by_stripe], time.process_time)
        nnz, kept, labels = rows * each, M.nnz, _labels()
        with h5py.File(Path(folder, "frame.h5"), "w") as root:
            write = partial(add_frame, root, "obs", 2 * AT_ONCE, lambda: iter([labels] * 2), prunes=True)
            _, frame = timed(write, time.process_time)
    coding = (watch.seconds["encoding"] - few["encoding"]) / (nnz - kept)
    A = sp.csr_array(sp.vstack(list(cells(rows, GENES, each)), format="csr"))
    S, X = Compressed(A.shape, "csr", A.data, A.indices.astype("u2"), A.indptr), np.ones((GENES, BLOCK))
    B = sp.csr_array(A[:, np.argsort(-A.count_nonzero(axis=0))[:2000]].sorted_indices())
    F, places = Compressed(B.shape, "csr", B.data, B.indices.astype("u2"), B.indptr), np.arange(1.0, 2001)
    packed, C = b"".join(records.pack(labels)), np.cov(np.random.default_rng(0).random((chosen, chosen)))

    def relabel() -> None:  # A quarter of it for each of the encoding's four passes.
        for _ in range(3):
            read = records.unpack(packed, Table, "")
        np.unique(np.fromiter(map(hash, read.names), np.int64))
        records.pack(read.take(np.ones(AT_ONCE, bool)))

    speeds = Speeds(
        reading=few["reading"] / nnz,
        filtering=(few["counting cells"] + few["measuring cells"]) / 2 / nnz,
        encoding=max(0.0, few["encoding"] - coding * kept) / nnz,
        coding=coding,
        clipping=watch.seconds["clipping"] / kept,
        gram=_cpu(lambda: S.add_transposed(S.times(X), np.zeros_like(X), slice(0, GENES))) / nnz,
        triangle=_cpu(lambda: F.add_gram_matrix(places, np.zeros(2001 * 1000))) / (B.nnz**2 / rows / 2),
        scoring=scoring / kept,
        labels=_cpu(relabel) / 4 / AT_ONCE,
        frame=frame / 2 / AT_ONCE,
        eigenvectors=_cpu(lambda: eigh(C, subset_by_index=(chosen - 10, chosen - 1))) / chosen**3,
    )
    return speeds, size / nnz, len(packed) / AT_ONCE


def admitted(encoding: Encoding, stored: float, scale: float = 1, rows: float | None = None) -> Footprint:
    """Put so many times the census's nonzeros and ``rows`` through the limits, for a pass's footprint."""
    whole = Problem(round((rows or scale) * CELLS), GENES, round(scale * NNZ))
    steps = scheme_of(encoding.code).sizing.steps
    capacity.require_room(STACK, encoding, *steps(whole, Product.AX))  # The values may not be narrow.
    (gram,) = steps(whole._replace(vectors=BLOCK, stored=stored * whole.nnz), Product.GRAM)
    capacity.require_room(STACK, encoding, gram)
    return capacity.require_worker_room(STACK, encoding, gram)


def estimates(
    options: dict[str, Any], speeds: Speeds, file_bytes: float, label_bytes: float
) -> dict[str, str]:
    pca = PcaOptions(**options)
    settings = Settings.of(workers=96, **pca.encoding_settings(FILTERS))
    code, nnz = design(settings), round(NNZ * (KEPT if pca.variable_genes else 1))
    admitted(Encoding.new(settings, code), 6, nnz / NNZ, 1)
    files = [File(i, "", round(file_bytes * NNZ / SHARDS), "hdf5") for i in range(SHARDS)]
    work = Workload(files, NNZ, (CELLS, GENES), nnz, label_bytes * CELLS, settings, pca)
    found = forecast_pca(STACK, code, work, speeds)
    stages = found["stages"]
    a_pass = stages["passes"]["seconds"] / found["passes"]

    def total(*names: str) -> str:
        seconds, dollars = (
            sum(stages.get(name, {}).get(key, 0) for name in names) for key in ("seconds", "dollars")
        )
        return f"{seconds / 60:.1f} min, ${dollars:.2f}"

    return {
        "**Encoding**": total(*_ENCODING),
        "… of which one function's passes over the labels": total("labelling"),
        "**The PCA, with its result written**": total(*stages.keys() - set(_ENCODING)),
        "… of which writing": total("writing"),
        "Passes, and the time of each": f"{found['passes']}, {a_pass:.1f} s",
        "The longest invocation, of 900 s": f"{found['longest_invocation']:.0f} s",
        "History events, of 25,000": f"{found['history_events']:,.0f}",
    }


def main() -> None:
    measured = measure(40 if arguments(__doc__).parse_args().quick else 8000)
    speeds = [
        f"{1e9 * seconds:,.3g}" if seconds < 1e-6 else f"{1e9 * seconds:,.0f}" for seconds in measured[0]
    ]
    table("Speeds, in ns of one core", Speeds._fields, [speeds])
    columns = {"The recipe": estimates(OPTIONS, *measured), "All genes": estimates({"k": 50}, *measured)}
    rows = [[name, *(column[name] for column in columns.values())] for name in columns["The recipe"]]
    table("The census, estimated", ["", *columns], rows)


if __name__ == "__main__":
    main()
