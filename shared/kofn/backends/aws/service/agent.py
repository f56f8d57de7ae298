"""The loop of an EC2 or outside worker: take orders from its queue, and on EC2 leave when none come."""

import logging
import math
import multiprocessing
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from kofn._surroundings import Clock
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.capacity import usable_memory
from kofn.backends.aws.clients import Clients, explained, time_of
from kofn.backends.aws.deployment import mismatch
from kofn.backends.aws.fleet import SIGN_EVERY, scale
from kofn.backends.aws.login import Login
from kofn.backends.aws.network import DROPPED
from kofn.backends.aws.service.worker import reply, serve, watch
from kofn.backends.machine import physical_memory
from kofn.errors import KofnError, KofnWarning, StoreError
from kofn.kernels.dense import cores
from kofn.pipeline.model.messages import PROTOCOL, Order
from kofn.pipeline.worker.worker import Worker, failure
from kofn.storage import keys

_log = logging.getLogger(__name__)

_LONG_POLL = 20
_SYSTEM_MB = 400  # For the operating system, and for the agent beside its worker.


class Post(NamedTuple):
    """Which worker an agent is, and where."""

    worker: int
    bucket: str
    queue_url: str
    group: str | None = None
    """On EC2, the Auto Scaling group that it scales to zero after ``idle_seconds`` without an order."""
    idle_seconds: float = math.inf
    visibility_seconds: int = 30
    login: Login = Login()


