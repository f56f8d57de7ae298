"""A worker whose store is a bucket: it learns there that a job has ended, and replies there."""

import base64
import logging
from functools import partial

from kofn._surroundings import Clock
from kofn.backends.aws import x_transfer
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.deployment import mismatch
from kofn.errors import InputError, NotFound, StoreError
from kofn.pipeline.model.messages import PROTOCOL, JobSpec, Order, Result
from kofn.pipeline.worker.worker import Closed, ReadX, Worker
from kofn.storage import keys, records

_log = logging.getLogger(__name__)

_POLL = 0.25


def watch(store: Bucket, order: Order, clock: Clock) -> Closed:
    """Make a ``Closed`` that looks for the job's closing marker, at most every quarter of a second."""
    # A caller that waits for the response sent this order just now, so there is no need to look at once.
    next_look = clock.monotonic() + (_POLL if order.reply == "inline" else 0)
    deadline = clock.monotonic() + order.timeout

    def closed(seconds: float) -> bool:
        nonlocal next_look
        end = clock.monotonic() + seconds
        while clock.monotonic() < deadline:
            if clock.monotonic() >= next_look:
                try:
                    store.get(keys.closed(order.job))
                    return True
                except (NotFound, StoreError):
                    next_look = clock.monotonic() + _POLL
            if (now := clock.monotonic()) >= end:
                return False
            clock.sleep(max(0, min(end, next_look) - now))
        return True

    return closed


def reply(store: Bucket, order: Order, result: Result) -> dict[str, str]:
    """Deliver ``result`` the way that ``order`` asks, and give the function's response."""
    chunks = records.pack(result)
    if order.reply == "inline" and sum(map(len, chunks)) <= x_transfer.INLINE_RESULT:
        return {"result": base64.b64encode(b"".join(chunks)).decode()}
    folder = keys.results(order.job) if order.reply == "results" else keys.replies(order.job)
    store.put(keys.answer(folder, order.worker, order.round), chunks)
    return {"stored": folder}


def _fetch(store: Bucket, order: Order) -> tuple[JobSpec, ReadX]:
    spec = order.spec or records.load(store, keys.spec(order.job), JobSpec)
    if order.x is None:
        return spec, x_transfer.StoredX(store, order.job, spec, order.party)
    x = x_transfer.from_excerpt(spec, order.x)
    return spec, lambda ranges: x


def serve(worker: Worker, store: Bucket, clock: Clock, order: Order) -> dict[str, str]:
    """Carry out one order."""
    if order.protocol != PROTOCOL:
        raise InputError(mismatch(PROTOCOL, order.protocol))
    closed = watch(store, order, clock)
    result = None if closed(0) else worker.run(order, partial(_fetch, store, order), closed)
    _log.info("answering" if result else "dropped: the job has ended", extra={"job": order.job})
    return reply(store, order, result) if result else {}
