"""Waiting for all, speculative re-execution, replication and coding, under the same delays and deaths.

Real worker processes compute and check real products. Twelve machines do not fit on one, so each
task also sleeps in proportion to its nonzeros: ``TASK`` seconds for a twelfth of the matrix, times
the slowdown that the scenario draws for it.
"""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from queue import Empty
from typing import NamedTuple, cast

import numpy as np
from msgspec.structs import replace

import kofn
from benchmarks.common import add_matrices, arguments, real_matrices, table
from kofn._types import CSC, Array
from kofn.backends.gather import assemble
from kofn.backends.local.backend import LocalBackend
from kofn.pipeline.decode import Decoder
from kofn.pipeline.job import prepare
from kofn.pipeline.messages import Result
from kofn.pipeline.settings import Drill
from kofn.storage import keys, records

N, S, TASK = 12, 3, 0.02

# The slowdown of each worker's task, and in a second row that of its backup. Zero is a death.
SCENARIOS: dict[str, Callable[[np.random.Generator], Array]] = {
    "none": lambda rng: np.ones((2, N)),
    "2% of tasks 10× slower": lambda rng: np.where(rng.random((2, N)) < 0.02, 10.0, 1.0),
    "heavy tail (Pareto, shape 1.5, up to 100×)": lambda rng: np.minimum(1 + rng.pareto(1.5, (2, N)), 100),
    f"{S} dead": lambda rng: np.array([rng.permutation(N) >= S, np.ones(N)], float),
}


class Trial(NamedTuple):
    seconds: float
    work: float
    """The workers' seconds, until they answer or are called off."""
    backups: int = 0


def _drill(delays: Array) -> Drill:
    return Drill(dict(enumerate(delays.tolist())), np.flatnonzero(delays == 0).tolist())


def coded(M: kofn.CodedMatrix, x: Array, delays: Array) -> Trial:
    start = time.perf_counter()
    M._session.multiply(M._manifest, "ATx", x, _drill(delays[0]), 60, recorded=False)
    spent = time.perf_counter() - start
    return Trial(spent, float(np.minimum(delays[0], spent).sum()))


def speculating(M: kofn.CodedMatrix, x: Array, delays: Array, spare: kofn.Cluster) -> Trial:
    """Once half are done, back up any task that has run 3 times the median. Retry a death at once."""
    start, cluster = time.perf_counter(), M._session
    job, task = prepare(cluster.secrets, keys.new_id(), M._manifest, "ATx", x, _drill(delays[0]), 60)
    decoder = Decoder(cluster.secrets, job)
    done: dict[int, float] = {}
    backed_up: dict[int, float] = {}
    with ExitStack() as running:
        inboxes, dead = [running.enter_context(cluster.backend.dispatch(job, task))], set()
        while not decoder.ready:
            time.sleep(0.0005)
            now = time.perf_counter() - start
            for inbox in inboxes:
                with suppress(Empty):
                    while True:
                        worker, answer = inbox.get_nowait()
                        if records.unpack(answer, Result, "a result").failure:
                            dead.add(worker)
                        else:
                            decoder.offer(worker, answer)
                            done.setdefault(worker, now)
            overdue = len(done) >= N / 2 and now > 3 * np.median(list(done.values()))
            for worker in (set(range(N)) if overdue else dead) - done.keys() - backed_up.keys():
                backed_up[worker] = now
                order = replace(job.order(worker), delay=float(delays[1, worker]), fail=False)
                inboxes.append(
                    running.enter_context(cast(LocalBackend, spare._backend)._lanes.dispatch([order]))
                )
        assemble(decoder)
    spent = time.perf_counter() - start
    work = np.minimum(delays[0], spent).sum() + sum(
        min(delays[1, i], spent - at) for i, at in backed_up.items()
    )
    return Trial(spent, float(work), len(backed_up))


def compare(name: str, A: CSC, trials: int) -> None:
    x, rows = np.random.default_rng(0).standard_normal(A.shape[0]), []
    with tempfile.TemporaryDirectory() as store, kofn.local(store) as cluster, kofn.local(store) as spare:
        plain = cluster.encode(A, N, 0, scheme="uncoded", name="plain")
        spare.open("plain").multiply(x)
        strategies = {
            "wait for all": plain,
            "speculation": plain,
            "replication": cluster.encode(A, N, S, scheme="replication"),
            "min-weight": cluster.encode(A, N, S),
        }
        for scenario, slowdowns in SCENARIOS.items():
            for strategy, M in strategies.items():
                task_seconds = TASK * np.array(M.block_nnz) / (A.nnz / N)
                M.multiply(x)
                found = []
                try:
                    for trial in range(trials):
                        delays = task_seconds * slowdowns(np.random.default_rng(trial))
                        found.append(
                            speculating(M, x, delays, spare)
                            if strategy == "speculation"
                            else coded(M, x, delays)
                        )
                except kofn.TooManyFailures:
                    rows.append([scenario, strategy, "fails", "fails", "", "", ""])
                    continue
                p50, p99 = 1000 * np.quantile([trial.seconds for trial in found], [0.5, 0.99])
                _, work, backups = np.mean(found, axis=0)
                result = 8 * M.block(0).shape[0]
                # A backup on another machine must also fetch its block.
                moved = N * (x.nbytes + result) + backups * (x.nbytes + result + M.stored_bytes / N)
                rows.append(
                    [
                        scenario,
                        strategy,
                        f"{p50:.0f}",
                        f"{p99:.0f}",
                        f"{work / (N * TASK):.2f}",
                        f"{M.stored_bytes / 1e6:.1f}",
                        f"{moved / 1e6:.2f}",
                    ]
                )
    header = ["Scenario", "Strategy", "p50, ms", "p99, ms", "Work", "Stored, MB", "Moved, MB"]
    table(f"{name}, {trials} products each", header, rows)


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    parser.add_argument("--names", nargs="+", default=["bcsstk16", "cora_ml"])
    options = parser.parse_args()
    chosen = dict(found for name in options.names for found in real_matrices(options, f"{name}.*"))
    for name, A in chosen.items():
        compare(name, A, 2 if options.quick else 200)


if __name__ == "__main__":
    main()
