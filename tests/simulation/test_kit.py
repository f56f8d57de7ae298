"""The simulated surroundings behave as the real ones that they stand for."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.sparse as sp

import kofn
from kofn.storage.directory import DirectoryStore
from tests.simulation import Hang, MemoryStore, World, held_back, simulated_cluster
from tests.support import error, problem, sparse_error


def test_threads_wake_in_the_order_of_their_times_and_a_stall_delays_them():
    with World() as world:
        early, late, woken = world.machine("early", -60), world.machine("late", 60), []
        for machine, seconds in ((early, 3), (late, 2), (early, 1), (late, 9)):
            machine.start(lambda name=machine.name: woken.append((name, world.now)), after=seconds)
        late.stall(5)
        early.sleep(10)
        assert woken == [("early", 1), ("early", 3), ("late", 5), ("late", 9)]
        assert late.time() - early.time() == 120


def test_a_killed_machine_does_nothing_more_and_a_wait_for_it_is_a_hang():
    with World() as world:
        doomed, done = world.machine(), threading.Event()

        def tidy():
            try:
                doomed.sleep(5)
            finally:
                doomed.sleep(1)
                done.set()

        doomed.start(tidy)
        world.machine().start(doomed.kill, after=1)
        with pytest.raises(Hang, match="test"):
            world.machine("test").wait_until(done.is_set)


def test_an_error_in_a_thread_reaches_the_test():
    with World() as world, pytest.raises(ZeroDivisionError):
        world.machine().start(lambda: 1 / 0)
        world.machine().sleep(1)


def test_thread_pools_run_inline_only_within_a_world():
    with ThreadPoolExecutor(1) as pool:
        with World():
            assert pool.submit(threading.get_ident).result() == threading.get_ident()
        assert pool.submit(threading.get_ident).result() != threading.get_ident()


def test_the_store_in_memory_answers_as_a_directory_does(tmp_path):
    def answers(store):
        for key in ("a/b/c", "a/d", "ab"):
            store.put(key, [key.encode(), b"!"])
        yield store.create("a/d", [b"x"]), store.create("a/e", [b"x"]), bytes(store.exchange("a/e", [b"yz"]))
        yield store.children("a/"), store.files("a/"), store.files("a/", nested=True)
        yield bytes(store.get("a/d")), bytes(store.get_range("a/b/c", 2, 99))
        store.delete("a/")
        with pytest.raises(kofn.NotFound):
            store.get("a/d")
        yield store.children("")

    assert list(answers(MemoryStore())) == list(answers(DirectoryStore(tmp_path)))


@pytest.mark.parametrize("scheme", ["min-weight", "hedged"])
@pytest.mark.parametrize("on_disk", [False, True])
def test_injected_faults_and_timeouts_take_simulated_time(scheme, on_disk, tmp_path):
    A, x = problem()
    with simulated_cluster(tmp_path if on_disk else None) as cluster:
        M, world = cluster.encode(A, 7, 3, scheme=scheme), cluster._backend.world
        run = M.multiply(x, slow={1: 600}, fail=[2], corrupt=[3])
        assert (run.late, run.dead, run.wrong, error(run.y, A, x) < 1e-9) == ([1], [2], [3], True)
        B = sp.random_array((60, 5), density=0.3, rng=0)
        assert sparse_error(M.multiply(B, sparse=True).y, A, B) < 1e-9
        assert error(cluster.multiply(A, x, workers=4, scheme=scheme).y, A, x) < 1e-9
        began = world.now
        with pytest.raises(kofn.DeadlineExceeded):
            M.multiply(x, slow=dict.fromkeys(range(7), 600), timeout=100)
        assert world.now - began == pytest.approx(100, abs=0.01)


def test_a_worker_that_is_held_back_answers_after_the_others():
    A, x = problem()
    with simulated_cluster() as cluster, held_back(cluster, 0, until_heard=[3]):
        workers = cluster.encode(A, 4, 0).multiply(x, slow={3: 50}).report.workers
    assert workers[1].finished < 1 < 50 < workers[3].finished < workers[0].finished
