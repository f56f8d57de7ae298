"""The ways by which faults reach the real handlers. What these make of them is tested in simulated time."""

import json
import re

import pytest

import kofn
from kofn.backends.aws.request import Request
from tests.stack import faults
from tests.stack.driving import failed, succeeded, upload
from tests.support import error, eventually

NEVER = 250


@pytest.fixture
def right(emulator, small):
    """Run the small job with some changes, check its product, and return its output."""
    A, x, job = small

    def run(**changes):
        output, y = succeeded(emulator, emulator.start(job | changes))
        assert error(y, A, x) < 1e-9
        return output

    return run


def test_too_many_failures_end_the_run_while_others_sleep(emulator, small):
    injected = {"fail": [0], "corrupt": [1], "slow": {str(i): NEVER for i in range(2, 6)}}
    with emulator.functions.changed(emulator.function(2).name, seconds=1):
        name, cause = failed(emulator, emulator.start(small[2] | injected))
    assert name == "TooManyFailures"
    assert re.search("worker 0: .*ExitError.*worker 1: .*check.*worker 2: .*timed out", cause)


def test_an_order_that_is_refused_is_reported_to_the_decoder(emulator, small):
    with faults.refused(emulator, "worker-[01]/invocations", 403, "AccessDeniedException"):
        name, cause = failed(emulator, emulator.start(small[2] | {"fail": [2]}))
    assert name == "TooManyFailures"
    assert "worker 0: its order could not be sent" in cause


def test_several_executions_at_once(emulator, small):
    A, x, job = small
    started = [emulator.start(job | {"vector": upload(emulator, A, x + i)["vector"]}) for i in range(4)]
    for i, execution in enumerate(started):
        assert error(succeeded(emulator, execution)[1], A, x + i) < 1e-9


def test_the_same_execution_submitted_twice_runs_once(emulator, stack, small):
    A, x, job = small
    request = Request(**job)
    first = stack._backend._execute("submitted-twice", request, kofn.Progress())
    assert stack._backend._execute("submitted-twice", request, kofn.Progress()).result == first.result
    execution = emulator.machine_arn.replace("stateMachine", "execution") + ":submitted-twice"
    assert error(succeeded(emulator, execution)[1], A, x) < 1e-9


def test_logs_are_json_and_carry_the_job(emulator, right):
    job = right(slow={"1": NEVER, "2": NEVER})["run"]
    for function in ("encoder", "decoder", 0):
        name = emulator.function(function).name
        lines = eventually(
            lambda name=name: [line for line in emulator.logs()[name].splitlines() if job in line]
        )
        assert json.loads(lines[-1])["job"] == job


def test_a_worker_that_writes_under_anothers_name_is_ignored(emulator, small):
    A, x, job = small
    s3 = emulator.client("s3", role=emulator.role(3))
    s3.put_object(Bucket=emulator.bucket, Key="results/nested/worker-0/worker-3", Body=b"")
    assert (
        error(succeeded(emulator, emulator.start(job | {"slow": {"0": NEVER}}, name="nested"))[1], A, x)
        < 1e-9
    )
