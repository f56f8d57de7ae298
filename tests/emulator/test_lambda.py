"""The emulator's Lambda behaves as AWS's does."""

import json
import queue
import threading

import psutil
import pytest
from botocore.exceptions import ClientError

from tests.emulator import refusal
from tests.emulator.scripting import CODE, scripted

WORKER = "Kofn-worker-2"


@pytest.fixture
def pool(emulator):
    with emulator.functions.changed(WORKER, code=CODE, handler="scripted.handler") as pool:
        yield pool


@pytest.fixture
def decoder_events(emulator):
    events = queue.Queue()
    with scripted(emulator, "decoder", events.put):
        yield events


def invoke(emulator, event, **options):
    response = emulator.client("lambda").invoke(FunctionName=WORKER, Payload=json.dumps(event), **options)
    return response.get("FunctionError"), json.loads(response["Payload"].read() or "null")


def next_event(events, wanted):
    """Stragglers of earlier tests may notify the decoder too."""
    for _ in range(100):
        if wanted in json.dumps(event := events.get(timeout=30)):
            return event
    pytest.fail(f"no event mentions {wanted}")


def test_a_warm_sandbox_is_reused_even_after_an_exception(emulator, pool):
    _, first = invoke(emulator, {"do": "describe"})
    error, raised = invoke(emulator, {"do": "raise"})
    assert (error, raised["errorType"]) == ("Unhandled", "KeyError")
    assert invoke(emulator, {"do": "describe"}) == (None, first)
    assert (first["worker"], first["cwd"]) == ("2", str(CODE))


@pytest.mark.parametrize(
    ("event", "kind", "message"),
    [
        ({"do": "exit"}, "Runtime.ExitError", "exit status 3"),
        ({"do": "sleep", "seconds": 60}, "Sandbox.Timedout", "timed out after 2.00 seconds"),
    ],
)
def test_a_sandbox_that_dies_is_reported_and_replaced(emulator, pool, event, kind, message):
    with emulator.functions.changed(WORKER, seconds=2):
        _, before = invoke(emulator, {"do": "describe"})
        error, payload = invoke(emulator, event)
        assert (error, payload["errorType"]) == ("Unhandled", kind)
        assert message in payload["errorMessage"]
        assert not psutil.pid_exists(before["pid"])
        assert invoke(emulator, {"do": "describe"})[0] is None


def test_a_handler_that_cannot_be_imported_is_a_function_error(emulator):
    with emulator.functions.changed(WORKER, handler="absent.handler"):
        assert invoke(emulator, {})[1]["errorType"] == "Runtime.ImportModuleError"


def test_a_handler_can_be_killed_while_it_runs(emulator):
    with scripted(emulator, 2, lambda event: emulator.functions[WORKER].kill()):
        assert "signal: killed" in invoke(emulator, {})[1]["errorMessage"]


@pytest.mark.parametrize(("kind", "limit"), [("RequestResponse", 6 * 2**20), ("Event", 2**20)])
def test_request_payloads_are_limited(emulator, pool, kind, limit):
    assert invoke(emulator, {"do": "describe", "pad": "x" * (limit - 100)}, InvocationType=kind)[0] is None
    with pytest.raises(ClientError, match="RequestEntityTooLarge"):
        invoke(emulator, {"do": "describe", "pad": "x" * limit}, InvocationType=kind)


def test_response_payloads_are_limited(emulator, pool):
    assert len(invoke(emulator, {"do": "return", "size": 6_000_000})[1]) == 6_000_000
    assert (
        invoke(emulator, {"do": "return", "size": 6_300_000})[1]["errorType"]
        == "Function.ResponseSizeTooLarge"
    )


@pytest.mark.parametrize("changes", [{}, {"retries": 1}], ids=["as-deployed", "one-retry"])
def test_a_failed_event_goes_to_the_destination_after_its_retries(emulator, decoder_events, changes):
    attempts = []
    with scripted(emulator, 2, lambda event: attempts.append(event) or {"exit": 1}, **changes):
        invoke(emulator, {"task": "doomed"}, InvocationType="Event")
        record = next_event(decoder_events, "doomed")
    assert len(attempts) == 1 + changes.get("retries", 0)
    assert record["requestPayload"] == {"task": "doomed"}
    assert record["responsePayload"]["errorType"] == "Runtime.ExitError"
    assert record["requestContext"]["functionArn"].endswith(f":{WORKER}:$LATEST")


def test_a_put_does_not_wait_for_the_function_that_it_notifies(emulator):
    events, put_returned = queue.Queue(), threading.Event()
    with scripted(emulator, "decoder", lambda event: events.put([event, put_returned.wait(20)])):
        emulator.client("s3").put_object(Bucket=emulator.bucket, Key="results/a b/worker-0", Body=b"")
        put_returned.set()
        event, returned_first = next_event(events, "a+b")
    assert returned_first
    assert event["Records"][0]["s3"]["bucket"]["name"] == emulator.bucket


def test_only_results_raise_events_and_they_can_be_diverted(emulator):
    keys = []
    with emulator.divert_s3_events(
        lambda event, deliver: keys.append(event["Records"][0]["s3"]["object"]["key"])
    ):
        for prefix in ("runs", "results", "replies"):
            emulator.client("s3").put_object(Bucket=emulator.bucket, Key=f"{prefix}/diverted", Body=b"")
    assert [key[:7] for key in keys if key.endswith("diverted")] == ["results"]


def test_an_interceptor_can_throttle(emulator, pool):
    client = emulator.client("lambda")

    def throttle(request):
        return (
            refusal(request, 429, "TooManyRequestsException", "Rate Exceeded.")
            if WORKER in request.path
            else None
        )

    with emulator.intercept(throttle), pytest.raises(client.exceptions.TooManyRequestsException):
        invoke(emulator, {"do": "describe"})
    assert invoke(emulator, {"do": "describe"})[0] is None
