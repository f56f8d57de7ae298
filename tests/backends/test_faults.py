"""On the local backend, each fault ends in the right product or a named error."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Timer
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import kofn
from kofn.storage.records import VERSION
from tests.backends.faults import disk_full, held_back, kill_encoder, processes_of
from tests.support import error, eventually, problem

A, x = problem()
NEVER = 3600


@pytest.fixture
def own(tmp_path):
    with kofn.local(tmp_path) as cluster:
        yield cluster


def files(root):
    return {path for path in root.rglob("*") if path.is_file()}


def test_any_s_workers_may_be_slow_dead_or_lying(cluster):
    with held_back(cluster, 0, until_heard=[5, 7]):
        run = cluster.encode(A).multiply(x, slow={3: NEVER}, fail=[5], corrupt=[7])
    assert (run.late, run.dead, run.wrong) == ([3], [5], [7])
    assert error(run.y, A, x) < 1e-9


def test_too_many_failures_end_the_run_while_others_still_sleep(cluster):
    asleep = dict.fromkeys(range(4, 12), NEVER)
    with pytest.raises(
        kofn.TooManyFailures, match=r"worker 0: its process died.*worker 3: its result failed"
    ):
        cluster.encode(A).multiply(x, fail=[0, 1], corrupt=[2, 3], slow=asleep, timeout=60)


def test_too_many_sleepers_meet_the_deadline(cluster, monkeypatch):
    heard = []  # The decoder's clock jumps once all who are awake have answered.
    clock = SimpleNamespace(time=lambda: time.time() + NEVER * (len(heard) == 8))
    monkeypatch.setattr("kofn.backends.product_loop.time", clock)
    monkeypatch.setattr(cluster._session.progress, "answered", lambda worker, state: heard.append(worker))
    with pytest.raises(kofn.DeadlineExceeded, match=r"workers \[0, 1, 2, 3\] did not answer"):
        cluster.encode(A).multiply(x, slow=dict.fromkeys(range(4), NEVER), timeout=60)


def test_frozen_workers_are_stragglers(own):
    M = own.encode(A)
    own.encode(A, 12, 0).multiply(x)
    for worker in processes_of(own)[:3]:
        worker.suspend()
    assert all(error(M.T @ x, A, x) < 1e-9 for _ in range(300))
    assert not any(queue._waiting for queue in own._backend._dispatcher._queues.values())


@pytest.mark.filterwarnings("ignore:.*did without it:kofn.KofnWarning")
def test_damaged_missing_and_newer_blocks_are_stragglers(own, tmp_path):
    M = own.encode(A, name="a")
    block = {i: next(tmp_path.rglob(f"worker-{i}")) for i in range(4)}
    block[0].write_bytes(block[0].read_bytes()[:-1] + b"\xff")
    block[1].write_bytes(block[1].read_bytes().replace(b'"kofn":"%d"' % VERSION, b'"kofn":"9"'))
    block[2].unlink()
    assert error(M.T @ x, A, x) < 1e-9
    with pytest.raises(kofn.TooManyFailures, match=r"checksum.*version 9.*upgrade kofn.*does not exist"):
        M.multiply(x, fail=[3])


def test_a_damaged_manifest_is_named_and_can_be_replaced(own, tmp_path):
    own.encode(A, name="a")
    (tmp_path / "matrices/a/manifest").write_bytes(b"junk")
    with pytest.raises(kofn.DamagedRecord, match="matrices/a/manifest"):
        own.open("a")
    assert error(own.encode(A, name="a").T @ x, A, x) < 1e-9


@pytest.mark.parametrize("writes", [6, 16], ids=["among the blocks", "before the manifest"])
def test_a_killed_encoder_publishes_nothing(own, tmp_path, writes):
    own.encode(A, name="old")
    for name in ("old", "new"):
        kill_encoder(tmp_path, name, after=writes)
    assert error(own.open("old").T @ x, A, x) < 1e-9
    with pytest.raises(kofn.NotFound):
        own.open("new")
    assert error(own.encode(A, name="new").T @ x, A, x) < 1e-9


@pytest.mark.parametrize("room", [0, 7, 16])
def test_a_full_disk_loses_nothing_and_leaves_nothing(own, tmp_path, room):
    own.encode(A, name="a")
    before = files(tmp_path)
    with disk_full(tmp_path, after=room):
        with pytest.raises(kofn.StoreError, match="No space left on device; free some space"):
            own.encode(2 * A, name="a")
        with pytest.raises(kofn.StoreError, match="No space left"):
            own.open("a").multiply(x)
    assert files(tmp_path) == before
    assert error(own.open("a").T @ x, A, x) < 1e-9


def test_ten_jobs_at_once_each_with_its_own_faults(cluster):
    M = cluster.encode(A)
    vectors = np.random.default_rng(0).standard_normal((10, 60))

    def job(i):
        return M.multiply(vectors[i], fail=[i], slow={i + 1: NEVER}, corrupt=[i + 2], timeout=60)

    with ThreadPoolExecutor(10) as pool:
        for run, vector in zip(pool.map(job, range(10)), vectors, strict=True):
            assert error(run.y, A, vector) < 1e-9


def test_a_cancelled_run_does_not_hold_up_the_next(own, tmp_path):
    M = own.encode(A)
    with ThreadPoolExecutor(1) as pool, kofn.local(tmp_path) as other:
        stuck = pool.submit(M.multiply, x, slow=dict.fromkeys(range(12), NEVER), timeout=60)
        (start,) = eventually(lambda: list(tmp_path.glob("runs/*/start")))
        assert other.cancel(start.parent.name)
        with pytest.raises(kofn.Cancelled):
            stuck.result(30)
        assert not other.cancel(start.parent.name)
    assert error(M.multiply(x, timeout=30).y, A, x) < 1e-9


@pytest.mark.parametrize("name", ["..", "../a", "a/b", "/etc", "a\\b", "", ".hidden", "a\n", "a*", "a" * 101])
def test_names_cannot_leave_their_folder(own, tmp_path, name):
    for use in (lambda: own.encode(A, name=name), lambda: own.open(name), lambda: own.cancel(name)):
        with pytest.raises(kofn.InputError, match="cannot name"):
            use()
    assert not files(tmp_path)


def test_a_worker_that_dies_before_it_reads_an_order_costs_that_job_nothing(own):
    M = own.encode(A, 2, 0)
    M.multiply(x)
    idle, frozen = processes_of(own)
    idle.kill()
    frozen.suspend()
    Timer(0.3, frozen.kill).start()
    assert M.multiply(x, timeout=30).used == [0, 1]


def test_a_waiting_run_shows_its_workers_and_one_that_the_drill_kills_is_never_late(tmp_path):
    A, x = problem()
    with kofn.local(tmp_path) as cluster, ThreadPoolExecutor(1) as thread:
        M = cluster.encode(A)
        assert all(M.multiply(x, fail=[11]).dead == [11] for _ in range(10))
        stuck = thread.submit(M.multiply, x, slow=dict.fromkeys(range(4), 600))
        eventually(
            lambda: (
                cluster.runs(1)[0].state == "running" and cluster.runs(1)[0].having("late") == [0, 1, 2, 3]
            )
        )
        cluster.cancel(cluster.runs(1)[0].id)
        assert isinstance(stuck.exception(60), kofn.Cancelled)


def test_a_run_that_has_no_record_yet_does_not_hide_the_latest_one(own, tmp_path):
    run = own.multiply(A, x)
    (tmp_path / "runs" / "29990101-000000-0000000000").mkdir()
    assert [report.id for report in own.runs(1)] == [run.id]


def test_a_name_without_its_at_sign_is_pointed_out(own):
    own.encode(A, 2, name="bridge")
    with pytest.raises(kofn.NotFound, match="write @bridge"):
        own.multiply("bridge", x)


def test_a_worker_that_is_stopped_before_it_greets_is_not_left_behind(own):
    M = own.encode(A, 1, 0)
    M.multiply(x)
    (frozen,) = processes_of(own)
    frozen.suspend()
    own._backend._dispatcher._queues[0]._process = None  # As if its greeting had never come.
    try:
        assert error(M.multiply(x, timeout=60).y, A, x) < 1e-9
        eventually(lambda: not frozen.is_running() or frozen.status() == psutil.STATUS_ZOMBIE, 10)
    finally:
        with suppress(psutil.NoSuchProcess):
            frozen.kill()
