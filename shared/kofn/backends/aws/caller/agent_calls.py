"""Queueing an order for a worker's agent, waking it if it is on EC2, and watching the store for its reply."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from kofn._types import Bytes
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.caller.worker_queues import DirectJob
from kofn.backends.aws.clients import Clients, explained
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.fleet import HEALTH_CHECK_AFTER, Fleet, scale
from kofn.errors import KofnError, NotFound, RunError
from kofn.pipeline.model.messages import Order
from kofn.storage import keys

T = TypeVar("T")

# Both in seconds.
_WAKE_EVERY = 5.0
_ORDER_EVERY = 60.0
"""While an agent is down. One that was about to leave shows that it is up only when it gets an order."""


class AgentCaller:
    """Calls one worker, from its worker queue. While its agent is down, orders do not pile up for it."""

    def __init__(self, clients: Clients, store: Bucket, stack: Deployment, fleet: Fleet, worker: int) -> None:
        self._clients = clients
        self._clock = clients.clock
        self._store = store
        self._fleet = fleet
        self._name = stack.worker_name(worker)
        self._queue = stack.queue_prefix + self._name
        self._has_group = stack.kind(worker) == "ec2"
        self._woken = -math.inf
        self._next_order = -math.inf

    def __call__(self, order: Order, state: DirectJob) -> Bytes | None:
        def is_due() -> bool | None:
            return self._clock.monotonic() >= self._next_order or self._is_up(order.worker) or None

        self._wake(order.worker)
        if not (is_due() or self._await(is_due, order, state)):
            return None
        with explained(f"send to the queue {self._name}"):
            body = msgspec.json.encode(replace(order, reply="replies")).decode()
            self._clients.sqs.send_message(QueueUrl=self._queue, MessageBody=body)
        self._next_order = -math.inf  # If the worker is found lost, its successor gets an order at once.
        reply = self._await(lambda: self._reply(order), order, state)
        if reply is None:
            self._next_order = self._clock.monotonic() + _ORDER_EVERY
        return reply

    def _is_up(self, worker: int) -> bool:
        return worker in self._fleet.up(seen_within=1.0)

    def _wake(self, worker: int) -> None:
        if not self._has_group or self._clock.monotonic() < self._woken + _WAKE_EVERY:
            return
        try:
            scale(self._clients, self._name, 1)
        except KofnError:
            if not self._is_up(worker):
                raise
        self._woken = self._clock.monotonic()

    def _reply(self, order: Order) -> Bytes | None:
        with suppress(NotFound):
            return self._store.get(keys.answer(keys.replies(order.job), order.worker, order.round))
        return None

    def _await(self, look: Callable[[], T | None], order: Order, state: DirectJob) -> T | None:
        """What ``look`` finds before the job ends. Raises if the worker is lost."""
        start, next_check = self._clock.monotonic(), HEALTH_CHECK_AFTER
        while not self._clock.wait(state.ended, min(0.02 + (self._clock.monotonic() - start) / 5, 1.0)):
            lost, waited = {}, self._clock.monotonic() - start
            if waited >= next_check:
                lost = self._fleet.health_check(order.job, {order.worker: waited})
                next_check = waited + HEALTH_CHECK_AFTER
            if (found := look()) is not None:  # After the health check: it may have answered and then left.
                return found
            if lost:
                self._woken = -math.inf
                raise RunError(lost[order.worker])
        return None
