"""Many runs under random faults, counting right, refused, wrong and hung. The last two must be 0."""

import io
import os
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from threading import Thread, Timer
from typing import Any
from unittest import mock

import h5py
import numpy as np
import psutil
import scipy.sparse as sp

import kofn
from benchmarks.common import arguments, emulated, table
from benchmarks.endurance import endure
from kofn.pipeline.model.parties import LEVELS
from kofn.storage import keys
from kofn.storage.records import VERSION
from tests.backends import faults as machine
from tests.emulator.proxy import OUTAGES, Proxy
from tests.stack import faults as cloud
from tests.support import error, eventually, problem, sparse_error

WORKERS, STRAGGLERS = 12, 3
PRODUCTS = ("gram", "sparse Ax", "ATx", "Ax")
OUTCOMES = ("right", "refused", "needlessly refused", "wrong", "hung")
# How many workers each fault can cost; None where it may end the run by itself.
Faults = dict[str, tuple[int | None, Callable[[], AbstractContextManager[Any]]]]


@contextmanager
def soon(rng: np.random.Generator, within: float, act: Callable[[], object]) -> Iterator[None]:
    timer = Timer(rng.uniform(0, within), act)
    timer.start()
    yield
    timer.join()


def encode(cluster: kofn.Cluster, scheme: str) -> kofn.CodedMatrix:
    """A hedged matrix is cut by rows alone, so that its Aᵀx and its AᴴA x are sums."""
    if scheme in LEVELS:
        return cluster.encode(problem()[0], name="soak", hide=scheme)
    return cluster.encode(
        problem()[0], name="soak", scheme=scheme, product="Ax" if scheme == "hedged" else "both"
    )


def _damaged(content: bytes) -> bytes:
    return content[:-1] + bytes([content[-1] ^ 1])


def _newer(content: bytes) -> bytes:
    return content.replace(b'"kofn":"%d"' % VERSION, b'"kofn":"9"')


@contextmanager
def block_spoiled(
    cluster: kofn.Cluster, rng: np.random.Generator, scheme: str, edit: Callable[[bytes], bytes]
) -> Iterator[None]:
    """Store the matrix afresh, so that no worker has it cached, and edit a block, a piece or their index."""
    manifest = encode(cluster, scheme)._manifest
    stripe = manifest.stripes[rng.integers(len(manifest.stripes))]
    key = keys.owned(manifest.encoding.folder(stripe.label), int(rng.integers(WORKERS)))
    if manifest.encoding.code.hedged:  # Pieces are read by range, so only the index shows a version.
        folder = manifest.encoding.folder(stripe.product if edit is _newer else stripe.label)
        key = keys.pieces(folder, int(rng.integers(3)) if scheme in LEVELS[1:] else None)
    sound = bytes(cluster._store.get(key))
    cluster._store.put(key, [edit(sound)])
    yield
    cluster._store.put(key, [sound])


def common_faults(cluster: kofn.Cluster, rng: np.random.Generator, scheme: str, run_takes: float) -> Faults:
    def cancel() -> None:
        for run in cluster._store.children(keys.RUNS)[-20:]:
            with suppress(kofn.NotFound):
                cluster.cancel(run)

    cost = None if scheme in ("hedged", *LEVELS) else 1  # What is stored once has no substitute.
    return {
        "none": (0, nullcontext),
        "a damaged block": (cost, partial(block_spoiled, cluster, rng, scheme, _damaged)),
        "a newer block": (cost, partial(block_spoiled, cluster, rng, scheme, _newer)),
        "cancelled": (None, partial(soon, rng, run_takes, cancel)),
    }


def local_faults(cluster: kofn.Cluster, rng: np.random.Generator, scheme: str, store: Path) -> Faults:
    def hit_worker(blow: signal.Signals) -> None:
        with suppress(psutil.NoSuchProcess, IndexError):
            workers = machine.processes_of(cluster)
            workers[int(pick * len(workers))].send_signal(blow)

    @contextmanager
    def worker_stopped() -> Iterator[None]:
        """Nobody wakes it. A product that needs everybody then shows that it is replaced."""
        with soon(rng, 0.005, partial(hit_worker, signal.SIGSTOP)):
            yield
        cluster.multiply(*problem(), stragglers=0, timeout=60)

    pick, writes = rng.random(), int(rng.integers(16))
    return common_faults(cluster, rng, scheme, 0.02) | {
        "a worker killed": (1, partial(soon, rng, 0.005, partial(hit_worker, signal.SIGKILL))),
        "a worker stopped": (1, worker_stopped),
        "the disk full": (None, partial(machine.disk_full, store, after=writes % 4)),
        "an encoder killed": (0, lambda: nullcontext(machine.kill_encoder(store, "soak", after=writes))),
    }


