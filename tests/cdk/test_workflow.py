"""The synthesized state machine's control flow, run on the emulator with scripted handlers."""

import contextlib
import json
import queue
import threading

import pytest

from kofn.backends.aws.capacity import MOST_COUNTS, MOST_PARTS
from kofn.backends.aws.execution_plan import SUMS_AT_ONCE
from kofn.backends.aws.stored_journal import MOST_TASKS
from tests.emulator import refusal
from tests.emulator.scripting import scripted
from tests.support import eventually


class Script:
    """Plays the encoder and the decoder. `instead[step]` holds answers to give before the normal one."""

    def __init__(self, emulator):
        self.emulator = emulator
        self.states = emulator.client("stepfunctions", role=emulator.function("decoder").role)
        self.events, self.instead = [], {}
        # No wait times out unless a test asks for it, however long a cold start takes.
        self.recount, self.give_up = 600, "9999-01-01T00:00:00"
        self.parts, self.workers, self.ec2 = [0, 1], [0], set()
        self.tasks, self.worker_may_finish = queue.Queue(), threading.Event()
        self.on_token = lambda token: self.states.send_task_success(taskToken=token, output="{}")

    def run(self, job=None):
        return self.emulator.wait(self.emulator.start({} if job is None else job))

    def steps(self, name=None):
        return (
            [event for event in self.events if event["step"] == name]
            if name
            else [e["step"] for e in self.events]
        )

    def encoder(self, event):
        if "detail" in event:
            self.events.append(event["detail"] | {"step": "stopped"})
            return {"return": {}}
        self.events.append(event)
        if self.instead.get(event["step"]):
            return self.instead[event["step"]].pop()
        workers = [
            {
                "worker": i,
                "kind": "ec2" if i in self.ec2 else "lambda",
                "name": f"Kofn-worker-{i}",
                "message": {"to": i},
            }
            for i in self.workers
        ]
        answers = {
            "plan": {"job": "j", "parts": self.parts},
            "read": {"ignored": True},
            "arrange": {"job": "j", "parts": self.parts},
            "encode": {"ignored": True},
            "merge": {"ignored": True},
            "seal": {
                "job": "j",
                "recount": self.recount,
                "give_up": self.give_up,
                "round": 0,
                "workers": workers,
            },
            "finish": {"result": "s3://b/y.npy"},
            "abandon": {"error": "Named", "cause": "in words"},
        }
        answers["second_product"] = answers["seal"] | {"job": "second"}
        return {"return": answers[event["step"]]}

    def decoder(self, event):
        if "token" in event:
            self.events.append(event | {"step": "wait"})
            if self.instead.get("wait"):
                return self.instead["wait"].pop()
            self.on_token(event["token"])
        return None

    def worker(self, event):
        self.tasks.put(event)
        self.worker_may_finish.wait(60)


@contextlib.contextmanager
def playing(emulator):
    script = Script(emulator)
    with contextlib.ExitStack() as stack:
        for which, answer in (("encoder", script.encoder), ("decoder", script.decoder), (0, script.worker)):
            stack.enter_context(scripted(emulator, which, answer))
        yield script
    script.worker_may_finish.set()


@pytest.fixture
def script(emulator):
    with playing(emulator) as script:
        yield script


def test_an_execution_ends_while_a_worker_is_still_running(script):
    execution = script.run({"demo": True})
    assert json.loads(execution["output"]) == {"result": "s3://b/y.npy"}
    assert script.steps() == ["plan", "encode", "encode", "seal", "wait", "finish"]
    assert script.events[0] == {"step": "plan", "execution": execution["name"], "input": {"demo": True}}
    assert sorted((event["job"], event["part"]) for event in script.steps("encode")) == [("j", 0), ("j", 1)]
    assert script.events[-1] == {"step": "finish", "job": "j"}
    assert script.tasks.get(timeout=30) == {"to": 0}


def test_orders_that_come_back_through_the_token_are_sent_before_the_next_wait(script):
    more = {"worker": 0, "kind": "lambda", "name": "Kofn-worker-0", "message": {"again": True}}
    outputs = iter([{"round": 1, "workers": [more]}, {}])
    script.on_token = lambda token: script.states.send_task_success(
        taskToken=token, output=json.dumps(next(outputs))
    )
    script.worker_may_finish.set()
    assert script.run()["status"] == "SUCCEEDED"
    assert [wait["round"] for wait in script.steps("wait")] == [0, 1]
    assert {"again": True} in [script.tasks.get(timeout=30) for _ in range(2)]


