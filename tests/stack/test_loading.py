"""Loading is not straggling: each share is loaded once, however long that takes."""

import itertools
import threading
from collections import Counter

import pytest

import kofn
from tests.stack import faults
from tests.support import problem, same_bits

A, x = problem(60, 100)
PIECES = r"GET \S*-0/pieces"


@pytest.fixture
def own(emulator, monkeypatch):
    """A caller that expects loading to take very long, and has no patience with anything else."""
    monkeypatch.setattr("kofn.backends.aws.fleet.S3_SPEED", 1.0)
    for name in ("_AFTER_THE_END", "_LEAST_SILENCE", "_TIMES_THE_SLOWEST"):
        monkeypatch.setattr(f"kofn.backends.aws.caller.lambda_calls.{name}", 0)
    with kofn.aws(emulator.stack_name) as cluster:
        yield cluster


def loads(reads):
    """How often each worker has read each range of the stripe."""
    return Counter((request.access_key, request.headers["range"]) for request in reads)


def test_a_first_product_waits_for_a_worker_that_is_loading(emulator, own, monkeypatch, caplog):
    M = own.encode(A, 3, 1, scheme="hedged")
    answers, looks, overdue = [], itertools.count(), threading.Event()

    def looking(event, seconds):
        if found := event.wait(seconds):
            answers.append(event)
        if len(answers) >= 2 and next(looks) >= 4:
            overdue.set()
        return found

    monkeypatch.setattr(own._backend.clock, "wait", looking)
    with (
        faults.on_request(emulator, PIECES, lambda request: None) as reads,
        faults.on_request(emulator, PIECES, lambda request: overdue.wait(60) and None, times=1),
    ):
        run = M.multiply(x)
    assert overdue.is_set() and same_bits(run.y, A.T @ x) and "load" in run.report.stages
    assert set(loads(reads).values()) == {1} and "is silent" not in caplog.text


def test_warming_loads_each_share_once_on_both_kinds_of_worker(emulator, own):
    M = own.encode(A, 11, 0, scheme="hedged")
    with faults.on_request(emulator, PIECES, lambda request: None) as reads:
        M.warm()
        warmed = loads(reads)
        run = M.multiply(x)
    assert len({worker for worker, _ in warmed}) == 11
    assert same_bits(run.y, A.T @ x) and "load" not in run.report.stages
    assert set(loads(reads).values()) == {1}
