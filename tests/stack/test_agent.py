"""The EC2 workers, each the real agent in a process of its own."""

import json

import psutil
import pytest

from tests.emulator import refusal
from tests.emulator.processes import gone
from tests.stack import faults
from tests.stack.driving import failed, keys_under, succeeded, upload
from tests.support import error, eventually, problem

A, x = problem()
NEVER = 250


@pytest.fixture(scope="module")
def job(emulator, stack):
    """An input that needs worker 10: the code can spare one worker, and worker 11 sleeps."""
    stack.encode(A, 12, 1, name="twelve")
    return upload(emulator, A, x) | {"matrix": "@twelve", "slow": {"11": NEVER}}


def said(emulator, run, worker=10):
    lines = [line for line in emulator.instances[worker].log().splitlines() if f'"{run}"' in line]
    return [json.loads(line)["message"] for line in lines]


def capacity(emulator):
    groups = emulator.client("autoscaling").describe_auto_scaling_groups(
        AutoScalingGroupNames=["Kofn-worker-10"]
    )
    return groups["AutoScalingGroups"][0]["DesiredCapacity"]


def queued(emulator):
    sqs = emulator.client("sqs")
    url = sqs.get_queue_url(QueueName="Kofn-worker-10")["QueueUrl"]
    counts = sqs.get_queue_attributes(QueueUrl=url, AttributeNames=["All"])["Attributes"]
    return int(counts["ApproximateNumberOfMessages"]), int(counts["ApproximateNumberOfMessagesNotVisible"])


def test_a_job_wakes_the_worker_and_idleness_ends_it(emulator, job):
    with emulator.instances[10].changed(KOFN_IDLE_SECONDS="2"):
        for _ in range(2):
            output, y = succeeded(emulator, emulator.start(job))
            assert 10 in output["used"]
            assert error(y, A, x) < 1e-9
            eventually(lambda: capacity(emulator) == 0 and emulator.instances[10].pid is None)
    assert queued(emulator) == (0, 0)


def test_the_operator_reaches_ec2_workers_too(stack, job):
    run = stack.open("twelve").multiply(x, slow={0: NEVER}, timeout=60)
    assert run.used == list(range(1, 12))
    assert error(run.y, A, x) < 1e-9


def test_a_long_task_stays_hidden_until_its_result_is_stored(emulator, job):
    calls, stored_at_deletion = [], []

    def look(request):
        if b"worker-10" in request.body:
            calls.append((request.action, json.loads(request.body).get("VisibilityTimeout")))
            if request.action == "DeleteMessage":
                stored_at_deletion.append(keys_under(emulator, "results/long/worker-10"))

    def outlast_the_visibility(request):
        calls.clear()
        eventually(lambda: calls.count(("ChangeMessageVisibility", 2)) >= 4)

    with (
        emulator.instances[10].changed(KOFN_VISIBILITY_SECONDS="2"),
        faults.on_request(emulator, "PUT .*/results/long/worker-10", outlast_the_visibility),
    ):
        eventually(lambda: queued(emulator) == (0, 0))
        with faults.on_request(emulator, "DeleteMessage|ChangeMessageVisibility", look):
            succeeded(emulator, emulator.start(job, name="long"))
            eventually(lambda: queued(emulator) == (0, 0))
    assert calls.count(("ChangeMessageVisibility", 2)) >= 4
    assert stored_at_deletion == [["results/long/worker-10"]]
    assert said(emulator, "long") == ["working"]


@pytest.mark.parametrize("ending", ["killed", "terminated"])
def test_an_agent_ended_in_the_middle_of_a_task_takes_it_up_again(emulator, job, ending):
    instance = emulator.instances[10]

    def end(request):
        agent = psutil.Process(instance.pid)
        instance.kill() if ending == "killed" else agent.terminate()
        eventually(lambda: gone(agent))
        return refusal(request, 500, "InternalError", "the caller is dead")

    # Only a clean stop hands the order back. After a kill it must wait out its visibility.
    with (
        instance.changed(KOFN_VISIBILITY_SECONDS="2" if ending == "killed" else "600"),
        faults.on_request(emulator, f"PUT .*/results/{ending}/worker-10", end, times=1),
    ):
        assert error(succeeded(emulator, emulator.start(job, name=ending))[1], A, x) < 1e-9
    assert said(emulator, ending) == ["working", "working"]


def test_a_finished_job_is_skipped(emulator, job):
    with emulator.instances[10].held():
        succeeded(emulator, emulator.start(job | {"slow": {}}, name="without"))
    assert eventually(lambda: said(emulator, "without")) == ["skipped: the job has ended"]
    assert not keys_under(emulator, "results/without/worker-10")


def test_dead_and_unreachable_ec2_workers_fail_the_run_at_once(emulator, job):
    injected = {"fail": [10, 11], "slow": {str(i): NEVER for i in range(10)}}
    name, cause = failed(emulator, emulator.start(job | injected))
    assert (name, "worker 11: its process died" in cause) == ("TooManyFailures", True)
    with faults.refused(emulator, "SendMessage", 403, "AccessDenied"):
        name, cause = failed(emulator, emulator.start(job | injected))
    assert (name, "worker 11: its order could not be sent" in cause) == ("TooManyFailures", True)
