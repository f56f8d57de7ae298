"""A cluster whose workers are simulated machines, each with a queue of orders."""

import tempfile
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np
from greenlet import GreenletExit
from msgspec.structs import replace

import kofn
from kofn.backends.local.backend import LocalBackend
from kofn.backends.local.cleanup import ClaimingStore
from kofn.pipeline.model.messages import Reply, x_of
from kofn.pipeline.worker.worker import Worker, failure
from kofn.storage import keys
from tests.simulation.memory_store import MemoryStore
from tests.simulation.world import World, inline_pools

WORK = 0.001
"""The seconds that an order takes."""
_DIED = "its process died"


def simulated_cluster(store=None, *, seed=0, progress=None):
    """Open a ``kofn.Cluster`` in a world of its own, which is ``cluster._backend.world``.

    Args:
        store: A directory, or a ``MemoryStore`` to share with another cluster. By default, a new one.
        seed: Gives all secrets and names. Clusters that share a store need different seeds.
        progress: As for ``kofn.local``.
    """
    return kofn.Cluster(SimulatedBackend(World(seed), store), progress)


@contextmanager
def held_back(cluster, *workers, until_heard):
    """Let ``workers`` begin an order only once the decoder has taken a reply from all of ``until_heard``."""
    backend, before = cluster._backend, cluster._backend.before_work

    def hold(machine, order, channel):
        if order.worker in workers:
            machine.wait_until(lambda: channel.has_ended or channel.heard >= set(until_heard))
        before(machine, order, channel)

    backend.before_work = hold
    try:
        yield
    finally:
        backend.before_work = before


class MortalWorker(Worker):
    """A ``Worker`` whose injected failure kills its simulated machine, in place of this process."""

    def run(self, order, fetch, closed):
        if order.fail:
            self._clock.kill()
            raise GreenletExit
        return super().run(order, fetch, closed)


class SimulatedBackend(LocalBackend):
    """The local backend, with simulated machines in place of its processes.

    A test scripts faults by replacing ``before_work`` or ``on_the_way``.
    """

    worker_memory = 1 << 30

    def __init__(self, world, store=None):
        self.world = world
        self.clock = world.machine("caller")
        self.entropy = self.clock.entropy
        self.offsets = defaultdict(float)
        """By worker, how far its clock is ahead."""
        self.orders = []
        """All that have been sent."""
        self._cleanup = ExitStack()
        self._cleanup.callback(world.close)
        self._processes = SimpleNamespace(warm_up=lambda: None)
        self._queues = {}
        self._workers = {}
        if store is None or isinstance(store, MemoryStore):
            self.store = store or MemoryStore()
            self.store.root, self.store.free_abandoned = Path(tempfile.gettempdir()), lambda: None
        else:
            self.store = ClaimingStore(Path(store), self.clock)
            self._cleanup.callback(self.store.close)

    def before_work(self, machine, order, channel):
        """Pass the time that a worker takes before it multiplies. It may also kill ``machine``."""
        machine.compute(WORK)

    def on_the_way(self, order, result):
        """List what arrives of a result, as pairs of a delay and a ``Result`` or any bytes."""
        return [(0.0, result)]

    def describe(self):
        return f"in a simulation, with its store in {self.store.uri('')}"

    def forget(self, encoding):
        for worker in list(self._workers.values()):
            worker.forget(encoding)

    @contextmanager
    def connect(self, job, x, assignments, landing):
        channel = SimulatedChannel(self, job, x, landing)
        try:
            with inline_pools():
                yield channel
        finally:
            channel.call_off()
            if job.spec.tiled:
                self.store.delete(keys.tiles(job.id))

    def hand_over(self, order, channel):
        self.orders.append(order)
        if order.worker not in self._queues:
            self._queues[order.worker] = SimpleQueue()
            self._start(order.worker)
        self._queues[order.worker].put((order, channel))

    def _encode(self, *arguments):
        with inline_pools():
            return super()._encode(*arguments)

    def _start(self, index):
        machine = self.world.machine(f"worker {index}", self.offsets[index])
        worker = self._workers[index] = MortalWorker(index, self.store, self.worker_memory, clock=machine)
        machine.start(partial(self._serve, machine, worker, self._queues[index]))

    def _serve(self, machine, worker, queue):
        while True:
            order, channel = machine.take(queue, None)
            if channel.has_ended:
                continue
            try:
                self.before_work(machine, order, channel)
                machine.require_alive()
                worker.memory = self.worker_memory
                result = worker.run(order, partial(channel.fetch, order), partial(channel.closed, machine))
            except GreenletExit:
                if not self.world.is_closed:
                    self._deliver(order, channel, failure(order.job, order.worker, _DIED, order.round))
                    self._start(order.worker)
                raise
            if result is not None:
                self._deliver(order, channel, result)
            del order, channel, result

    def _deliver(self, order, channel, result):
        for delay, content in self.on_the_way(order, result):
            if delay:
                self.clock.start(partial(channel.arrive, order, content), after=delay)
            else:
                channel.arrive(order, content)


class SimulatedChannel:
    """The ``Channel`` of one job. ``heard`` has the workers from which the decoder has taken a reply."""

    def __init__(self, backend, job, x, landing):
        self.job = job
        self.heard = set()
        self.has_ended = False
        self._backend = backend
        self._x = np.array(x)
        self._x.flags.writeable = False
        self._landing = landing
        self._replies = []
        self._landed = set()

    def send(self, orders):
        for order in orders:
            self._backend.hand_over(order, self)

    def receive(self, seconds):
        self._backend.clock.wait_until(lambda: self._replies, seconds)
        replies, self._replies = self._replies, []
        self.heard.update(reply.worker for reply in replies)
        return replies

    def call_off(self):
        self.has_ended, self._landing = True, None
        self._replies.clear()

    def fetch(self, order):
        return self.job.spec, lambda ranges: x_of(order.party, self._x)

    def closed(self, machine, seconds):
        return machine.wait_until(lambda: self.has_ended, seconds) if seconds else self.has_ended

    def arrive(self, order, content):
        """Take a reply. The first to an order is copied into y where it fits, as a large one is locally."""
        if self.has_ended:
            return
        if not isinstance(content, bytes) and (order.worker, order.round) not in self._landed:
            values = list(content.values)
            for number, (own, place) in enumerate(zip(content.values, self._landing(order), strict=False)):
                if (own.shape, own.dtype) == (place.shape, place.dtype):
                    place[:], values[number] = own, place
            content = replace(content, values=values)
        self._landed.add((order.worker, order.round))
        self._replies.append(Reply(order.worker, content, order.round))