@contextmanager
def outage(proxy: Any, rng: np.random.Generator, kind: str) -> Iterator[None]:
    """The caller's network fails for some seconds, at a random byte of the run's traffic."""
    proxy.fail(kind, rng.uniform(1, 6), after=int(rng.integers(20_000)))
    yield
    proxy.mend()


def stack_faults(
    cluster: kofn.Cluster, rng: np.random.Generator, scheme: str, emulator: Any, proxy: Any
) -> Faults:
    refused, killed = partial(cloud.refused, emulator), partial(cloud.killed, emulator)
    invoke, skip = f"worker-{rng.integers(10)}/invocations", int(rng.integers(20))
    return common_faults(cluster, rng, scheme, 1.5) | {
        "events lost": (0, partial(cloud.events_lost, emulator)),
        "events repeated": (0, partial(cloud.events_tripled, emulator)),
        "events regrouped": (0, partial(cloud.events_regrouped, emulator, 4)),
        "an invoke throttled": (1, partial(refused, invoke, 429, "TooManyRequestsException")),
        "an invoke refused": (1, partial(refused, invoke, 403, "AccessDeniedException")),
        "an invoke that hangs": (1, partial(cloud.hung, emulator, invoke, times=1)),
        "a send refused": (1, partial(refused, "SendMessage", 403, "AccessDenied", times=1)),
        "S3 503": (0, partial(refused, "^s3 ", 503, "SlowDown", times=3, skip=skip)),
        "S3 409": (0, partial(refused, "PUT .*/outcome", 409, "ConditionalRequestConflict", times=2)),
        "a decoder killed": (0, partial(killed, "decoder", "SendTask")),
        "an encoder killed": (None, partial(killed, "encoder", "PUT .*/runs/.*/(plan|job)")),
        "an agent killed": (1, partial(soon, rng, 1.0, emulator.instances[10].kill)),
        **{f"network: {kind}": (0, partial(outage, proxy, rng, kind)) for kind in OUTAGES},
    }


def _error(y: Any, x: Any, product: str) -> float:
    A, measure = problem()[0], sparse_error if sp.issparse(x) else error
    return float(measure(y, A.T if product == "Ax" else A, A @ x if product == "gram" else x))


def judge(attempt: Callable[[], kofn.Run], x: Any, product: str, tolerable: bool, patience: float) -> str:
    answer: Future[kofn.Run] = Future()

    def run() -> None:
        try:
            answer.set_result(attempt())
        except Exception as failure:
            answer.set_exception(failure)

    Thread(target=run, daemon=True).start()
    try:
        return "right" if _error(answer.result(patience).y, x, product) <= 1e-9 else "wrong"
    except TimeoutError:
        return "hung"
    except kofn.KofnError as refusal:  # Any other exception ends the soak, loudly.
        if tolerable:
            print(f"needlessly refused: {refusal}", file=sys.stderr)
        return "needlessly refused" if tolerable else "refused"


def _execution(cluster: kofn.Cluster, x: Any, **options: Any) -> kofn.Run:
    return cluster.multiply("@soak", x, **options)


def _direct(cluster: kofn.Cluster, x: Any, **options: Any) -> kofn.Run:
    return cluster.open("soak").multiply(x, **options)


