"""Calling a stack's workers without the state machine, for products that cannot wait for it."""

import base64
import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

import msgspec
from botocore.exceptions import ClientError
from msgspec.structs import replace

from kofn._types import Bytes
from kofn.backends.aws import capacity
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients, code_of, explained
from kofn.backends.aws.crashes import crash_of
from kofn.backends.aws.deployment import Deployment, scale
from kofn.backends.lanes import Inbox, Lanes
from kofn.errors import KofnError, NotFound, RunError
from kofn.pipeline.footprint import Problem
from kofn.pipeline.job import Job
from kofn.pipeline.messages import Brief, Order
from kofn.storage import keys, records

_log = logging.getLogger(__name__)

INLINE_BRIEF = 1_000_000
"""The largest task sent in each invocation. A larger one is uploaded once instead."""

_QUEUED_BRIEF = 150_000  # With base64, this stays under the 256 KiB that any SQS queue takes.
_WAKE_EVERY = 5.0
_THROTTLE_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 4.0)


class Direct:
    """One lane to each of a stack's workers."""

    def __init__(self, clients: Clients, store: Bucket, deployment: Deployment) -> None:
        self._clients = clients
        self._store = store
        self._deployment = deployment
        self._lanes = Lanes(self._call)
        self._woken: dict[int, float] = {}
        self._closings: list[Thread] = []

    @contextmanager
    def dispatch(self, job: Job, task: Brief) -> Iterator[Inbox]:
        workers = job.manifest.encoding.code.workers
        self._deployment.require_workers(workers)
        manifest = job.manifest
        vectors = len(job.exponents) * (1 + job.complex_x)
        (problem,) = Problem(*manifest.shape, manifest.nnz, manifest.is_complex, vectors).sides(job.product)
        capacity.require_worker_room(self._deployment, manifest.encoding, problem)
        chunks = records.pack(task)
        inline = b"".join(chunks) if sum(map(len, chunks)) <= INLINE_BRIEF else None
        if inline is None:
            self._store.put(keys.brief(job.id), chunks)
        orders = [replace(job.order(i), reply="inline", task=inline) for i in range(workers)]
        try:
            with self._lanes.dispatch(orders) as inbox:
                yield inbox
        finally:
            closing = Thread(target=self._call_off, args=(job,))
            closing.start()
            self._closings = [*filter(Thread.is_alive, self._closings), closing]

    def close(self) -> None:
        self._lanes.close()
        for closing in self._closings:
            closing.join(30)

    def _call_off(self, job: Job) -> None:
        try:
            self._store.put(keys.closed(job.id), [])
            if job.spill:
                self._store.delete(keys.spills(job.id))
        except KofnError as error:
            _log.warning("the stragglers of %s will run to their end: %s", job.id, error)

    def _call(self, order: Order, ended: Event) -> Bytes | None:
        call = self._invoke if self._deployment.kind(order.worker) == "lambda" else self._post
        return call(order, ended)

    def _post(self, order: Order, ended: Event) -> Bytes | None:
        """Queue an order for an EC2 worker, wake it, and watch the store for its reply."""
        name = self._deployment.worker_name(order.worker)
        if order.task is not None and len(order.task) > _QUEUED_BRIEF:
            self._store.put(keys.brief(order.job), [order.task])
            order = replace(order, task=None)
        with explained(f"send to the queue {name}"):
            body = msgspec.json.encode(replace(order, reply="replies")).decode()
            self._clients.sqs.send_message(QueueUrl=self._deployment.queue_prefix + name, MessageBody=body)
        sent = time.monotonic()
        if sent >= self._woken.get(order.worker, -_WAKE_EVERY) + _WAKE_EVERY:
            self._woken[order.worker] = sent
            try:
                scale(self._clients, name, 1)
            except KofnError as error:  # It may be running already.
                _log.warning("%s", error)
        while not ended.wait(min(0.02 + (time.monotonic() - sent) / 5, 1.0)):
            with suppress(NotFound):
                return self._store.get(keys.owned(keys.replies(order.job), order.worker))
        return None

    def _invoke(self, order: Order, ended: Event) -> Bytes | None:
        name = self._deployment.worker_name(order.worker)
        payload = msgspec.json.encode(order)
        with explained(f"invoke {name}"):
            for pause in (*_THROTTLE_PAUSES, None):
                try:
                    response = self._clients.functions.invoke(FunctionName=name, Payload=payload)
                    break
                except ClientError as error:
                    # A new account runs 10 functions at once; a place is free when a worker ends.
                    if code_of(error) != "TooManyRequestsException" or pause is None:
                        raise
                    if ended.wait(pause):
                        return None
            answer = json.loads(response["Payload"].read())
        if response.get("FunctionError"):
            raise RunError(crash_of(answer))
        if "stored" in answer:
            return self._store.get(keys.owned(keys.replies(order.job), order.worker))
        return base64.b64decode(answer["result"]) if "result" in answer else None
