"""Calling a stack's workers without the state machine, for products that cannot wait for it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty
from threading import Event

import msgspec
from msgspec.structs import replace

from kofn._types import Array
from kofn.backends.aws import capacity, x_transfer
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.caller.agent_calls import AgentCaller
from kofn.backends.aws.caller.lambda_calls import LambdaCaller
from kofn.backends.aws.caller.worker_queues import Call, DirectJob, WorkerQueues
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.fleet import Fleet
from kofn.backends.backend import Channel
from kofn.coding.ranges import total_length
from kofn.errors import DeadlineExceeded, KofnError
from kofn.pipeline.decode.assignments import Assignments
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.messages import JobSpec, Order, Reply, x_of
from kofn.pipeline.schemes.choice import problem_of
from kofn.storage import keys, records

_log = logging.getLogger(__name__)

_INLINE_SPEC = 20_000  # Bytes.
_LOADING_PATIENCE = 2  # Times what loading is expected to take.


class _DirectChannel:
    """The ``Channel`` of one job to a stack's workers."""

    def __init__(
        self, queues: WorkerQueues, store: Bucket, job: Job, x: Array, assignments: Assignments
    ) -> None:
        self._queues = queues
        self._store = store
        self._job = job
        self._x = x
        self._stored: set[int | None] = set()  # The parties whose x is in the bucket.
        self._assignments = assignments
        stripes = job.manifest.stripes_for(job.product)
        nnz = sum(sum(stripe.block_nnz) for stripe in stripes)
        self._bytes_a_nonzero = sum(sum(stripe.block_bytes) for stripe in stripes) / max(1, nnz)
        self._state = DirectJob()
        self._spec: JobSpec | None = job.spec
        if len(msgspec.json.encode(job.spec)) > _INLINE_SPEC:
            records.save(store, keys.spec(job.id), job.spec)
            self._spec = None

    def send(self, orders: list[Order]) -> None:
        if not orders or orders[0].addition:  # An addition needs neither x nor the job spec.
            self._queues.send([replace(order, reply="inline") for order in orders], self._state)
            return
        needs = [self._job.spec.needed(self._assignments.assignment(order).needs) for order in orders]
        sizes = [self._job.spec.row_bytes * total_length(own) for own in needs]
        inline = x_transfer.fits_in_orders(sizes)
        if not inline and (parties := {order.party for order in orders} - self._stored):
            x_transfer.store_x(self._store, self._job.id, self._x, parties)
            self._stored |= parties
        filled = [
            replace(
                order,
                reply="inline",
                spec=self._spec,
                x=x_transfer.excerpt(x_of(order.party, self._x), own) if inline else None,
            )
            for order, own in zip(orders, needs, strict=True)
        ]
        loading = _LOADING_PATIENCE * self._job.history.loading(max(map(self._stored_bytes, orders)))
        self._state.loading = max(self._state.loading, loading)
        self._queues.send(filled, self._state)

    def receive(self, seconds: float) -> list[Reply]:
        replies = []
        with suppress(Empty):
            replies.append(self._queues.clock.take(self._state.inbox, seconds))
            while True:
                replies.append(self._state.inbox.get_nowait())
        if self._state.cut_off and not replies:
            raise self._state.cut_off
        return replies

    def call_off(self) -> None:
        self._state.ended.set()

    def _stored_bytes(self, order: Order) -> float:
        """About how much a worker reads for ``order``, if it has kept nothing."""
        return self._bytes_a_nonzero * self._assignments.assignment(order).nnz


class Direct:
    """Opens channels to a stack's workers, through one queue for each worker."""

    def __init__(self, clients: Clients, store: Bucket, deployment: Deployment, fleet: Fleet) -> None:
        self._store = store
        self._deployment = deployment
        self._network = clients.network
        self._clock = clients.clock
        calls: list[Call] = [
            LambdaCaller(clients, store, deployment.worker_name(i))
            if deployment.kind(i) == "lambda"
            else AgentCaller(clients, store, deployment, fleet, i)
            for i in range(deployment.workers)
        ]
        self._queues = WorkerQueues(lambda order, state: calls[order.worker](order, state), clients.clock)
        self._closings: list[Event] = []

    @contextmanager
    def connect(self, job: Job, x: Array, assignments: Assignments) -> Iterator[Channel]:
        manifest = job.manifest
        self._deployment.require_ready(manifest.encoding.code.workers, manifest.label)
        self._deployment.require_parties(manifest.encoding.settings.parties, manifest.label)
        problem = problem_of(manifest, job.product)
        if job.columns:
            problem = problem._replace(sparse_bytes=x.nbytes, panels=len(job.spec.panels))
        else:
            count = len(job.exponents) * (1 + job.complex_x)
            problem = problem._replace(vectors=count, entry_bytes=job.spec.row_bytes // count)
        capacity.require_worker_room(self._deployment, manifest.encoding, problem)
        channel = _DirectChannel(self._queues, self._store, job, x, assignments)
        try:
            yield channel
        except DeadlineExceeded as error:
            if not (outage := self._network.outage):
                raise
            raise DeadlineExceeded(
                f"the product's timeout of {job.deadline - job.dispatched:.3g} s has passed, and AWS has not "
                f"answered for {outage:.1f} s: check the network, or raise the timeout"
            ) from error
        finally:
            channel.call_off()
            closed = Event()
            self._closings = [*(earlier for earlier in self._closings if not earlier.is_set()), closed]
            self._clock.start(partial(self._call_off, job, closed), "kofn-call-off")

    def close(self) -> None:
        self._network.give_up()  # Calling off stragglers is not worth waiting out an outage.
        self._queues.close()
        for closed in self._closings:
            self._clock.wait(closed, 30)

    def _call_off(self, job: Job, closed: Event) -> None:
        try:
            self._store.put(keys.closed(job.id), [])
            if job.spec.tiled:
                self._store.delete(keys.tiles(job.id))
        except KofnError as error:
            _log.warning("the stragglers of %s will run to their end: %s", job.id, error)
        finally:
            closed.set()