def soak(
    cluster: kofn.Cluster,
    faults: Callable[[np.random.Generator, str], Faults],
    scheme: str,
    runs: int,
    seed: int,
    timeout: float,
    only: str,
) -> Counter[tuple[str, str]]:
    """Each run has one fault of the surroundings, and up to five workers slow, dead or lying.

    The fault is one of those whose names start with ``only``. The products take turns. Each run is counted
    under its fault, and again under its product.
    """
    counts: Counter[tuple[str, str]] = Counter()
    encode(cluster, scheme).warm()
    for number in range(runs):
        rng = np.random.default_rng([seed, number])
        choices = faults(rng, scheme)
        fault = str(rng.choice([name for name in choices if name.startswith(only)] or ["none"]))
        cost, cause = choices[fault]
        victims = rng.permutation(WORKERS)[: rng.choice(6, p=[0.15, 0.25, 0.25, 0.2, 0.1, 0.05])]
        fates = rng.integers(3, size=len(victims))
        injected: dict[str, Any] = {
            "fail": victims[fates == 0].tolist(),
            "corrupt": victims[fates == 1].tolist(),
        }
        injected["slow"] = {int(i): rng.choice([0.05, 200]) for i in victims[fates == 2]}
        kind = PRODUCTS[number % len(PRODUCTS)]
        kind = kind.removeprefix("sparse ") if scheme in LEVELS else kind
        product = kind.removeprefix("sparse ")
        length = problem()[0].shape[product != "ATx"]
        x: Any = rng.standard_normal((length, rng.integers(1, 4)))
        if sparse := kind != product:
            x = sp.random_array((length, 25), density=0.03, rng=rng)
        # A hedged product needs only one worker, but it outvotes no more than s liars.
        tolerable = cost is not None and (
            len(injected["corrupt"]) <= STRAGGLERS
            if scheme == "hedged"
            else cost + len(victims) <= STRAGGLERS
        )
        # On a stack, the first is an execution and the second calls the workers directly.
        way = _execution if number % 3 else _direct
        attempt = partial(way, cluster, x, product=product, sparse=sparse, timeout=timeout, **injected)
        with cause():
            outcome = judge(attempt, x, product, tolerable, timeout + 60)
        counts.update([(fault, outcome), (kind, outcome)])
    return counts


def _leftovers(cluster: kofn.Cluster) -> set[str]:
    found = (
        folder + name for folder in keys.OF_PRODUCTS for name in cluster._store.files(folder, nested=True)
    )
    return {key for key in found if not key.endswith("/closed") and not key.startswith(keys.PRESENCE)}


def soak_pca(cluster: kofn.Cluster, emulator: Any, runs: int, seed: int) -> Counter[tuple[str, str]]:
    """Run the PCA as an execution, with one fault of the surroundings and up to three workers at fault.

    A run is right only if it has the scores of a calm one, bit for bit, and leaves nothing behind.
    """
    A, counts = io.BytesIO(), Counter[tuple[str, str]]()
    sp.save_npz(A, sp.csr_array(np.random.default_rng(0).poisson(0.3, (300, 200))))
    cluster._store.put("inputs/soak.npz", [A.getvalue()])
    options = {"k": 3, "variable_genes": 50, "scale": True, "max_value": 10}
    given = {"matrix": cluster._store.uri("inputs/soak.npz"), "log1p": True, "workers": 10, "pca": options}

    def scores(execution: str) -> Any:
        if emulator.wait(execution, seconds=300)["status"] != "SUCCEEDED":
            return None
        with h5py.File(io.BytesIO(cluster._store.get(keys.pca_result(execution.rpartition(":")[2])))) as file:
            return file["obsm/X_pca"][:]

    calm = scores(emulator.start(given))
    for number in range(runs):
        rng, name, before = np.random.default_rng([seed, number]), f"soak-{number}", _leftovers(cluster)
        arn, skip = (
            f"{emulator.machine_arn.replace(':stateMachine:', ':execution:')}:{name}",
            int(rng.integers(40)),
        )
        stop = partial(emulator.client("stepfunctions").stop_execution, executionArn=arn)
        after = partial(cloud.on_request, emulator, "PUT ", times=1, skip=2 + skip)
        faults: dict[str, Callable[[], Any]] = {
            "none": nullcontext,
            "the driver killed": partial(cloud.killed, emulator, "driver", "PUT .*/pca/", skip=skip % 10),
            "S3 503": partial(cloud.refused, emulator, "^s3 ", 503, "SlowDown", times=3, skip=4 * skip),
            "an invoke throttled": partial(
                cloud.refused, emulator, "worker-0/", 429, "TooManyRequestsException"
            ),
            "cancelled": partial(after, partial(_in_the_background, partial(cluster.cancel, name))),
            "stopped in the console": partial(after, partial(_in_the_background, stop)),
        }
        fault, victims = list(faults)[number % len(faults)], rng.permutation(10)[: rng.integers(4)].tolist()
        drill = {
            "fail": victims[:1],
            "corrupt": victims[1:2],
            "slow": dict.fromkeys(map(str, victims[2:]), 200),
        }
        try:
            with faults[fault]():
                found = scores(emulator.start(given | drill, name=name))
            eventually(lambda: not emulator.conditions._running and _leftovers(cluster) <= before)  # noqa: B023
        except (TimeoutError, AssertionError):
            print(f"{name} hangs, or has left {_leftovers(cluster) - before}", file=sys.stderr)
            outcome = "hung"
        else:
            refusal = "refused" if fault.startswith(("cancelled", "stopped")) else "needlessly refused"
            outcome = refusal if found is None else "right" if np.array_equal(found, calm) else "wrong"
        counts.update([(fault, outcome), ("pca", outcome)])
    return counts


