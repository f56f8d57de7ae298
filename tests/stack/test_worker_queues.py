"""A direct product is not held up by one invocation."""

import numpy as np
import pytest

import kofn
from tests.stack.driving import succeeded, upload
from tests.stack.faults import hung
from tests.support import error


@pytest.fixture
def M(small, emulator, monkeypatch):
    monkeypatch.setattr("kofn.backends.aws.caller.lambda_calls._AFTER_THE_END", 0.1)
    monkeypatch.setattr("kofn.backends.aws.caller.lambda_calls._LEAST_SILENCE", 0.5)
    with kofn.aws(emulator.stack_name) as own:
        yield own.open("small")


def test_a_queue_leaves_behind_an_invocation_that_outlasts_its_job(M, small, emulator, caplog):
    A, x, _ = small
    with hung(emulator, "worker-0/invocations", times=1):
        assert 0 in M.multiply(x).late
        run = M.multiply(x, slow={1: 600, 2: 600}, timeout=60)
    assert (run.used, error(run.y, A, x) < 1e-9) == ([0, 3, 4, 5], True)
    assert "worker 0 is silent after its job" in caplog.text


def test_a_silent_invocation_that_its_job_needs_is_made_again(M, small, emulator, caplog):
    A, x, _ = small
    with hung(emulator, "worker-0/invocations", times=1):
        run = M.multiply(x, slow={1: 600, 2: 600}, timeout=60)
    assert (run.used, error(run.y, A, x) < 1e-9) == ([0, 3, 4, 5], True)
    assert "worker 0 is silent long after others" in caplog.text


def test_an_execution_keeps_zeros_and_tells_of_lost_digits(small, emulator):
    A, x = small[0], np.r_[1, 1e-20, 1e-20, np.zeros(57)]
    output, y = succeeded(emulator, emulator.start(upload(emulator, A, x) | {"matrix": "@small"}))
    assert not y[abs(A).T @ abs(x) == 0].any()
    assert "lost their digits" in output["warnings"][0]