def test_a_wait_that_the_decoder_has_lengthened_stays_so_and_sends_no_order_again(script):
    outputs = iter([{"recount": 700}, {"round": 1, "workers": []}, {}])
    script.on_token = lambda token: script.states.send_task_success(
        taskToken=token, output=json.dumps(next(outputs))
    )
    script.worker_may_finish.set()
    assert script.run()["status"] == "SUCCEEDED"
    waits = [(wait["round"], wait["recount"], wait["dispatch"]) for wait in script.steps("wait")]
    assert waits == [(0, 600, [{}]), (0, 700, [{}]), (1, 700, [])]
    assert script.tasks.get(timeout=30) == {"to": 0} and script.tasks.empty()


def test_partial_sums_are_merged_before_the_seal_and_a_second_product_follows_the_first(script):
    script.instead["plan"] = [{"return": {"job": "j", "parts": [0], "merges": [0, 1]}}]
    outputs = iter([{"second_product": True}, {}])
    script.on_token = lambda token: script.states.send_task_success(
        taskToken=token, output=json.dumps(next(outputs))
    )
    script.worker_may_finish.set()
    assert script.run()["status"] == "SUCCEEDED"
    assert script.steps()[1:-1] == ["encode", "merge", "merge", "seal", "wait", "second_product", "wait"]
    assert sorted(event["part"] for event in script.steps("merge")) == [0, 1]
    assert [event["job"] for event in script.events[-4:]] == ["j", "j", "second", "second"]


def test_no_parts_and_no_workers_go_straight_to_the_end(script):
    script.parts = script.workers = []
    assert script.run()["status"] == "SUCCEEDED"
    assert script.steps() == ["plan", "seal", "finish"]


def test_a_failed_dispatch_is_reported_to_the_decoder(script, emulator):
    script.workers = [99, 0, 1]

    def throttle(request):
        if "Kofn-worker-1/" in request.path:
            return refusal(request, 429, "TooManyRequestsException", "Rate Exceeded.")
        return None

    with emulator.intercept(throttle):
        assert script.run()["status"] == "SUCCEEDED"
    assert script.steps("wait")[0]["dispatch"] == [
        {"worker": 99, "cause": "Lambda.ResourceNotFoundException"},
        {},
        {"worker": 1, "cause": "Lambda.TooManyRequestsException"},
    ]


def test_a_dispatch_is_made_again_after_a_passing_fault_of_lambda(script, emulator):
    faults = ["ResourceConflictException"]

    def fail_once(request):
        if "Kofn-worker-0/" in request.path and faults:
            return refusal(request, 409, faults.pop(), "The function is pending.")
        return None

    with emulator.intercept(fail_once):
        assert script.run()["status"] == "SUCCEEDED"
    assert (faults, script.steps("wait")[0]["dispatch"]) == ([], [{}])


@pytest.mark.parametrize(
    ("refused", "lost", "queued", "capacity"),
    [(None, False, True, 1), ("SetDesiredCapacity", False, True, 0), ("SendMessage", True, False, 0)],
)
def test_an_ec2_worker_is_sent_its_order_and_then_woken(script, emulator, refused, lost, queued, capacity):
    script.workers, script.ec2 = [10], {10}
    sqs = emulator.client("sqs")

    def refuse(request):
        return refusal(request, 400, "Throttling", "Rate exceeded") if request.action == refused else None

    with emulator.instances[10].held() as instance:
        url = instance.launch.environment["KOFN_QUEUE_URL"]
        emulator.client("autoscaling").set_desired_capacity(
            AutoScalingGroupName=instance.launch.group, DesiredCapacity=0
        )
        with emulator.intercept(refuse):
            assert script.run()["status"] == "SUCCEEDED"
        bodies = []
        while messages := sqs.receive_message(QueueUrl=url).get("Messages"):
            bodies.append(json.loads(messages[0]["Body"]))
            sqs.delete_message(QueueUrl=url, ReceiptHandle=messages[0]["ReceiptHandle"])
        (dispatch,) = script.steps("wait")[0]["dispatch"]
        assert (dispatch.get("worker") == 10, {"to": 10} in bodies, instance.capacity) == (
            lost,
            queued,
            capacity,
        )


@pytest.fixture(scope="module")
def recounted(emulator):
    """The script and the end of an execution whose decoder does not call back for its first two tokens."""
    with playing(emulator) as script:
        script.recount, script.instead["wait"] = 1, [{"return": None}] * 2
        return script, script.run()


