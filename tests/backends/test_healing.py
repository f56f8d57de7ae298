"""A long solve on real processes outlasts signals, and what it no longer needs is freed."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Barrier

import numpy as np
import psutil
import pytest

import kofn
from kofn._surroundings import Clock
from kofn.backends.local import backend
from kofn.backends.local.dispatcher import Dispatcher
from kofn.backends.local.worker_queue import Watchdog
from kofn.pipeline.encode import encoder
from kofn.storage import keys
from tests.backends.faults import fork_server_of, processes_of
from tests.emulator.processes import gone
from tests.support import error, eventually, problem

A, x = problem()
NEVER = 3600


class PatrolClock(Clock):
    """The dispatcher's clock. Time passes only while ``runs()`` is true, and 20 ms then stand for any wait.

    At all other times it shows 0, so that no worker seems to hang however busy the machine is.
    """

    def __init__(self):
        self.runs, self.now, self.skipped = lambda: False, 0.0, 0.0

    def monotonic(self):
        return self.now + self.skipped

    def wait(self, event, seconds):
        is_set = event.wait(0.02)
        self.now = self.now + seconds if self.runs() else 0.0
        return is_set

    def run_while_stopped(self, *processes):
        self.runs = lambda: any(map(is_stopped, processes))


@pytest.fixture
def clock(monkeypatch):
    """The products keep the real clock, so that their deadlines come no sooner."""
    clock = PatrolClock()
    monkeypatch.setattr(backend, "Dispatcher", lambda processes, _: Dispatcher(processes, clock))
    return clock


@pytest.fixture
def own(tmp_path, clock):
    """A cluster with twelve workers that have all answered."""
    with kofn.local(tmp_path) as cluster:
        cluster.encode(A, 12, 0).multiply(x)
        yield cluster


def blocks(folder):
    return list(folder.rglob("worker-*"))


def is_stopped(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_STOPPED
    return False


def stop(*processes):
    for process in processes:
        process.suspend()
    eventually(lambda: all(map(is_stopped, processes)))


def having_orders(cluster):
    """List the workers that have been handed an order, and whose reply has not been taken."""
    dispatcher = cluster._backend._dispatcher
    with dispatcher._changed:
        return [worker for worker, queue in dispatcher._queues.items() if queue._current]


def test_frozen_workers_are_stragglers(own):
    M = own.encode(A)
    stop(*processes_of(own)[:3])
    assert all(error(M.T @ x, A, x) < 1e-9 for _ in range(300))
    assert not any(queue._waiting for queue in own._backend._dispatcher._queues.values())


def test_a_worker_that_dies_before_it_reads_an_order_costs_that_job_nothing(own):
    M, (idle, frozen, *_) = own.encode(A, 12, 0), processes_of(own)
    idle.kill()
    eventually(lambda: gone(idle))
    stop(frozen)
    with ThreadPoolExecutor(1) as pool:
        product = pool.submit(M.multiply, x, timeout=60)
        eventually(lambda: having_orders(own))  # All orders are handed over at once.
        frozen.kill()
        assert len(product.result().used) == 12


def test_a_worker_that_is_stopped_before_it_greets_is_not_left_behind(own, clock):
    M, queue = own.encode(A, 1, 0), own._backend._dispatcher._queues[0]
    stop(frozen := queue._process)
    queue._process = None  # As if its greeting had never come.
    clock.run_while_stopped(frozen)
    try:
        assert error(M.multiply(x, timeout=60).y, A, x) < 1e-9
        eventually(lambda: gone(frozen))
    finally:
        with suppress(psutil.NoSuchProcess):
            frozen.kill()


def test_a_stopped_worker_is_replaced_and_logged_while_the_caller_is_idle(own, clock, caplog):
    M, stopped = own.encode(A), processes_of(own)[:3]
    stop(*stopped)
    assert error(M.T @ x, A, x) < 1e-9
    clock.run_while_stopped(*stopped)
    eventually(lambda: all(map(gone, stopped)))
    assert caplog.text.count("has hung") == 3
    assert len(own.encode(A, 12, 0).multiply(x, timeout=60).used) == 12


@pytest.mark.parametrize("scheme", ["min-weight", "hedged"])
@pytest.mark.parametrize("everybody", [False, True])
def test_a_product_that_needs_stopped_workers_gets_new_ones(own, clock, scheme, everybody):
    M = own.encode(A, scheme=scheme)
    stopped = [fork_server_of(own), *processes_of(own)] if everybody else processes_of(own)[:5]
    stop(*stopped)
    clock.run_while_stopped(*stopped)
    assert error(M.multiply(x, timeout=60).y, A, x) < 1e-9


def test_a_worker_that_is_told_to_sleep_is_left_alone_for_that_long(own, clock, caplog):
    with ThreadPoolExecutor(1) as pool:
        product = pool.submit(own.encode(A, 1, 0).multiply, x, slow={0: NEVER}, timeout=60)
        (run,) = eventually(lambda: [run for run in own.runs() if run.state == "running"])
        eventually(lambda: having_orders(own))
        clock.runs = lambda: True
        eventually(lambda: clock.now > 10)
        assert "hung" not in caplog.text
        clock.skipped = NEVER
        eventually(lambda: "worker 0 has hung" in caplog.text)
        own.cancel(run.id)
        assert isinstance(product.exception(), kofn.Cancelled)


def test_a_process_that_is_busy_is_not_taken_to_hang():
    watchdog = Watchdog()
    with psutil.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            assert {watchdog.look(psutil.Process(busy.pid)) for _ in range(50)} == {0}
            busy.suspend()
            eventually(lambda: watchdog.look(psutil.Process(busy.pid)) > 6)
        finally:
            busy.kill()


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_the_fork_servers_death_costs_no_product(own, ending):
    M = own.encode(A)
    for _ in range(2):
        fork_server_of(own).send_signal(ending)
        for first in range(0, 12, 3):
            assert error(M.multiply(x, fail=range(first, first + 3), timeout=60).y, A, x) < 1e-9


def test_a_stopped_worker_of_a_dead_fork_server_ends_with_the_cluster(own):
    M, family = own.encode(A), processes_of(own)
    family[0].suspend()
    fork_server_of(own).kill()
    family[1].kill()
    M.T @ x
    own.close()
    eventually(lambda: all(map(gone, family)))


@pytest.mark.parametrize(("ending", "with_fork_server"), [(signal.SIGTERM, False), (signal.SIGKILL, True)])
def test_a_killed_callers_store_is_removed_and_a_living_ones_is_not(
    tmp_path, monkeypatch, ending, with_fork_server
):
    script = "import numpy as np, kofn, signal; M = kofn.local().encode(np.eye(9)); M.T @ np.ones(9)"
    script += "; print(signal.getsignal(signal.SIGTERM) == signal.SIG_DFL, flush=True); signal.pause()"
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "kofn-notes").mkdir()
    with psutil.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as caller:
        try:
            assert caller.stdout.readline() == b"True\n"
            kofn.local().close()
            assert len(blocks(tmp_path)) == 12
            for fork_server in caller.children() if with_fork_server else []:
                fork_server.kill()
        finally:
            caller.send_signal(ending)
    if with_fork_server:
        kofn.local().close()
    eventually(lambda: [path.name for path in tmp_path.iterdir()] == ["kofn-notes"])


def test_closing_a_named_matrix_keeps_it_and_frees_the_workers_memory(own):
    def resident():
        return np.array([worker.memory_info().rss for worker in processes_of(own)])

    before = resident()
    with own.encode(np.ones((1000, 1200)), 2, 0, name="large") as M:
        M.T @ np.ones(1000)
        holding, most_of_a_block = resident(), 0.9 * M.stored_bytes / 2
        holders = holding - before > most_of_a_block
        assert holders.sum() == 2
    eventually(lambda: ((holding - resident())[holders] > most_of_a_block).all())
    assert (own.open("large").T @ np.ones(1000)).round().tolist() == [1000] * 1200


@pytest.mark.parametrize("place", ["real_cluster", pytest.param("stack", marks=pytest.mark.emulated)])
def test_encoders_that_race_for_a_name_leave_one_encoding(request, place, monkeypatch):
    cluster = request.getfixturevalue(place)
    store, together = cluster._store, Barrier(4, timeout=60)
    old = keys.encoding("raced", keys.new_id(0))
    store.put(f"{old}worker-0", [b"left by an encoder that was killed long ago"])
    exchange = store.exchange
    monkeypatch.setattr(store, "exchange", lambda *arguments: (together.wait(), exchange(*arguments))[1])

    def encode(scale):
        with kofn.local() as scratch:
            made = scratch.encode(scale * A, 2, 0, name="raced")._manifest
            root = Path(scratch._store.uri(""))
            for path in filter(Path.is_file, (root / made.encoding.root).rglob("*")):
                store.put(str(path.relative_to(root)), [path.read_bytes()])
        encoder.seal(store, made)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(encode, (1, 2, 4, 8)))
    M = cluster.open("raced")
    assert store.children(keys.matrix("raced")) == [M._manifest.encoding.id, "manifest"]
    assert min(error(M.T @ x, scale * A, x) for scale in (1, 2, 4, 8)) < 1e-9
    cluster.remove("raced")
