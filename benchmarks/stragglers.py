"""Waiting for all, speculative re-execution, replication and coding, under the same delays and deaths.

Real worker processes compute and check real products. Twelve machines do not fit on one, so each
order also sleeps in proportion to its nonzeros: ``SHARE`` seconds for a twelfth of the matrix, times
the slowdown that the scenario draws for it.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np
from msgspec.structs import replace

import kofn
from benchmarks.common import add_matrices, arguments, real_matrices, table
from kofn._types import CSC, Array
from kofn.backends.backend import Line
from kofn.pipeline.job import Job
from kofn.pipeline.messages import Order, Reply, Result
from kofn.pipeline.settings import Drill

N, S, SHARE = 12, 3, 0.02
_DRAWS = (16, N)


def _deaths(rng: np.random.Generator) -> Array:
    slowdowns = np.ones(_DRAWS)
    slowdowns[0, rng.permutation(N)[:S]] = 0
    return slowdowns


# The slowdown of each worker's first order, of its second, and so on. Zero is a death.
SCENARIOS: dict[str, Callable[[np.random.Generator], Array]] = {
    "none": lambda rng: np.ones(_DRAWS),
    "2% slow": lambda rng: np.where(rng.random(_DRAWS) < 0.02, 10.0, 1.0),
    "heavy tail": lambda rng: np.minimum(1 + rng.pareto(1.5, _DRAWS), 100),
    f"{S} dead": _deaths,
}


class Delays:
    """Turns orders into slow ones, and remembers what they cost."""

    def __init__(self, M: kofn.CodedMatrix, slowdowns: Array) -> None:
        self._side = M._session.secrets.side(M._manifest, "ATx")
        self._per_nonzero = SHARE * N / M.nnz
        self._slowdowns = [iter(column) for column in slowdowns.T.tolist()]
        self.sent: list[tuple[float, float]] = []
        """When each order was sent, and how long its work takes."""

    def slowed(self, order: Order) -> Order:
        seconds = (
            self._per_nonzero * self._side.block_nnz[order.worker] * next(self._slowdowns[order.worker], 1.0)
        )
        self.sent.append((time.perf_counter(), seconds))
        return replace(order, delay=seconds, fail=seconds == 0)


class SlowLine:
    def __init__(self, line: Line, delays: Delays) -> None:
        self.line = line
        self.delays = delays

    def send(self, orders: list[Order]) -> None:
        self.line.send([self.delays.slowed(order) for order in orders])

    def receive(self, seconds: float) -> list[Reply]:
        return self.line.receive(seconds)

    def call_off(self) -> None:
        self.line.call_off()


class SpeculatingLine:
    """Once half are done, backs up what has run ``factor`` times the median. Retries a death at once."""

    def __init__(self, line: Line, spare: Line, factor: float) -> None:
        self._lines = line, spare
        self._factor = factor
        self._start = time.perf_counter()
        self._waiting: dict[int, Order] = {}
        self._times: list[float] = []

    def send(self, orders: list[Order]) -> None:
        self._waiting |= {order.worker: order for order in orders}
        self._lines[0].send(orders)

    def receive(self, seconds: float) -> list[Reply]:
        time.sleep(0.0002)
        elapsed, sound = time.perf_counter() - self._start, []
        for reply in (reply for line in self._lines for reply in line.receive(0)):
            order = self._waiting.pop(reply.worker, None)
            if isinstance(reply.content, Result) and reply.content.failure is None:
                sound.append(reply)
                self._times.append(elapsed)
            elif order:
                self._lines[1].send([order])
        if len(self._times) >= N / 2 and elapsed > self._factor * np.median(self._times):
            self._lines[1].send(list(self._waiting.values()))
            self._waiting.clear()
        return sound

    def call_off(self) -> None:
        for line in self._lines:
            line.call_off()


class Strategy(NamedTuple):
    M: kofn.CodedMatrix
    speculation: float | None = None


def trial(strategy: Strategy, spare: kofn.Cluster, x: Array, slowdowns: Array) -> tuple[float, float, float]:
    """One product's seconds, its workers' seconds until they answer or are called off, and its bytes."""
    M, factor = strategy
    backend, delays = M._session.backend, Delays(M, slowdowns)
    connect = backend.connect

    @contextmanager
    def slow_connect(job: Job, sent: Array) -> Iterator[Line]:
        with ExitStack() as lines:
            line: Line = SlowLine(lines.enter_context(connect(job, sent)), delays)
            if factor:
                backups = SlowLine(lines.enter_context(spare._backend.connect(job, sent)), delays)
                line = SpeculatingLine(line, backups, factor)
            yield line

    with mock.patch.object(backend, "connect", slow_connect):
        start = time.perf_counter()
        _, report = M._session.multiply(M._manifest, "ATx", x, Drill(), 60, recorded=False)
        end = time.perf_counter()
    moved = float(report.moved or 0)
    if factor:  # A backup on another machine must fetch its block too.
        moved += (len(delays.sent) - N) * (moved + M.stored_bytes) / N
    return end - start, sum(min(seconds, end - sent) for sent, seconds in delays.sent), moved


def measure(strategy: Strategy, spare: kofn.Cluster, x: Array, scenario: str, trials: int) -> list[str]:
    found = []
    for number in range(trials):
        try:
            found.append(trial(strategy, spare, x, SCENARIOS[scenario](np.random.default_rng(number))))
        except kofn.TooManyFailures:
            return ["fails", "fails", "", "", ""]
    seconds, work, moved = np.transpose(found)
    p50, p99 = 1000 * np.quantile(seconds, [0.5, 0.99])
    stored = strategy.M.stored_bytes
    return [
        f"{p50:.0f}",
        f"{p99:.0f}",
        f"{work.mean() / (N * SHARE):.2f}",
        f"{stored / 1e6:.1f}",
        f"{moved.mean() / 1e6:.2f}",
    ]


def compare(name: str, A: CSC, trials: int) -> None:
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    with tempfile.TemporaryDirectory() as store, kofn.local(store) as cluster, kofn.local(store) as spare:
        plain = cluster.encode(A, N, 0, scheme="uncoded", name="plain")
        spare.open("plain").multiply(x)
        strategies = {
            "wait for all": Strategy(plain),
            "speculation": Strategy(plain, 3),
            "replication": Strategy(cluster.encode(A, N, S, scheme="replication")),
            "min-weight": Strategy(cluster.encode(A, N, S)),
        }
        rows = []
        for scenario in SCENARIOS:
            for label, strategy in strategies.items():
                strategy.M.multiply(x)
                rows.append([scenario, label, *measure(strategy, spare, x, scenario, trials)])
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
