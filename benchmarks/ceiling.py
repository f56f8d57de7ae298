"""The memory that the stack's limits expect of each step, and estimates for the largest matrices.

Each step runs in a process of its own, on a directory that hands over copies as S3 does.
"""

import multiprocessing
import tempfile
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.common import arguments, peak_memory, table
from benchmarks.large import graph, mesh
from kofn._surroundings import SYSTEM_CLOCK
from kofn._types import CSC
from kofn.backends.aws import capacity
from kofn.backends.aws.deployment import DEFAULTS
from kofn.backends.aws.service.handover import StagedStripe
from kofn.pipeline.encode.encoder import describe, encode_stripes, seal
from kofn.pipeline.encode.stripes import cut, ready_to_cut
from kofn.pipeline.model.code import design
from kofn.pipeline.model.footprint import Footprint, Problem
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Encoding, Manifest, Stripe
from kofn.pipeline.model.messages import Order, Reply, Result
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.model.stripe_data import STRIPE_NNZ
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.product.operands import Multiplication, prepare
from kofn.pipeline.product.views import DecoderViews
from kofn.pipeline.schemes.choice import scheme_of
from kofn.pipeline.worker.worker import Worker
from kofn.storage import records
from kofn.storage.directory import DirectoryStore
from kofn.storage.packed import Packed

N, S = 30, 5
PUBLIC = {
    "nlpkkt240": Problem(27_993_600, 27_993_600, 760_648_352),
    "twitter7": Problem(41_652_230, 41_652_230, 1_468_365_182),
    "com-Friendster": Problem(65_608_366, 65_608_366, 3_612_134_270),
}
LARGEST = replace(
    DEFAULTS,
    lambda_workers=N,
    ec2_workers=0,
    encoder_mb=10_240,
    worker_mb=10_240,
    decoder_mb=10_240,
    decoder_seconds=900,
)


class Copying(DirectoryStore):
    def get(self, key: str) -> bytes:
        return (self.root / key).read_bytes()


def encoding_step(store: Copying, part: int) -> None:
    staged = records.load(store, f"staged-{part}", StagedStripe)
    (stripe,) = encode_stripes(store, records.load(store, "encoding", Encoding), [staged.cut()])
    records.save(store, f"stripe-{part}", stripe)


def sealing_step(store: Copying, _: int) -> None:
    manifest = records.load(store, "manifest", Manifest)
    seal(store, manifest)
    x, view = np.load(store.root / "x.npy"), DecoderViews(store).view(manifest, Product.ATX)
    wanted = Multiplication(manifest, Product.ATX, x, 3600, InjectedFaults(corrupt=[0]))
    job, sent = prepare(view, "job", wanted, WorkerHistory(), SYSTEM_CLOCK)
    records.save(store, "job", job)
    for order in Collector(view, job, lambda: sent).start():
        records.save(store, f"order-{order.worker}", order)


def work(store: Copying, job: Job, order: Order) -> Result:
    x = np.load(store.root / "x.npy")
    result = Worker(order.worker, store, 0).run(order, lambda: (job.spec, lambda _: x), lambda _: False)
    assert result is not None
    return result


def working_step(store: Copying, workers: int) -> None:
    job = records.load(store, "job", Job)
    for i in range(workers):
        records.save(store, f"result-{i}", work(store, job, records.load(store, f"order-{i}", Order)))


def decoding_step(store: Copying, workers: int) -> None:
    job = records.load(store, "job", Job)
    collector = Collector(
        DecoderViews(store).view(job.manifest, Product.ATX), job, lambda: np.load(store.root / "x.npy")
    )
    collector.start()
    for i in range(workers):
        collector.offer(Reply(i, store.get(f"result-{i}")), job.dispatched)
    while not (step := collector.step(job.dispatched)).ready:  # Others cover for a hedged liar.
        assert step.orders
        collector.sent(step.orders, job.dispatched)
        for order in step.orders:
            collector.offer(Reply(order.worker, work(store, job, order), order.round), job.dispatched)
    assert list(collector.tally.lost) == [0]
    collector.decode(lambda assembly: sum(map(len, assembly.rows())))


