"""Estimates for a census of single cells on AWS, from speeds that are measured here on a sample of its rows.

`NAME=ceiling` prints these too. The census itself has never been run.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

import kofn
from benchmarks.common import arguments, medians, table, timed
from benchmarks.large import cells, write_cells
from kofn.backends.aws import capacity
from kofn.backends.aws.caller import prices, traffic
from kofn.backends.aws.deployment import DEFAULTS
from kofn.backends.aws.execution_plan import SUMS_AT_ONCE
from kofn.backends.aws.inputs import File
from kofn.backends.aws.latencies import INVOKE, S3_GET, S3_PUT, TRANSITION, USUAL_BANDWIDTH
from kofn.backends.aws.service.planning import reading_parts
from kofn.kernels.compressed import Compressed
from kofn.pipeline.encode.staging import run_nnz
from kofn.pipeline.model.code import design
from kofn.pipeline.model.footprint import Footprint, Problem
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.schemes.choice import scheme_of
from kofn.storage.packed import Packed

CELLS, GENES, NNZ, SHARDS = 44_000_000, 60_000, 10**11, 440
PASSES, VECTORS = 30, 32
STACK = replace(
    DEFAULTS,
    lambda_workers=100,
    ec2_workers=0,
    encoder_mb=10_240,
    worker_mb=10_240,
    decoder_mb=10_240,
    worker_seconds=900,
    decoder_seconds=900,
)
_AT_ONCE = 40  # The most that encodeConcurrency can be.
_VCPUS = STACK.worker_mb / 1769
_H5AD_BYTES, _RUN_BYTES = 8, 7  # For each nonzero: in a file that is not compressed, and in a sorted run.
_EVENTS_A_PART, _EVENTS_A_COUNT, _OTHER_EVENTS = 7, 10, 100


class Speeds(NamedTuple):
    """What one nonzero takes: seconds of one core, or bytes."""

    encoding: float
    """From an h5ad file, by way of sorted runs."""
    gram: float
    stored: float


def measure(rows: int) -> Speeds:
    each = NNZ // CELLS
    A = sp.csr_array(sp.vstack(list(cells(rows, GENES, each)), format="csr").astype(float))
    with tempfile.TemporaryDirectory() as folder, kofn.local(Path(folder, "store")) as cluster:
        (shards := Path(folder, "shards")).mkdir()
        for name in "ab":
            write_cells(shards / f"{name}.h5ad", rows, GENES, each)
        encode = partial(cluster.encode, shards, 1, shards="rows", scheme="hedged", product="gram")
        _, encoding = timed(encode, time.process_time)
    packed = Packed.narrow(A)
    S, X = Compressed(packed.shape, "csr", *packed.arrays), np.ones((GENES, VECTORS))

    def gram() -> None:
        S.add_transposed(S.times(X), np.zeros_like(X), slice(0, GENES))

    (multiplying,) = medians([gram], 3, time.process_time)
    return Speeds(encoding / (2 * A.nnz), multiplying / A.nnz, packed.nbytes / A.nnz)


def _encoding(workers: int) -> Encoding:
    settings = Settings.of(workers=workers, scheme="hedged", product="gram")
    return Encoding.new(settings, design(settings))


def admitted(encoding: Encoding, stored: float, scale: float = 1) -> Footprint:
    """Put so many times the census through the stack's limits, and give the footprint of a pass."""
    whole = Problem(round(scale * CELLS), GENES, round(scale * NNZ))
    steps = scheme_of(encoding.code).sizing.steps
    (by_rows,) = steps(whole, Product.AX)
    capacity.require_room(STACK, encoding, by_rows)  # The values are not yet known to be narrow.
    (gram,) = steps(whole._replace(vectors=VECTORS, stored=stored * whole.nnz), Product.GRAM)
    capacity.require_room(STACK, encoding, gram)
    return capacity.require_worker_room(STACK, encoding, gram)


def _largest(check: Callable[[float], object]) -> str:
    """Find by bisection how many times the census passes ``check``, and what stops more."""
    low, high, why = 0.0, 64.0, "nothing, so far"
    for _ in range(16):
        try:
            check(scale := (low + high) / 2)
            low = scale
        except kofn.TooLarge as error:
            high, why = scale, str(error).partition(" needs")[0].rstrip(",")
    return f"{low * NNZ:.2g} nonzeros ({why})"