def _work(connection: Connection, post: Post) -> None:
    """The child process: for each order, answer with an error message, or with nothing once it is done."""
    warnings.filterwarnings("ignore", "waiting for AWS", KofnWarning)  # The agent tells of an outage.
    clients = post.login.clients()
    store = Bucket(clients, post.bucket, blind=True)
    memory = usable_memory(physical_memory() // 2**20 - _SYSTEM_MB)
    worker = Worker(post.worker, store, memory, cores(), clock=clients.clock)
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            order = msgspec.json.decode(connection.recv_bytes(), type=Order)
            try:
                serve(worker, store, clients.clock, order)
                connection.send_bytes(b"")
            except KofnError as error:
                connection.send_bytes(str(error).encode())


@contextmanager
def _ignoring_ctrl_c() -> Iterator[None]:
    """A process that starts meanwhile goes on ignoring it, and so is left for the agent to stop."""
    before = None
    with suppress(ValueError):  # Only the main thread may set a handler.
        before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        if before is not None:
            signal.signal(signal.SIGINT, before)


class _Child:
    """The process that multiplies. The agent survives its death, and so can report it at once."""

    def __init__(self, post: Post, clock: Clock) -> None:
        self._post = post
        self._clock = clock
        self._running: tuple[BaseProcess, Connection] | None = None

    def start(self) -> Connection:
        if self._running is None or not self._running[0].is_alive():
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            with theirs, _ignoring_ctrl_c():
                process = context.Process(target=_work, args=(theirs, self._post), daemon=True)
                process.start()
            self._running = process, ours
        return self._running[1]

    def carry_out(self, order: Order, heartbeat: Callable[[], None]) -> bool:
        """Wait until the order is dealt with. False means that the process died, or hung."""
        connection, deadline = self.start(), self._clock.monotonic() + order.timeout
        with suppress(EOFError, ConnectionError):
            connection.send_bytes(msgspec.json.encode(order))
            while self._clock.monotonic() < deadline + self._post.visibility_seconds:
                if connection.poll(self._post.visibility_seconds / 3):
                    if error := connection.recv_bytes():
                        raise StoreError(error.decode())
                    return True
                heartbeat()
        self.stop()
        return False

    def stop(self) -> None:
        if self._running:
            self._running[0].kill()
            self._running[0].join(10)
            self._running = None


class Agent:
    """The main loop of an EC2 or outside worker, which passes orders from its queue to a child process."""

    def __init__(self, clients: Clients, post: Post) -> None:
        self._clients = clients
        self._post = post
        self._store = Bucket(clients, post.bucket, blind=True)
        self._clock = clients.clock
        self._child = _Child(post, clients.clock)
        self._last_order = self._clock.monotonic()
        self._leaving = False
        self._signed = -math.inf
        self._trouble: str | None = None

    def run(self) -> None:
        """Serve until Ctrl-C or ``SystemExit``, which hand the order in progress back to the queue."""
        try:
            self._child.start()
            self._sign(present=True)
            _log.info("ready for orders")
            while True:
                try:
                    self._poll()
                except KofnError as error:  # An order that was not deleted will come again.
                    self._complain(error)
                    self._clock.sleep(1)
                    self._leave_if_idle()
        finally:
            self._child.stop()
            self._sign(present=False)

    def _complain(self, error: KofnError) -> None:
        """Log a trouble once, however long it lasts."""
        is_outage = isinstance(error.__cause__, DROPPED)
        trouble = "AWS cannot be reached" if is_outage else str(error)
        if trouble != self._trouble:
            _log.warning("%s; trying again", f"{trouble} ({error.__cause__})" if is_outage else trouble)
        self._trouble = trouble

    def _poll(self) -> None:
        post = self._post
        if not self._leaving:
            self._sign(present=True)
        with explained("read the queue"):
            received = self._clients.sqs.receive_message(
                QueueUrl=post.queue_url,
                WaitTimeSeconds=1 if self._trouble else max(1, int(min(_LONG_POLL, post.idle_seconds))),
                VisibilityTimeout=post.visibility_seconds,
                MessageSystemAttributeNames=["SentTimestamp"],
            )
        if self._trouble:
            _log.info("ready for orders again")
            self._trouble = None
        for message in received.get("Messages", []):
            if self._leaving:  # The job's wake-up call may have come just before this agent left.
                self._scale(1)
            queued = max(0.0, time_of(received) - int(message["Attributes"]["SentTimestamp"]) / 1000)
            try:
                self._handle(message["Body"], message["ReceiptHandle"], queued)
            except (SystemExit, KeyboardInterrupt):
                self._hide(message["ReceiptHandle"], 0)
                raise
            self._last_order = self._clock.monotonic()
        self._leave_if_idle()

    def _handle(self, body: str, receipt: str, queued: float) -> None:
        """Carry out an order that has been in the queue for so many seconds, on SQS's clock."""
        try:
            order = msgspec.json.decode(body, type=Order)
        except msgspec.MsgspecError as error:
            _log.warning("left for the dead-letter queue: %s", error)
            return
        order = replace(order, timeout=order.timeout - queued)
        if watch(self._store, order, self._clock)(0):
            _log.info("skipped: the job has ended", extra={"job": order.job})
        elif order.protocol != PROTOCOL and self._post.group is None:  # A deploy upgrades only EC2 workers.
            _log.warning("%s", mismatch(order.protocol, PROTOCOL, "the stack"), extra={"job": order.job})
            self._fail(order, f"its kofn speaks protocol {PROTOCOL}: install the stack's version there")
        else:
            _log.info("working", extra={"job": order.job})
            if not self._child.carry_out(order, lambda: self._beat(receipt)):
                _log.warning("the multiplying process died, and starts again", extra={"job": order.job})
                self._fail(order, "its process died")
                self._child.start()
        with explained("delete a finished order"):
            self._clients.sqs.delete_message(QueueUrl=self._post.queue_url, ReceiptHandle=receipt)

    def _fail(self, order: Order, cause: str) -> None:
        reply(self._store, order, failure(order.job, order.worker, cause, order.round))

    def _beat(self, receipt: str) -> None:
        self._hide(receipt, self._post.visibility_seconds)
        self._sign(present=True)

    def _sign(self, *, present: bool) -> None:
        """Tell those who send orders whether this agent is there to take one. A worker may not delete."""
        if present and self._clock.monotonic() < self._signed + SIGN_EVERY:
            return
        with suppress(KofnError):
            self._store.put(keys.presence(self._post.worker), [b"up" if present else b""])
            self._signed = self._clock.monotonic() if present else -math.inf

    def _hide(self, receipt: str, seconds: int) -> None:
        # If this fails the order comes again later, and doing it twice is harmless.
        with suppress(KofnError), explained("change an order's visibility"):
            self._clients.sqs.change_message_visibility(
                QueueUrl=self._post.queue_url, ReceiptHandle=receipt, VisibilityTimeout=seconds
            )

    def _leave_if_idle(self) -> None:
        if self._clock.monotonic() - self._last_order >= self._post.idle_seconds:
            self._scale(0)
            self._last_order = self._clock.monotonic()

    def _scale(self, capacity: int) -> None:
        assert self._post.group is not None
        try:
            scale(self._clients, self._post.group, capacity)
        except KofnError as error:
            _log.warning("%s", error)
        else:
            _log.info("scaled to %d", capacity)
            self._leaving = capacity == 0
            self._sign(present=not self._leaving)