def test_the_wait_counts_again_with_a_new_token(recounted):
    script, execution = recounted
    assert execution["status"] == "SUCCEEDED"
    waits = script.steps("wait")
    assert len({wait["token"] for wait in waits}) == len(waits) >= 3
    assert all((wait["job"], wait["dispatch"]) == ("j", [{}]) for wait in waits)


def test_a_callback_on_a_closed_task_is_refused(recounted):
    script, _ = recounted
    for wait in script.steps("wait"):
        with pytest.raises(script.states.exceptions.TaskTimedOut):
            script.states.send_task_success(taskToken=wait["token"], output="{}")
        with pytest.raises(script.states.exceptions.TaskTimedOut):
            script.states.send_task_failure(taskToken=wait["token"], error="Late")
    with pytest.raises(script.states.exceptions.InvalidToken):
        script.states.send_task_success(taskToken="unheard-of", output="{}")


def test_the_most_parts_and_counts_leave_room_in_the_history(recounted, emulator):
    script, execution = recounted
    history = emulator.client("stepfunctions").get_execution_history(executionArn=execution["executionArn"])
    entered = [event.get("stateEnteredEventDetails", {}).get("name") for event in history["events"]]
    first, second = [place for place, name in enumerate(entered) if name == "Wait"][:2]
    parts = (entered.index("Many parts?") - entered.index("Encode") - 4) / len(script.parts)
    assert 2 * MOST_PARTS * parts + MOST_COUNTS * (second - first) <= 25_000 - 6_000
    assert (2 * MOST_PARTS + 5 * MOST_TASKS) * parts <= 25_000 - 3_000  # A PCA divides up to five stages.
    assert second - first >= 9
    assert MOST_PARTS <= SUMS_AT_ONCE**2 and SUMS_AT_ONCE * parts < 300


@pytest.mark.parametrize(("step", "fault"), [("wait", {"exit": 1}), ("seal", {"raise": "StoreError"})])
def test_a_passing_fault_is_retried(script, step, fault):
    script.instead[step] = [fault]
    assert script.run()["status"] == "SUCCEEDED"
    assert len(script.steps(step)) == 2


@pytest.mark.parametrize("step", ["plan", "read", "arrange", "encode", "seal", "wait", "finish"])
def test_an_error_in_any_state_is_abandoned_and_named(script, step):
    if step in ("read", "arrange"):
        script.instead["plan"] = [{"return": {"job": "j", "reads": [0]}}]
    script.instead[step] = [{"raise": "InputError"}]
    execution = script.run()
    assert (execution["status"], execution["error"], execution["cause"]) == ("FAILED", "Named", "in words")
    (abandon,) = script.steps("abandon")
    assert (abandon["execution"], abandon["error"]["Error"]) == (execution["name"], "InputError")
    assert json.loads(abandon["error"]["Cause"])["errorMessage"] == "scripted"


def test_input_that_is_not_an_object_still_gets_a_named_error(script):
    script.instead["plan"] = [{"raise": "InputError"}]
    assert script.run([1, 2])["error"] == "Named"


def test_the_first_error_survives_a_failure_to_abandon(script):
    script.on_token = lambda token: script.states.send_task_failure(
        taskToken=token, error="Late", cause="8 of 9"
    )
    script.instead["abandon"] = [{"raise": "KeyError"}]
    execution = script.run()
    assert (execution["status"], execution["error"], execution["cause"]) == ("FAILED", "Late", "8 of 9")


def test_a_stopped_execution_never_finishes(script, emulator):
    tokens = queue.Queue()
    script.on_token = tokens.put
    arn = emulator.start({})
    token = tokens.get(timeout=30)
    emulator.client("stepfunctions").stop_execution(executionArn=arn)
    assert emulator.wait(arn)["status"] == "ABORTED"
    with pytest.raises(script.states.exceptions.TaskTimedOut):
        script.states.send_task_success(taskToken=token, output="{}")
    assert not script.steps("finish")
    assert eventually(lambda: script.steps("stopped"))[0]["status"] == "ABORTED"


def test_a_decoder_that_never_calls_back_is_given_up_on(script):
    script.on_token, script.recount, script.give_up = lambda token: None, 1, "2020-01-01T00:00:00"
    assert script.run()["status"] == "FAILED"
    assert len(eventually(lambda: script.steps("wait"))) == 1
    assert script.steps("abandon")[0]["error"]["Error"] == "DeadlineExceeded"
