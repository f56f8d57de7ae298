"""Waiting for all, speculation, replication, coding and hedging, under the same delays and deaths.

Real worker processes compute and check real products. Twelve machines do not fit on one, so each
order also sleeps in proportion to its nonzeros: ``SHARE`` seconds for a twelfth of the matrix, times
the slowdown that the scenario draws for it.

The case "slower" has one worker three times slower for good, and shows how the hedged shares follow.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise, product
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import kofn
from benchmarks.common import add_matrices, arguments, block_bytes, real_matrices, table
from benchmarks.figures import Figure, print_figures, ratio
from benchmarks.lines import SHARE, Delays, N, S, SlowLine, SpeculatingLine
from kofn._types import CSC, Array
from kofn.backends.backend import Channel
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.products import Product

_DRAWS = (16, N)
DEATHS = f"{S} dead"
_SLOWER, _SLOWER_SHARE = 3, 0.1  # One worker's slowdown for good, and the others' seconds for a share.
SPECULATIONS = {"speculation at 1.5": 1.5, "speculation at 3": 3.0}


def _deaths(rng: np.random.Generator) -> Array:
    slowdowns = np.ones(_DRAWS)
    slowdowns[0, rng.permutation(N)[:S]] = 0
    return slowdowns


# The slowdown of each worker's first order, of its second, and so on. Zero is a death.
SCENARIOS: dict[str, Callable[[np.random.Generator], Array]] = {
    "none": lambda rng: np.ones(_DRAWS),
    "2% slow": lambda rng: np.where(rng.random(_DRAWS) < 0.02, 10.0, 1.0),
    "heavy tail": lambda rng: np.minimum(1 + rng.pareto(1.5, _DRAWS), 100),
    DEATHS: _deaths,
}


class Strategy(NamedTuple):
    M: kofn.CodedMatrix
    speculation: float | None = None


class Bench(NamedTuple):
    spare: kofn.Cluster
    """Idle workers, for speculation's backups."""
    x: Array
    round_trip: float
    trials: int


class Found(NamedTuple):
    p50: float
    p99: float
    work: float
    moved: float


def trial(strategy: Strategy, bench: Bench, slowdowns: Array) -> tuple[float, float, float]:
    """One product's seconds, its workers' seconds until they answer or are called off, and its bytes."""
    M, factor = strategy
    backend, delays = M._session.backend, Delays(M, slowdowns)
    connect = backend.connect

    @contextmanager
    def slow_connect(*job: Any) -> Iterator[Channel]:
        with ExitStack() as lines:
            line: Channel = SlowLine(lines.enter_context(connect(*job)), delays, bench.round_trip)
            if factor:
                spare = lines.enter_context(bench.spare._backend.connect(*job))
                line = SpeculatingLine(line, SlowLine(spare, delays, bench.round_trip), factor)
            yield line

    with mock.patch.object(backend, "connect", slow_connect):
        start = time.perf_counter()
        _, report = M._session.multiply(
            M._manifest, Product.ATX, bench.x, InjectedFaults(), 60, recorded=False
        )
        end = time.perf_counter()
    moved = float(report.moved or 0)
    if factor:  # A backup on another machine must fetch its block too.
        moved += (len(delays.sent) - N) * (moved + block_bytes(M)) / N
    return end - start, sum(min(seconds, end - sent) for sent, seconds in delays.sent), moved


def measure(strategies: dict[str, Strategy], bench: Bench, scenario: str) -> dict[str, Found]:
    """The strategies take turns, so that a noisy machine slows them alike. One that fails is left out."""
    trials: dict[str, list[tuple[float, float, float]]] = {label: [] for label in strategies}
    for number in range(bench.trials):
        for label in list(trials):
            if number == 0 or scenario == DEATHS:  # So that the dead are new, and their successors are up.
                trial(strategies[label], bench, np.ones(_DRAWS))
            try:
                slowdowns = SCENARIOS[scenario](np.random.default_rng(number))
                trials[label].append(trial(strategies[label], bench, slowdowns))
            except kofn.TooManyFailures:
                del trials[label]
    found = {}
    for label, own in trials.items():
        seconds, work, moved = np.transpose(own)
        p50, p99 = np.quantile(seconds, [0.5, 0.99])
        found[label] = Found(p50, p99, work.mean() / (N * SHARE), moved.mean())
    return found


