"""Both paths on the emulator as a new account: their times, and the requests that `kofn plan` predicts."""

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import kofn
from benchmarks.common import add_matrices, arguments, emulated, real_matrices, seconds, table
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.products import Product
from tests.emulator.meter import metered

WAYS: dict[str, dict[str, Any]] = {
    "wait for all": {"scheme": "uncoded", "workers": 10},
    "min-weight": {"scheme": "min-weight"},
    "hedged": {"scheme": "hedged"},
}
_STRAGGLE, _SHARE = 3.0, 0.02  # The seconds that an order may be held up, and the share of orders that are.
_LAST_EVENT = 3.0  # Seconds after which an execution's last S3 event has come.


def _direct(cluster: kofn.Cluster, M: kofn.CodedMatrix, x: Any, slow: dict[int, float]) -> None:
    """As ``M.T @ x`` does it, but with a drill."""
    M._session.multiply(M._manifest, Product.ATX, x, InjectedFaults(slow), 120, recorded=False)


def _execution(cluster: kofn.Cluster, M: kofn.CodedMatrix, x: Any, slow: dict[int, float]) -> None:
    cluster.multiply(M, x, slow=slow)


def _series(
    emulator: Any, product: Callable[[dict[int, float]], None], count: int, share: float, rest: float
) -> tuple[list[float], Counter[str]]:
    """The times of some products after a warm-up, and their requests."""
    times = []
    for _ in range(2 if rest else 10):
        product({})
        time.sleep(rest)
    with metered(emulator) as requests:
        for number in range(count):
            held_up = np.flatnonzero(np.random.default_rng(number).random(10) < share)
            times.append(seconds(partial(product, dict.fromkeys(held_up.tolist(), _STRAGGLE))))
            time.sleep(rest)
    return times, requests


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    parser.add_argument("--products", type=int, default=200, help="direct ones, of each way")
    parser.add_argument("--executions", type=int, default=12, help="of each way")
    options = parser.parse_args()
    name, A = next(real_matrices(options, "bcsstk16.*"))
    x, times, counted = np.random.default_rng(0).standard_normal(A.shape[0]), [], []
    paths = {
        "direct_product": (_direct, 3 if options.quick else options.products, 0.0),
        "execution_product": (_execution, 1 if options.quick else options.executions, _LAST_EVENT),
    }
    with emulated(realistic=True) as emulator, kofn.aws() as cluster:
        for way, settings in WAYS.items():
            M, plan = cluster.encode(A, name="cloud", **settings), cluster.plan(A, **settings).summary()
            for path, (multiply, count, rest) in paths.items():
                product = partial(multiply, cluster, M, x)
                calm, requests = _series(emulator, product, count, 0.0, rest)
                stormy, _ = _series(emulator, product, count, _SHARE, rest)
                expected = plan["seconds" if path == "direct_product" else "execution_seconds"]
                found = [expected, *np.quantile(calm, [0.5, 0.99]), *np.quantile(stormy, [0.5, 0.99])]
                times.append([path, way, *(f"{1000 * value:,.0f}" for value in found)])
                predicted = plan["requests"][path]
                cells = [f"{predicted[kind]:.3g} / {requests[kind] / count:.3g}" for kind in predicted]
                counted.append(
                    [path, way, *cells, f"{sum(predicted.values()) * count / requests.total():.2f}"]
                )
        woken = [worker for worker, instance in emulator.instances.items() if instance.capacity]
    header = ["Path", "Way", "Planned, ms", "p50", "p99", f"p50, {_SHARE:.0%} slow", "p99"]
    table(f"{name}, emulated", header, sorted(times, key=lambda row: row[0]))
    header = ["Path", "Way", *predicted, "Planned ÷ counted"]
    table("Requests, planned / counted", header, sorted(counted, key=lambda row: row[0]))
    print(f"\nEC2 workers awake at the end: {woken or 'none'}")


if __name__ == "__main__":
    main()
