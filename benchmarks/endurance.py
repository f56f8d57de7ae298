"""The soak's long run: a solver's products under a steady rain of kills and stops, with what they leave."""

import os
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from threading import Thread

import numpy as np
import psutil

import kofn
from benchmarks.common import table
from tests.backends.faults import fork_server_of
from tests.support import error, problem

_DROP_EVERY = 50  # Products.
_STAGES = 5
_MOST_GROWTH = (20, 20, 15, 13, 0)
"""Of each column of ``_held``, from the first stage to the last. Workers may be missing at any moment."""


def _family(store: Path) -> list[psutil.Process]:
    """The workers and the fork server of this store, with the orphans of earlier fork servers."""
    found = psutil.process_iter(["cmdline"])
    return [
        p for p in found if {"kofn.backends.local.fork_server", str(store)} <= set(p.info["cmdline"] or ())
    ]


def _strike(cluster: kofn.Cluster, store: Path, rng: np.random.Generator, drops: Counter[str]) -> None:
    blow = (signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP)[rng.integers(3)]
    with suppress(psutil.NoSuchProcess, TypeError, ValueError):  # There may be nobody to hit.
        family = _family(store)
        victim = fork_server_of(cluster) if rng.random() < 0.02 else family[rng.integers(len(family))]
        victim.send_signal(blow)
        drops[blow.name] += 1


def _held(store: Path) -> list[int]:
    caller, family, largest = psutil.Process(), _family(store), 0
    for process in family:
        with suppress(psutil.NoSuchProcess):
            largest = max(largest, process.memory_info().rss)
    files = sum(len(names) + len(folders) for _, folders, names in os.walk(store))
    return [caller.memory_info().rss >> 20, largest >> 20, caller.num_fds(), len(family), files]


def endure(scheme: str, products: int, seed: int) -> int:
    """Print a table, and give the number of things that went wrong."""
    (A, x), rows, outcomes, drops = problem(), [], Counter[str](), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        store, slowest, rng = Path(folder), 0.0, np.random.default_rng(seed)
        with kofn.local(store) as cluster:
            M = cluster.encode(A, scheme=scheme)
            M.timeout = 60
            M.T @ x
            blows = []
            for stage in range(1, _STAGES + 1):
                for number in range(products // _STAGES):
                    if number % _DROP_EVERY == 0:  # From a thread, so that it falls inside a product.
                        blows.append(Thread(target=_strike, args=(cluster, store, rng.spawn(1)[0], drops)))
                        blows[-1].start()
                    start = time.monotonic()
                    try:
                        outcomes["right" if error(M.T @ x, A, x) <= 1e-9 else "wrong"] += 1
                    except kofn.KofnError as refusal:
                        outcomes[type(refusal).__name__] += 1
                    slowest = max(slowest, time.monotonic() - start)
                rows.append([stage * (products // _STAGES), *_held(store)])
            for blow in blows:
                blow.join(10)
        left = _family(store)
    header = ["Products", "Caller, MB", "Largest worker, MB", "Descriptors", "Processes", "Files"]
    table(f"A long run, {scheme}", header, rows)
    print(f"\n{dict(outcomes)} under {dict(drops)}; slowest {slowest:.1f} s; {len(left)} processes were left")
    growth = np.subtract(rows[-1], rows[0])[1:]
    return outcomes.total() - outcomes["right"] + len(left) + int((growth > _MOST_GROWTH).sum())