def _measured(step: Callable[[Copying, int], None], store: Copying, number: int) -> int:
    step(store, number)
    return peak_memory()


def peak(step: Callable[[Copying, int], None], store: Copying, number: int) -> int:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (step, store, number))


def peaks(A: CSC, encoding: Encoding) -> capacity.Memory:
    with tempfile.TemporaryDirectory() as folder:
        store, info = Copying(Path(folder)), ready_to_cut(A, encoding.settings)[1]
        records.save(store, "encoding", encoding)
        np.save(store.root / "x.npy", np.random.default_rng(0).standard_normal((A.shape[0], 1)))
        encoders, stripes = [], []
        for part, data in enumerate(cut(A, info, encoding, STRIPE_NNZ)):
            staged = StagedStripe(data.product, data.start, Packed.of(data.columns), data.span)
            records.save(store, f"staged-{part}", staged)
            encoders.append(peak(encoding_step, store, part))
            stripes.append(records.load(store, f"stripe-{part}", Stripe))
        records.save(store, "manifest", describe(encoding, info, stripes))
        others = [peak(step, store, N) for step in (sealing_step, working_step, decoding_step)]
    return capacity.Memory(max(encoders), *others)


def estimate(problem: Problem, encoding: Encoding) -> tuple[Footprint, capacity.Memory]:
    needs = scheme_of(encoding.code).sizing.footprint(problem, 0, STRIPE_NNZ)
    return needs, capacity.Memory.of(needs, encoding.code)


def new_encoding(scheme: str) -> Encoding:
    settings = Settings.of(workers=N, stragglers=S, scheme=scheme)
    return Encoding.new(settings, design(settings))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--scheme", default="min-weight", help="the scheme to measure")
    parser.add_argument("--estimates", action="store_true", help="measure memory on a tiny matrix only")
    options = parser.parse_args()
    encoding = new_encoding(options.scheme)
    makers: dict[str, Callable[[], CSC]] = {
        "mesh, 74³": lambda: mesh(74),
        "mesh, 160³": lambda: mesh(160),
        "graph, 600,000 nodes": lambda: graph(600_000),
        "graph, 6,000,000 nodes": lambda: graph(6_000_000),
    }
    if options.quick or options.estimates:
        makers = {"mesh, 10³": lambda: mesh(10)}
    rows = []
    for name, make in makers.items():
        A = make()
        _, expected = estimate(Problem(*A.shape, A.nnz), encoding)
        cells = [
            f"{found / 1e6:,.0f} of {most / 1e6:,.0f}{' (EXCEEDED)' if found > most else ''}"
            for found, most in zip(peaks(A, encoding), expected, strict=True)
        ]
        rows.append([name, f"{A.nnz:,}", *cells])
    steps = [step.capitalize() for step in capacity.Memory._fields]
    table("Peak MB, of the estimate", ["Matrix", "Nonzeros", *steps], rows)

    rows = []
    for (name, problem), scheme in product(PUBLIC.items(), ("min-weight", "hedged")):
        encoding = new_encoding(scheme)
        capacity.require_room(LARGEST, encoding, problem)
        needs, memory = estimate(problem, encoding)
        cells = [f"{held / 1e6:,.0f}" for held in memory]
        cells += [f"{spent:.0f}" for spent in capacity.Seconds.of(needs, encoding.code)]
        rows.append([name, scheme, f"{needs.stripe_count}", *cells])
    header = ["Matrix", "Scheme", "Stripes", *(f"{step}, MB" for step in steps)]
    header += [f"{step.capitalize()}, s" for step in capacity.Seconds._fields]
    table("Admitted by the limits (estimates)", header, rows)


if __name__ == "__main__":
    main()