def targets(name: str, found: dict[tuple[str, str], Found]) -> Iterator[Figure]:
    calm = found["none", "hedged"].p50
    yield ratio(f"{name}, none: p50 ÷ waiting for all", calm, found["none", "wait for all"].p50, "≤ 1.1")
    for scenario in ("2% slow", "heavy tail"):
        ours, early, late = (found[scenario, way] for way in ("hedged", *SPECULATIONS))
        best = min(early.p50, late.p50)
        yield ratio(f"{name}, {scenario}: p50 ÷ the better speculation", ours.p50, best, "≤ 1.05")
        yield ratio(f"{name}, {scenario}: p99 ÷ speculation at 3", ours.p99, late.p99, "≤ 0.7")
    yield ratio(f"{name}, {DEATHS}: p50 ÷ none", found[DEATHS, "hedged"].p50, calm, "≤ 2")


def compare(name: str, A: CSC, round_trip: float, trials: int) -> dict[tuple[str, str], Found]:
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    with tempfile.TemporaryDirectory() as store, kofn.local(store) as cluster, kofn.local(store) as spare:
        plain = cluster.encode(A, N, 0, scheme="uncoded", name="plain")
        spare.open("plain").multiply(x)
        strategies = {"wait for all": Strategy(plain)}
        strategies |= {label: Strategy(plain, factor) for label, factor in SPECULATIONS.items()}
        for scheme in ("min-weight", "hedged") if round_trip else ("replication", "min-weight", "hedged"):
            strategies[scheme] = Strategy(cluster.encode(A, N, S, scheme=scheme))
        bench = Bench(spare, x, round_trip, trials)
        all_found = {
            (scenario, label): found
            for scenario in SCENARIOS
            for label, found in measure(strategies, bench, scenario).items()
        }
    rows = []
    for scenario, (label, strategy) in product(SCENARIOS, strategies.items()):
        cells = ["fails", "fails", "", "", ""]
        if found := all_found.get((scenario, label)):
            cells = [f"{1000 * found.p50:.0f}", f"{1000 * found.p99:.0f}", f"{found.work:.2f}"]
            cells += [f"{strategy.M.stored_bytes / 1e6:.1f}", f"{found.moved / 1e6:.2f}"]
        rows.append([scenario, label, *cells])
    header = ["Scenario", "Strategy", "p50, ms", "p99, ms", "Work", "Stored, MB", "Moved, MB"]
    table(f"{name}, {trials} products each, {1000 * round_trip:.0f} ms added to a round trip", header, rows)
    return all_found


def one_slower(name: str, A: CSC, trials: int) -> Iterator[Figure]:
    """The second half of the products counts as settled. Equal workers take turns with the unequal ones."""
    equal = np.full(_DRAWS, _SLOWER_SHARE / SHARE)
    unequal = equal * np.where(np.arange(N) == N // 2, _SLOWER, 1)
    with kofn.local() as cluster:
        calm, slowed = (Strategy(cluster.encode(A, N, S, scheme="hedged")) for _ in range(2))
        bench = Bench(cluster, np.random.default_rng(0).standard_normal(A.shape[0]), 0, trials)
        times, shares = [], [slowed.M.summary()["share_nnz"]]
        for _ in range(trials):
            times.append((trial(calm, bench, equal)[0], trial(slowed, bench, unequal)[0]))
            shares.append(slowed.M.summary()["share_nnz"])
        longest = _SLOWER_SHARE * max(calm.M.summary()["share_nnz"]) * N / A.nnz
    even, settled = np.median(times[trials // 2 :], axis=0)
    # The best division has the overhead of any product, and work that is exactly in proportion to speed.
    best = even - longest + _SLOWER_SHARE * N / (N - 1 + 1 / _SLOWER)
    case = f"{name}, one worker {_SLOWER} times slower"
    yield ratio(f"{case}: p50 ÷ the best division", settled, best, "≤ 1.15")
    moves = [number for number, (old, new) in enumerate(pairwise(shares), 1) if old != new]
    detail = (
        f"moved after products {moves} of {trials}; it has {shares[-1][N // 2] * N / A.nnz:.2f} of a share"
    )
    yield Figure(f"{case}: moves once settled", sum(number > trials // 2 for number in moves), "≤ 0", detail)


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    parser.add_argument("--names", nargs="+", default=["bcsstk16", "cora_ml"])
    parser.add_argument("--trials", type=int, default=200)
    cases = ["near", "far", "slower"]
    parser.add_argument("--cases", "--links", nargs="+", choices=cases, default=cases)
    options = parser.parse_args()
    chosen = dict(found for name in options.names for found in real_matrices(options, f"{name}.*"))
    trials = 1 if options.quick else options.trials
    if "near" in options.cases:
        print_figures(
            [figure for name, A in chosen.items() for figure in targets(name, compare(name, A, 0, trials))]
        )
    if "far" in options.cases:
        compare(*next(iter(chosen.items())), SHARE, trials)
    if "slower" in options.cases:
        print_figures([figure for name, A in chosen.items() for figure in one_slower(name, A, trials)])


if __name__ == "__main__":
    main()
