"""The pipeline in one process, so that a test chooses which results reach the decoder."""

import numpy as np
from msgspec.structs import replace

from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.messages import Reply
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.product.operands import Multiplication, prepare
from kofn.pipeline.worker.worker import Worker, failure
from kofn.storage import keys, records


def whole(collector):
    return collector.decode(lambda assembly: assembly.whole())


class Rig:
    """Every worker's result for one product. The clock stands still at the dispatch."""

    def __init__(self, M, x, product=None, *, liars=()):
        self.M = M  # An unnamed matrix goes with its last handle.
        product = M._manifest.choose(product)
        self.store, self.view = M._session.backend.store, M._session.views.view(M._manifest, product)
        self.clock = M._session.backend.clock
        history = WorkerHistory(frozenset(liars))
        x = np.asarray(x) if isinstance(x, list) else x
        wanted = Multiplication(M._manifest, product, x, 600)
        self.job, self.x = prepare(self.view, keys.new_id(0), wanted, history, self.clock)
        self.now = self.job.dispatched
        self.orders = Collector(self.view, self.job, lambda: self.x).step(self.now).orders
        self.results = [self.work(order) for order in self.orders]

    def work(self, order):
        worker = Worker(order.worker, self.store, 0, clock=self.clock)
        return worker.run(order, lambda: (self.job.spec, lambda ranges: self.x), lambda seconds: False)

    def collector(self, results=()):
        collector = Collector(self.view, self.job, lambda: self.x)
        collector.start()
        for result in results:
            self.offer(collector, result.worker, b"".join(records.pack(result)))
        return collector

    def offer(self, collector, worker, content):
        collector.offer(Reply(worker, content), self.now)

    def product(self, collector):
        assert collector.step(self.now).decodable
        return whole(collector)

    def decode(self, workers):
        """The product, where only ``workers`` ever answer."""
        return whole(self.finish(silent=set(range(self.M.code.workers)) - set(workers)))

    def finish(self, *, silent=(), dead=(), lying=(), late=(), rng=None):
        """A collector that can decode. The ``late`` answer only once others have been asked to cover.

        With ``rng``, the replies come one at a time and in any order.
        """
        collector, now, orders, pending = self.collector(), self.now, self.orders, []
        first = {result.worker: result for result in self.results}

        def reply(order):
            if order.worker in dead:
                return failure(order.job, order.worker, "it died", order.round)
            if order.worker in lying:
                return self.work(replace(order, corrupt=True))
            return self.work(order) if order.round else first[order.worker]

        while True:
            pending += [order for order in orders if order.worker not in silent]
            due = [order for order in pending if order.worker not in late or collector.tally.rounds > 1]
            for order in [due[rng.integers(len(due))]] if rng and due else due:
                pending.remove(order)
                collector.offer(Reply(order.worker, reply(order), order.round), now)
            if (step := collector.step(now)).decodable:
                return collector
            collector.sent(orders := step.orders, now)
            now = now if orders or due else step.again_at + 1e-6
