"""The emulator keeps an agent the way that Auto Scaling and systemd do."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import psutil
import pytest

from tests.emulator.processes import gone
from tests.emulator.queues import RECHECK_SECONDS
from tests.support import eventually


def scale(emulator, instance, capacity):
    emulator.client("autoscaling").set_desired_capacity(
        AutoScalingGroupName=instance.launch.group, DesiredCapacity=capacity
    )


def serving(instance):
    """The agent's process, once it has started the children that multiply."""
    return eventually(
        lambda: (pid := instance.pid) and (agent := psutil.Process(pid)).children() and agent, 60
    )


@pytest.fixture
def queue(emulator):
    sqs = emulator.client("sqs")
    url = sqs.create_queue(QueueName="polled")["QueueUrl"]
    yield url
    sqs.delete_queue(QueueUrl=url)


@pytest.fixture
def polls(emulator):
    """The access key and the visibility timeout of each poll of worker 10's queue."""
    seen = []

    def note(request):
        if request.action == "ReceiveMessage" and b'worker-10"' in request.body:
            seen.append((request.access_key, json.loads(request.body).get("VisibilityTimeout")))

    with emulator.intercept(note):
        yield seen


def test_an_agent_follows_its_capacity_and_is_restarted(emulator, polls):
    instance = emulator.instances[10]
    scale(emulator, instance, 1)
    first = serving(instance)
    family = [first, *first.children()]
    instance.kill()
    eventually(lambda: all(map(gone, family)))
    assert serving(instance).pid != first.pid
    role, usual = eventually(lambda: polls)[-1]
    assert role == emulator.role(10) != emulator.role(11) and usual != 3

    with instance.changed(KOFN_VISIBILITY_SECONDS=3):
        eventually(lambda: polls[-1] == (role, 3))
    eventually(lambda: polls[-1] == (role, usual))
    scale(emulator, instance, 0)
    eventually(lambda: instance.pid is None)


def test_a_long_poll_sleeps_without_holding_others_up(emulator, queue, monkeypatch):
    sqs, moto, looks = emulator.client("sqs"), emulator._queues._moto, []

    def counted(request):
        if request.action == "ReceiveMessage" and queue.encode() in request.body:
            looks.append(time.monotonic())
        return moto(request)

    monkeypatch.setattr(emulator._queues, "_moto", counted)
    with ThreadPoolExecutor(1) as thread:
        poll = thread.submit(sqs.receive_message, QueueUrl=queue, WaitTimeSeconds=20)
        eventually(lambda: len(looks) >= 4)
        assert not poll.done() and looks[3] - looks[0] >= RECHECK_SECONDS
        sqs.send_message(QueueUrl=queue, MessageBody="order")
        assert poll.result(timeout=60)["Messages"][0]["Body"] == "order"


def test_a_dead_clients_long_poll_takes_no_message(emulator, queue):
    body = json.dumps({"QueueUrl": queue, "WaitTimeSeconds": 20})
    head = [
        "POST / HTTP/1.1",
        "Authorization: AWS4-HMAC-SHA256 Credential=emulator/0/us-east-1/sqs/aws4_request",
        "Content-Type: application/x-amz-json-1.0",
        "X-Amz-Target: AmazonSQS.ReceiveMessage",
        f"Content-Length: {len(body)}",
    ]
    with socket.create_connection(("127.0.0.1", urlsplit(emulator.endpoint).port), timeout=1) as client:
        client.sendall("\r\n".join([*head, "", body]).encode())
        with pytest.raises(TimeoutError):
            client.recv(1)
    sqs = emulator.client("sqs")
    sqs.send_message(QueueUrl=queue, MessageBody="order")
    time.sleep(0.2)
    assert sqs.receive_message(QueueUrl=queue)["Messages"][0]["Body"] == "order"
