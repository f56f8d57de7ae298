"""EC2 workers are woken only when a product needs them, and never waited for in vain."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from queue import Empty

import pytest

import kofn
from kofn._surroundings import Clock
from kofn.backends.aws.caller.backend import AwsBackend
from kofn.backends.aws.clients import Clients
from tests.emulator.wire import refusal
from tests.stack import faults
from tests.stack.driving import failed, put_to_sleep, succeeded, take_order, upload
from tests.support import error, eventually, invoke, invoke_json, problem

A, x = problem()
STACK = ("--stack", "Kofn")


class Listener(kofn.Progress):
    def __init__(self):
        self.booted = []

    def booting(self, workers):
        self.booted += workers


@pytest.fixture(scope="module")
def job(emulator, stack):
    stack.encode(A, name="reserves")
    yield upload(emulator, A, x) | {"matrix": "@reserves"}
    stack.remove("reserves")


@pytest.fixture
def cold(emulator, job):
    """A new caller, of a stack whose instances would take an hour to boot."""
    put_to_sleep(emulator)
    with emulator.unkind(boot_seconds=3600), kofn.aws() as cluster:
        yield cluster
    put_to_sleep(emulator)


def capacities(emulator):
    return [instance.capacity for instance in emulator.instances.values()]


def test_both_demos_end_with_no_instance_up(emulator, cold):
    with faults.answers_after(emulator, 0, 5):  # Otherwise nothing waits for the liar, and it may be late.
        said = invoke_json("demo", *STACK)
    assert (said["late"], said["dead"], said["error_against_scipy"] < 1e-9) == ([1], [3], True)
    assert said["wrong"] == [5]
    output, _ = succeeded(emulator, emulator.start({"demo": True}))
    assert (1 in output["late"], output["dead"]) == (True, [3])
    assert capacities(emulator) == [0, 0]


@pytest.mark.parametrize("scheme", ["min-weight", "hedged"])
def test_a_solver_wakes_nobody(emulator, cold, monkeypatch, scheme):
    # However busy this machine is.
    monkeypatch.setattr("kofn.pipeline.schedule.reserves._STALL_BEFORE_A_BOOT", 600)
    M = cold.encode(A, scheme=scheme)
    assert max(error(M.T @ x, A, x) for _ in range(20)) < 1e-9
    assert M.multiply(x).report.summary()["reserve"] == [10, 11]
    assert (capacities(emulator), take_order(emulator, 10)) == ([0, 0], None)


class HurriedClock(Clock):
    """Skips five seconds whenever the test's thread has waited in vain, while ``hurries()`` is true."""

    def __init__(self, hurries):
        self.hurries, self._skipped = hurries, -3600.0  # No run may be listed before those of later tests.

    def time(self):
        return super().time() + self._skipped

    def monotonic(self):
        return super().monotonic() + self._skipped

    def take(self, queue, seconds):
        if threading.current_thread() is not threading.main_thread():
            return super().take(queue, seconds)
        try:
            return super().take(queue, min(seconds, 0.1))
        except Empty:
            self._skipped += 5 * self.hurries()
            raise


def test_a_boot_is_told_of_and_collects_one_order_and_then_the_worker_is_used(emulator, cold, monkeypatch):
    monkeypatch.setattr("kofn.backends.aws.caller.agent_calls._ORDER_EVERY", 3600)
    clock, listener = HurriedClock(lambda: len(sent) >= 2), Listener()
    with (
        faults.on_request(emulator, "SendMessage", lambda request: None) as sent,
        faults.refused(emulator, "worker-[01]/invocations", 403, "AccessDeniedException"),
        kofn.Cluster(AwsBackend(emulator.stack_name, Clients(clock=clock)), listener) as cluster,
    ):
        M = cluster.open("reserves")
        for _ in range(3):
            with pytest.raises(kofn.DeadlineExceeded, match=r"\[10, 11\] had to boot"):
                M.multiply(x, timeout=20)
        assert (len(sent), listener.booted[:2]) == (2, [10, 11])
        clock.hurries = lambda: False
        with emulator.unkind(boot_seconds=0):
            for _ in range(3):
                run = M.multiply(x, timeout=60)
                assert {10, 11} & set(run.used) and error(run.y, A, x) < 1e-9


def test_status_shows_the_wait_and_a_failed_boot_or_a_dead_letter_ends_it(emulator, cold, job):
    with faults.refused(emulator, "worker-[01]/invocations", 403, "AccessDeniedException"):
        execution = emulator.start(job, name="booting")
        eventually(lambda: capacities(emulator) == [1, 1] and cold.status("booting").booting == [10, 11])
    eventually(lambda: len(cold.status("booting").having("used")) == 8)
    rows = [line.split(maxsplit=1) for line in invoke("status", "booting", *STACK).stdout.splitlines()]
    assert ["booting", "10, 11"] in rows and ["answered", "2-9 (any 9 of 12 suffice)"] in rows
    spoil_both(emulator)
    name, cause = failed(emulator, execution)
    assert name == "TooManyFailures"
    assert "worker 10: its instance failed to boot" in cause and "Kofn-worker-11-dead" in cause


def test_a_direct_product_hears_of_a_failed_boot_and_a_dead_letter(emulator, cold):
    with (
        faults.refused(emulator, "worker-[01]/invocations", 403, "AccessDeniedException"),
        ThreadPoolExecutor(1) as thread,
    ):
        product = thread.submit(cold.open("reserves").multiply, x, timeout=60)
        eventually(lambda: capacities(emulator) == [1, 1])
        spoil_both(emulator)
        with pytest.raises(kofn.TooManyFailures, match=r"failed to boot.*Kofn-worker-11-dead"):
            product.result(90)


def test_a_worker_that_cannot_be_woken_is_dead_for_that_reason(emulator, cold):
    def refuse(request):
        if request.service == "autoscaling":
            return refusal(request, 403, "AccessDenied", "injected")
        return None

    with emulator.intercept(refuse), pytest.raises(kofn.TooManyFailures, match="scale Kofn-worker-10 to 1"):
        cold.open("reserves").multiply(x, fail=[0, 1], timeout=60)


def spoil_both(emulator):
    """Worker 10 ends its boot as cdk/boot.sh does when it fails. Worker 11's order is never finished."""
    emulator.client("autoscaling").set_desired_capacity(
        AutoScalingGroupName="Kofn-worker-10", DesiredCapacity=0
    )
    assert json.loads(eventually(lambda: take_order(emulator, 11))["Body"])["worker"] == 11
    eventually(lambda: take_order(emulator, 11) is None)
