"""One process that encodes a directory of shards and multiplies it, watched from outside."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

_SCRIPT = """
import sys, time, numpy as np, kofn
kofn.Code.design(30, 5)
x = np.random.default_rng(0).standard_normal(int(sys.argv[3]))
with kofn.local(sys.argv[2]) as cluster:
    start = time.perf_counter()
    M = cluster.encode(sys.argv[1], 30, 5)
    for _ in range(10):
        M.T @ x
    print(time.perf_counter() - start)
"""


def _private_bytes(process: psutil.Process) -> int:
    """Resident memory that no file backs."""
    with suppress(psutil.NoSuchProcess):
        memory = process.memory_info()
        return int(memory.rss - getattr(memory, "shared", 0))
    return 0


def time_and_memory(shards: Path, rows: int) -> tuple[float, int]:
    """Seconds to encode and make ten products, and the largest private memory of any one process."""
    with tempfile.TemporaryDirectory() as store:
        job = psutil.Popen([sys.executable, "-c", _SCRIPT, shards, store, str(rows)], stdout=subprocess.PIPE)
        peak, deadline = 0, time.monotonic() + 1800
        while job.poll() is None:
            if time.monotonic() > deadline:
                job.kill()
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, *map(_private_bytes, [job, *job.children(recursive=True)]))
            time.sleep(0.03)
        return float(job.communicate()[0]), peak