def _in_the_background(action: Callable[[], object], request: object) -> None:
    Thread(target=action, daemon=True).start()


def main() -> int:
    parser = arguments(__doc__)
    parser.add_argument("--local", type=int, default=500, help="runs of each scheme on this machine")
    parser.add_argument("--moto", type=int, default=60, help="runs of each scheme on the emulated stack")
    parser.add_argument("--pca", type=int, default=30, help="executions of a PCA on the emulated stack")
    parser.add_argument("--long", type=int, default=20_000, help="products of each scheme's long run")
    parser.add_argument(
        "--schemes", nargs="+", default=["min-weight", "hedged", *LEVELS], help="or what to hide"
    )
    parser.add_argument("--realistic", action="store_true", help="the stack as on a new account")
    parser.add_argument("--only", default="", help="only the faults whose names start so, such as network")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    local_runs, stack_runs, products = (
        (3, 0, 200) if options.quick else (options.local, options.moto, options.long)
    )
    results, start = {}, time.monotonic()
    with tempfile.TemporaryDirectory() as store, kofn.local(store) as cluster:
        faults = partial(local_faults, cluster, store=Path(store))
        for scheme in options.schemes if local_runs else ():
            results[f"Local, {scheme}"] = soak(
                cluster, faults, scheme, local_runs, options.seed, timeout=1, only=options.only
            )
    if stack_runs or (options.pca and not options.quick):
        with (
            emulated(realistic=options.realistic, parties=3) as emulator,
            Proxy(emulator.endpoint) as proxy,
            mock.patch.dict(os.environ, AWS_ENDPOINT_URL=proxy.url),
            kofn.aws() as cluster,
        ):
            faults = partial(stack_faults, cluster, emulator=emulator, proxy=proxy)
            results["Emulated, the PCA"] = soak_pca(cluster, emulator, options.pca, options.seed)
            for scheme in options.schemes if stack_runs else ():
                results[f"Emulated, {scheme}"] = soak(
                    cluster,
                    faults,
                    scheme,
                    stack_runs,
                    options.seed,
                    timeout=120 if options.realistic else 15,
                    only=options.only,
                )
            print(f"The caller's network failed {proxy.outages} times.")
    enduring = [scheme for scheme in options.schemes if products and scheme not in LEVELS]
    bad = sum(endure(scheme, products, options.seed) for scheme in enduring)
    for title, counts in results.items():
        kinds = [kind for kind in (*PRODUCTS, "pca") if any(name == kind for name, _ in counts)]
        names = [*sorted({name for name, _ in counts} - set(kinds)), *kinds]
        rows = [[name, *(counts[name, end] for end in OUTCOMES)] for name in names]
        totals = [sum(counts[kind, end] for kind in kinds) for end in OUTCOMES]
        table(title, ["Fault besides the drill, or product", *OUTCOMES], [*rows, ["all", *totals]])
        bad += totals[-2] + totals[-1]
    print(f"\n{time.monotonic() - start:.0f} s")
    return 1 if bad else 0


if __name__ == "__main__":
    sys.exit(main())
