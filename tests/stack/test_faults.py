"""On the emulated stack, each fault ends in the right product or a named error."""

import json
import re

import pytest

import kofn
from kofn.backends.aws.request import Request
from tests.stack import faults
from tests.stack.driving import failed, keys_under, succeeded, upload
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


def test_a_liar_is_reported(emulator, right):
    def after_the_lie(request):
        folder = request.path.removeprefix(f"/{emulator.bucket}/").removesuffix("worker-0")
        eventually(lambda: keys_under(emulator, f"{folder}worker-1"))

    with faults.on_request(emulator, "PUT .*/results/.*/worker-0", after_the_lie):
        output = right(corrupt=[1], slow={"2": NEVER})
    assert (output["wrong"], output["late"]) == ([1], [2])


def test_too_many_failures_end_the_run_while_others_sleep(emulator, small):
    injected = {"fail": [0], "corrupt": [1], "slow": {str(i): NEVER for i in range(2, 6)}}
    with emulator.functions.changed(emulator.function(2).name, seconds=2):
        name, cause = failed(emulator, emulator.start(small[2] | injected))
    assert name == "TooManyFailures"
    assert re.search("worker 0: .*ExitError.*worker 1: .*check.*worker 2: .*timed out", cause)


@pytest.mark.parametrize(
    "fault",
    [faults.events_lost, faults.events_tripled, lambda emulator: faults.events_regrouped(emulator, 2)],
)
def test_events_lost_repeated_reordered_and_batched(emulator, right, fault):
    with fault(emulator):
        assert right(slow={"0": 0.5, "1": NEVER, "2": NEVER})["used"] == [0, 3, 4, 5]


def test_results_that_land_before_the_token(emulator, right):
    def hold(request):
        outcome = request.path.partition("runs/")[2].replace("token", "outcome")
        eventually(lambda: keys_under(emulator, f"runs/{outcome}"))

    with faults.on_request(emulator, "PUT .*/token", hold, times=1) as hits:
        right()
    assert hits


def test_a_decoder_that_stalls_past_its_lease_leaves_one_result(emulator, right):
    def stall(request):
        folder = request.path.removeprefix(f"/{emulator.bucket}/").removesuffix("outcome")

        def another_has_concluded():
            emulator.client("s3").delete_object(Bucket=emulator.bucket, Key=f"{folder}claim")
            return keys_under(emulator, f"{folder}outcome")

        eventually(another_has_concluded)

    with faults.on_request(emulator, "PUT .*/outcome", stall, times=1) as hits:
        output = right()
    assert hits
    eventually(lambda: len(keys_under(emulator, f"runs/{output['run']}/y-")) == 1)


def test_a_decoder_dies_between_the_outcome_and_the_callback(emulator, right):
    with faults.events_lost(emulator), faults.killed(emulator, "decoder", "SendTaskSuccess") as hits:
        right()
    assert hits


@pytest.mark.parametrize(
    ("status", "code"), [(429, "TooManyRequestsException"), (403, "AccessDeniedException")]
)
def test_an_invoke_that_is_throttled_or_refused_is_a_straggler(emulator, right, small, status, code):
    with faults.refused(emulator, "worker-[01]/invocations", status, code):
        assert right()["used"] == [2, 3, 4, 5]
        name, cause = failed(emulator, emulator.start(small[2] | {"fail": [2]}))
    assert name == "TooManyFailures"
    assert "worker 0: its order could not be sent" in cause


def test_direct_calls_wait_out_a_throttle_and_report_a_refusal(emulator, stack, small):
    A, x, _ = small
    M = stack.open("small")
    with faults.refused(emulator, "worker-[012]/invocations", 429, "TooManyRequestsException", times=6):
        assert error(M.T @ x, A, x) < 1e-9
    with (
        faults.refused(emulator, "worker-[01]/invocations", 403, "AccessDeniedException"),
        pytest.raises(kofn.TooManyFailures, match=r"cannot invoke Kofn-worker-0.*worker 2: .*ExitError"),
    ):
        M.multiply(x, fail=[2])


