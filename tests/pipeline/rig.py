"""The pipeline in one process, so that a test chooses which results reach the decoder."""

import numpy as np

from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.messages import Reply
from kofn.pipeline.model.settings import InjectedFaults
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.product.operands import prepare
from kofn.pipeline.worker.worker import Worker
from kofn.storage import keys, records


class Rig:
    """Every worker's result for one product. The clock stands still at the dispatch."""

    def __init__(self, M, x, product=None, *, liars=()):
        self.M = M  # An unnamed matrix goes with its last handle.
        product = M._manifest.choose(product)
        self.store, self.view = M._session.backend.store, M._session.views.view(M._manifest, product)
        history = WorkerHistory(frozenset(liars))
        x = np.asarray(x) if isinstance(x, list) else x
        self.job, self.x = prepare(
            self.view, keys.new_id(), M._manifest, product, x, InjectedFaults(), 600, history
        )
        self.now = self.job.dispatched
        self.orders = Collector(self.view, self.job, lambda: self.x).step(self.now).orders
        self.results = [self.work(order) for order in self.orders]

    def work(self, order):
        worker = Worker(order.worker, self.store, 0)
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
        return collector.decode(Assembly.whole)

    def decode(self, workers):
        """The product, where only ``workers`` ever answer."""
        workers, now = set(workers), self.now
        collector = self.collector(result for result in self.results if result.worker in workers)
        while not (step := collector.step(now)).decodable:
            collector.sent(step.orders, now)
            for order in step.orders:
                if order.worker in workers:
                    collector.offer(Reply(order.worker, self.work(order), order.round), now)
            now = now if step.orders else step.again_at + 1e-6
        return collector.decode(Assembly.whole)
