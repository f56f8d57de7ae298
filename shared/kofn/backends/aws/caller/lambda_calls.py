"""Calling a Lambda worker and waiting for its answer, but not for ever."""

import base64
import json
import logging
import math
from concurrent.futures import Future
from threading import Event
from typing import Any

import msgspec
from botocore.exceptions import ClientError, ConnectionClosedError

from kofn._types import Bytes
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.caller.worker_queues import DirectJob
from kofn.backends.aws.clients import Clients, code_of, crash_of, explained, status_of
from kofn.backends.aws.network import DROPPED, Retries, invoke_may_pass
from kofn.errors import RunError
from kofn.pipeline.model.messages import Order
from kofn.storage import keys

_log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0  # Seconds after a throttled call.
_AFTER_THE_END = 3.0  # Seconds that an invocation may outlast its job.
_LEAST_SILENCE = 8.0  # Seconds before an order that its job still needs is sent again.
_TIMES_THE_SLOWEST = 4
_SURELY_CONNECTED = 30.0  # Seconds. A call that breaks later than this has met a new outage.


class LambdaCaller:
    """Calls one worker, from its worker queue.

    An invocation cannot be stopped, so one that is silent is left to itself, and the next gets another
    sandbox. It may only be busy, and it holds a place in the account's quota. So each one that is still
    out doubles the patience. Loading is not silence, since another sandbox would have to start all over.
    """

    def __init__(self, clients: Clients, store: Bucket, function: str) -> None:
        self._clients = clients
        self._clock = clients.clock
        self._store = store
        self._function = function
        self._out: list[Future[Bytes | None]] = []
        self._sent_at = 0.0

    def __call__(self, order: Order, state: DirectJob) -> Bytes | None:
        answered, ended_at = Event(), math.inf
        attempts = [self._start(order, state, answered)]
        while not self._clock.wait(answered, 0.25):
            now, patience = self._clock.monotonic(), 2 ** (len(self._out) - 1)
            if state.ended.is_set():
                ended_at = min(ended_at, now)
                if now > max(ended_at, self._sent_at + state.loading) + patience * _AFTER_THE_END:
                    _log.warning("worker %d is silent after its job, and is left behind", order.worker)
                    return None
            elif state.slowest is not None:
                allowed = order.delay + patience * max(_LEAST_SILENCE, _TIMES_THE_SLOWEST * state.slowest)
                if now > self._sent_at + state.loading + allowed:
                    _log.warning("worker %d is silent long after others, and is called again", order.worker)
                    attempts.append(self._start(order, state, answered))
        return next(filter(Future.done, attempts)).result()

    def _start(self, order: Order, state: DirectJob, answered: Event) -> Future[Bytes | None]:
        attempt: Future[Bytes | None] = Future()

        def run() -> None:
            try:
                attempt.set_result(self._invoke(order, state))
            except Exception as error:
                attempt.set_exception(error)
            answered.set()

        self._out = [*(earlier for earlier in self._out if not earlier.done()), attempt]
        self._sent_at = self._clock.monotonic()
        self._clock.start(run, f"kofn-invoke-{order.worker}")
        return attempt

    def _invoke(self, order: Order, state: DirectJob) -> Bytes | None:
        """Invoke the worker, and do so again after a dropped connection or a passing fault of Lambda's."""
        payload, throttled = msgspec.json.encode(order), _FIRST_PAUSE
        retries = Retries(self._clients.network)
        with explained(f"invoke {self._function}"):
            while True:
                pause: float | None
                try:
                    self._sent_at = sent_at = self._clock.monotonic()
                    response = self._clients.functions.invoke(FunctionName=self._function, Payload=payload)
                    answer = _whole(response["Payload"].read())
                    break
                except DROPPED as error:
                    if self._clock.monotonic() > sent_at + _SURELY_CONNECTED:
                        retries = Retries(self._clients.network)
                    if (pause := retries.pause_after(error)) is None:
                        raise
                except ClientError as error:
                    if (code := code_of(error)) == "TooManyRequestsException":
                        # A new account runs 10 functions at once. Waiting for a place ends only with the job.
                        pause = self._clients.entropy.jittered(throttled)
                        throttled = min(2 * throttled, _LONGEST_PAUSE)
                        retries = Retries(self._clients.network)
                    else:
                        pause = retries.pause_after(code) if invoke_may_pass(status_of(error), code) else None
                    if pause is None:
                        raise
                if self._clock.wait(state.ended, pause):
                    return None
        if response.get("FunctionError"):
            raise RunError(crash_of(answer))
        if "stored" in answer:
            return self._store.get(keys.answer(keys.replies(order.job), order.worker, order.round))
        return base64.b64decode(answer["result"]) if "result" in answer else None


def _whole(payload: bytes) -> Any:
    """Parse a function's answer. A connection that ends early can leave less, with no error of its own."""
    try:
        return json.loads(payload)
    except ValueError:
        raise ConnectionClosedError(endpoint_url="Lambda") from None