def estimates(workers: int, speeds: Speeds) -> dict[str, str]:
    encoding = _encoding(workers)
    code, needs = encoding.code, admitted(encoding, speeds.stored)
    stripes, gigabytes = needs.stripe_count, STACK.worker_mb / 1024
    files = [File(i, "", _H5AD_BYTES * NNZ // SHARDS, "hdf5") for i in range(SHARDS)]
    run = run_nnz(capacity.most_nnz(STACK, code))
    reads, parts, runs = len(reading_parts(files, run)), min(stripes, capacity.MOST_PARTS), NNZ / run
    steps = reads + parts + ceil(parts / SUMS_AT_ONCE)
    # Nothing is taken to overlap: an invocation reads, computes on one core, and writes.
    moved = NNZ * (_H5AD_BYTES + 2 * _RUN_BYTES + speeds.stored) + parts * needs.run_index
    moved += 4 * stripes * needs.stripe_sums
    # An h5ad file's two arrays are read in ranges, here taken to be of 4 MiB.
    ranges, requests = NNZ * _H5AD_BYTES / 2**22, traffic.of_encoding(needs)
    requests = traffic.Requests(*np.add(requests, (reads, reads, runs, ranges + runs + stripes)))
    busy = NNZ * speeds.encoding + moved / capacity.S3_SPEED + steps * TRANSITION.p50
    busy += S3_GET.of_all(requests.s3_reads) + S3_PUT.of_all(requests.s3_writes)
    # Arranging the runs and sealing are one invocation each.
    alone = 2 * needs.run_index / capacity.S3_SPEED + capacity.Seconds.of(needs, code).sealing

    encoding_price = prices.dollars(gigabytes * (busy + alone), requests)

    loading = capacity.loading_seconds(needs)
    multiplying = needs.block_nnz * speeds.gram / _VCPUS
    working = S3_GET.p50 + multiplying + S3_PUT.of_all(needs.arrays)
    working += (needs.x + needs.arrays * needs.array) / capacity.S3_SPEED
    calling = S3_PUT.p50 + needs.x / USUAL_BANDWIDTH + INVOKE.until(workers, workers)
    collecting = capacity.collecting_seconds(needs, code, USUAL_BANDWIDTH)
    a_pass = prices.dollars(workers * gigabytes * working, traffic.of_direct_product(STACK, code, needs))
    loads = traffic.Requests(workers, 0, 0, workers * needs.own_stripes * needs.stripe_reads)
    price = PASSES * a_pass + prices.dollars(workers * gigabytes * loading, loads)

    def kept(scale: float) -> None:
        if traffic.streams(STACK, admitted(encoding, speeds.stored, scale)):
            raise kofn.TooLarge("a worker's memory")

    counting = _EVENTS_A_COUNT * capacity.MOST_COUNTS + _EVENTS_A_PART * workers
    in_all, memory = loading + PASSES * (calling + working + collecting), capacity.Memory.of(needs, code)
    return {
        "Stripes; GB stored": f"{stripes:,}; {speeds.stored * NNZ / 1e9:,.0f}",
        "Index of the pieces; of the sorted runs, MB": (
            f"{needs.piece_index / 1e6:.0f}; {needs.run_index / 1e6:.0f}"
        ),
        "Memory for encoding, sealing and decoding, GB": (
            f"{memory.encoding / 1e9:.1f}, {memory.sealing / 1e9:.1f}, {memory.decoding / 1e9:.1f}"
        ),
        "A share with what it covers, GB": (
            f"{needs.block / 1e9:.1f}, {'streamed' if traffic.streams(STACK, needs) else 'kept in memory'}"
        ),
        "History events of the encoding; of a pass as an execution, at most (of 25,000)": (
            f"{_EVENTS_A_PART * steps + _OTHER_EVENTS:,}; {counting + _OTHER_EVENTS:,}"
        ),
        "Encoding": f"{(busy / _AT_ONCE + alone) / 60:.0f} min, ${encoding_price:.2f}",
        "Loading, once": f"{loading:.0f} s",
        "A pass: the workers; the caller, reading their sums": (
            f"{working:.1f} s; {collecting:.0f} s for {needs.results / 1e9:.1f} GB"
        ),
        f"{PASSES} passes with {VECTORS} vectors": f"{in_all / 60:.0f} min, ${price:.2f}",
        "Largest that stays in memory": _largest(kept),
        "Largest that is admitted": _largest(partial(admitted, encoding, speeds.stored)),
    }


def report(quick: bool) -> None:
    speeds = measure(20 if quick else 3000)
    rows = [
        ["Encoding, ns of one core", f"{speeds.encoding * 1e9:.0f}"],
        [f"A Gram pass with {VECTORS} vectors, ns of one core", f"{speeds.gram * 1e9:.1f}"],
        ["Stored bytes", f"{speeds.stored:.3f}"],
    ]
    table("Measured on a sample of the census", ["For each nonzero", "Measured"], rows)
    # 96 workers get one whole subtree of the 1,536 pieces each, and so send the fewest sums.
    columns = {f"{workers} workers": estimates(workers, speeds) for workers in (100, 96)}
    rows = [[name, *(column[name] for column in columns.values())] for name in columns["100 workers"]]
    table(f"A census of {CELLS:,} × {GENES:,} with {NNZ:.0e} nonzeros (estimates)", ["", *columns], rows)


if __name__ == "__main__":
    report(arguments(__doc__).parse_args().quick)
