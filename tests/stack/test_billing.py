"""The requests that `kofn plan` predicts, against those that the emulator counts.

A busy machine adds looks and counts, so each product has its order of events fixed.
benchmarks/cloud.py counts with the latencies, and for the hedged scheme too.
"""

import threading

import pytest
from moto.stepfunctions.parser.asl.component.common.timeouts.timeout import TimeoutSecondsPath

import kofn
from tests.emulator.meter import metered
from tests.stack import faults
from tests.stack.driving import put_to_sleep
from tests.support import eventually, problem

A, x = problem()
ASKED = 10  # The two EC2 workers are in reserve.


def running(emulator):
    return emulator.conditions._running


def watched(emulator, pattern):
    return faults.on_request(emulator, pattern, lambda request: None)


def in_step(emulator, pattern, *, then=None):
    """Hold the requests that match until every worker has one, and until ``then()`` has returned."""
    everyone = threading.Barrier(ASKED, then)

    def hold(request):
        everyone.wait(60)

    return faults.on_request(emulator, pattern, hold, times=ASKED)


def direct_product(emulator, cluster, M):
    """Every worker is called before any answers."""
    with in_step(emulator, r"worker-\d/invocations"), watched(emulator, "PUT .*/closed") as closings:
        M.T @ x
        eventually(lambda: closings and not running(emulator))


def execution_product(emulator, cluster, M):
    """The token is stored, all the results land, and the last event ends the run before the others come."""
    held = []

    def divert(event, deliver):
        held.append((deliver, event))
        if len(held) == ASKED:
            deliver(event)

    def after_the_first_count():
        eventually(lambda: tokens and running(emulator) == ASKED)

    with (
        watched(emulator, "PUT .*/token") as tokens,
        in_step(emulator, "PUT .*/results/", then=after_the_first_count),
        emulator.divert_s3_events(divert),
    ):
        cluster.multiply(M, x)
    decoders = emulator.functions[emulator.function("decoder").name]
    all_heard = decoders.invocations + ASKED - 1
    for deliver, event in held[:-1]:
        deliver(event)
    eventually(lambda: decoders.invocations >= all_heard and not running(emulator))


def test_the_plan_predicts_the_requests(emulator, monkeypatch):
    # Nothing falls due with time.
    monkeypatch.setattr("kofn.pipeline.schedule.reserves._STALL_BEFORE_A_BOOT", 600)
    monkeypatch.setattr("kofn.backends.aws.caller.backend._PRESENCE_HOLDS", 600)
    monkeypatch.setattr(TimeoutSecondsPath, "_eval_seconds", lambda self, env: 600)
    put_to_sleep(emulator)
    with kofn.aws() as cluster:
        M, planned = cluster.encode(A, name="planned"), cluster.plan(A).summary()
        execution_product(emulator, cluster, M)  # The plan is for warm workers.
        direct_product(emulator, cluster, M)
        for product, first_looks in ((direct_product, 0), (execution_product, ASKED)):
            with metered(emulator) as counted, watched(emulator, "GET .*/closed") as looks:
                product(emulator, cluster, M)
            # A worker that is held up for a quarter of a second looks again whether its job has ended.
            counted["s3_reads"] -= max(0, len(looks) - first_looks)
            expected = planned["requests"][product.__name__]
            assert counted.total() == pytest.approx(sum(expected.values()), rel=0.16), (counted, expected)
        cluster.remove("planned")
    assert 1 < planned["execution_seconds"] < 10 and "EC2" in planned["left_out"][0]
