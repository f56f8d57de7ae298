"""The workers that run the real ``Agent``, on EC2 or outside, with their queues and Auto Scaling groups."""

import math
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace

import msgspec

from kofn.backends.aws.service.agent import Agent, Post
from kofn.errors import StoreError
from tests.simulation.functions import Function

_MOST_RECEIPTS = 5
_VISIBILITY, _IDLE, _TERMINATING = 30, 600, 5  # Seconds.


@dataclass(eq=False)
class _Message:
    body: str
    sent: float
    visible_at: float
    receipts: int = 0


class Queue:
    """An SQS queue. A message that is received too often goes to ``dead_letters``."""

    def __init__(self, clock, dead_letters=None):
        self.messages = []
        self.dead_letters = dead_letters
        self._clock = clock

    def send(self, body, delay=0.0):
        self.messages.append(_Message(body, self._clock.time(), self._clock.time() + delay))

    def receive(self, machine, wait, visibility):
        end = self._clock.time() + wait
        while not (message := self._next()) and (now := self._clock.time()) < end:
            held, until = list(self.messages), min([end, *(own.visible_at for own in self.messages)])
            machine.wait_until(lambda held=held: self.messages != held, until - now)
        if not message:
            return {}
        message.receipts += 1
        self.hide(message, visibility)
        sent = {"SentTimestamp": str(int(1000 * message.sent))}
        return {"Messages": [{"Body": message.body, "ReceiptHandle": message, "Attributes": sent}]}

    def hide(self, message, seconds):
        message.visible_at = self._clock.time() + seconds

    def delete(self, message):
        self.messages = [own for own in self.messages if own is not message]

    def _next(self):
        for message in [own for own in self.messages if own.visible_at <= self._clock.time()]:
            if not (self.dead_letters and message.receipts == _MOST_RECEIPTS):
                return message
            self.delete(message)
            self.dead_letters.send(message.body)
        return None


class Host:
    """Where one worker's agent can run. ``instance`` is its machine, while that is on."""

    def __init__(self, cloud, index, bucket, make_handler):
        self.name = cloud.deployment.worker_name(index)
        self.queue = Queue(cloud.service, Queue(cloud.service))
        self.instance = None
        self._cloud, self._make_handler = cloud, make_handler
        self._post = Post(index, bucket, self.name, visibility_seconds=_VISIBILITY)

    def turn_on(self):
        clients = self._cloud.clients(f"{self.name} agent")
        self.instance, agent = clients.clock, Agent(clients, self._post)
        agent._child = _Child(clients.clock, Function(self._cloud, self.name, math.inf, self._make_handler))

        def run():
            with suppress(KeyboardInterrupt):
                agent.run()

        self.instance.start(run)


class Group(Host):
    """The Auto Scaling group of an EC2 worker."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.capacity, self.boot_seconds = 0, 10.0
        self._post = self._post._replace(group=self.name, idle_seconds=_IDLE)

    def scale(self, capacity):
        if capacity != self.capacity:
            self.capacity = capacity
            self._cloud.service.start(self._settle, after=self.boot_seconds if capacity else _TERMINATING)

    def describe(self):
        return {
            "AutoScalingGroupName": self.name,
            "DesiredCapacity": self.capacity,
            "Instances": [{}] * self.capacity,
        }

    def _settle(self):
        if self.capacity and not self.instance:
            self.turn_on()
        elif self.instance and not self.capacity:
            self.instance.kill()
            self.instance = None


class _Child:
    """Stands in for the agent's child process, with a simulated machine."""

    def __init__(self, clock, function):
        self._clock, self._function = clock, function

    def start(self):
        """Do nothing: the machine starts with its first order."""

    stop = start

    def carry_out(self, order, heartbeat):
        self._function.seconds = order.timeout + _VISIBILITY
        invocation = self._function.start(msgspec.to_builtins(order))
        while not self._clock.wait_until(lambda: invocation.has_ended, _VISIBILITY / 3):
            heartbeat()
        if invocation.error == "StoreError":
            raise StoreError(invocation.response["errorMessage"])
        return not invocation.error


def sqs_client(cloud, machine, call):
    """Make one machine's client of SQS. A queue's URL is its name."""

    def queue(url):
        found = cloud.hosts[url.removesuffix("-dead")].queue
        return found.dead_letters if url.endswith("-dead") else found

    def send_message(QueueUrl, MessageBody):
        return call("SendMessage", QueueUrl, lambda: cloud.enqueue(QueueUrl, MessageBody))

    def receive_message(QueueUrl, VisibilityTimeout, WaitTimeSeconds=0, **_):
        receive = queue(QueueUrl).receive
        return call("ReceiveMessage", QueueUrl, lambda: receive(machine, WaitTimeSeconds, VisibilityTimeout))

    def change_message_visibility(QueueUrl, ReceiptHandle, VisibilityTimeout):
        hide = queue(QueueUrl).hide
        return call("ChangeMessageVisibility", QueueUrl, lambda: hide(ReceiptHandle, VisibilityTimeout))

    def delete_message(QueueUrl, ReceiptHandle):
        return call("DeleteMessage", QueueUrl, lambda: queue(QueueUrl).delete(ReceiptHandle))

    return _client(send_message, receive_message, change_message_visibility, delete_message)


def autoscaling_client(cloud, call):
    """Make one machine's client of Auto Scaling."""

    def set_desired_capacity(AutoScalingGroupName, DesiredCapacity):
        group = cloud.groups[AutoScalingGroupName]
        return call("SetDesiredCapacity", group.name, lambda: group.scale(DesiredCapacity))

    def describe_auto_scaling_groups(AutoScalingGroupNames):
        def serve():
            return {"AutoScalingGroups": [cloud.groups[name].describe() for name in AutoScalingGroupNames]}

        return call("DescribeAutoScalingGroups", "", serve)

    return _client(set_desired_capacity, describe_auto_scaling_groups)


def _client(*methods):
    return SimpleNamespace(**{method.__name__: method for method in methods})