@pytest.mark.parametrize(
    ("requests", "status", "code"),
    [
        ("s3 PUT .*/(results|runs|tasks)/", 503, "SlowDown"),
        ("s3 GET .*/(results|runs|tasks)/", 503, "SlowDown"),
        ("s3 PUT .*/outcome", 409, "ConditionalRequestConflict"),
    ],
)
def test_s3_stumbles(emulator, right, requests, status, code):
    with faults.refused(emulator, requests, status, code, times=2, skip=0 if status == 409 else 5) as hits:
        right()
    assert len(hits) == 2


def test_a_killed_encoder_publishes_nothing_and_a_rerun_works(emulator, stack, small):
    A, x, _ = small
    stack.encode(A, 6, 2, name="twice")
    before = keys_under(emulator, "matrices/twice/")
    job = upload(emulator, 2 * A, x) | {"name": "twice", "workers": 6}
    with faults.killed(emulator, "encoder", "PUT .*/matrices/twice/.*/worker-", skip=3):
        name, cause = failed(emulator, emulator.start(job))
    assert name == "RunError"
    assert "crashed" in cause
    assert keys_under(emulator, "matrices/twice/") == before
    assert error(stack.open("twice").T @ x, A, x) < 1e-9
    assert error(succeeded(emulator, emulator.start(job))[1], 2 * A, x) < 1e-9
    assert error(stack.open("twice").T @ x, 2 * A, x) < 1e-9


def test_ten_executions_at_once(emulator, small):
    A, x, job = small
    started = [emulator.start(job | {"vector": upload(emulator, A, x + i)["vector"]}) for i in range(10)]
    for i, execution in enumerate(started):
        assert error(succeeded(emulator, execution)[1], A, x + i) < 1e-9


def test_the_same_execution_submitted_twice_runs_once(emulator, stack, small):
    A, x, job = small
    request = Request(**job)
    first = stack._backend._execute("submitted-twice", request, kofn.Progress())
    assert stack._backend._execute("submitted-twice", request, kofn.Progress()).result == first.result
    execution = emulator.machine_arn.replace("stateMachine", "execution") + ":submitted-twice"
    assert error(succeeded(emulator, execution)[1], A, x) < 1e-9


def test_a_cancelled_run_does_not_hold_up_the_next(emulator, stack, small, right):
    asleep = {str(i): NEVER for i in range(6)}
    execution = emulator.start(small[2] | {"slow": asleep}, name="to-cancel")
    eventually(lambda: keys_under(emulator, "runs/to-cancel/token"))
    assert stack.cancel("to-cancel")
    assert failed(emulator, execution)[0] == "Cancelled"
    right()
    eventually(lambda: re.search("dropped.*to-cancel", emulator.logs()["Kofn-worker-0"]))


def test_the_deadline_names_the_silent_workers(emulator, small):
    injected = {"slow": {str(i): NEVER for i in range(6)}, "timeout": 1}
    name, cause = failed(emulator, emulator.start(small[2] | injected))
    assert name == "DeadlineExceeded"
    assert "[0, 1, 2, 3, 4, 5] did not answer" in cause


def test_logs_are_json_and_carry_the_job(emulator, right):
    job = right(slow={"1": NEVER, "2": NEVER})["run"]
    for function in ("encoder", "decoder", 0):
        name = emulator.function(function).name
        lines = eventually(
            lambda name=name: [line for line in emulator.logs()[name].splitlines() if job in line]
        )
        assert json.loads(lines[-1])["job"] == job


def test_a_handle_never_multiplies_the_matrix_that_took_its_name(stack):
    old = stack.encode([[1.0]], 2, name="replaced")
    stack.encode([[7.0]], 2, name="replaced")
    with pytest.raises(kofn.NotFound, match="encoded again"):
        stack.multiply(old, [1.0])


def test_a_worker_that_writes_under_anothers_name_is_ignored(emulator, small):
    A, x, job = small
    s3 = emulator.client("s3", role=emulator.role(3))
    s3.put_object(Bucket=emulator.bucket, Key="results/nested/worker-0/worker-3", Body=b"")
    assert (
        error(succeeded(emulator, emulator.start(job | {"slow": {"0": NEVER}}, name="nested"))[1], A, x)
        < 1e-9
    )
