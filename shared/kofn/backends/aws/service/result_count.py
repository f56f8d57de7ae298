"""Counting an execution's results, and passing further orders to its state machine."""

from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.callback import Waiting, find_waiting, resume
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.fleet import Fleet
from kofn.pipeline.model.messages import Order, Reply
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.worker.worker import failure
from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel

_LONGEST_WATCH = 3.0  # Seconds. Whatever falls due later is left to the waiting state's next count.
_POLL = 0.25


class Round(Struct, frozen=True):
    """Orders after the first. The decoder that stores a round first has settled it for all the others."""

    orders: list[Order]
    sent: float


def fan_out(stack: Deployment, orders: list[Order]) -> dict[str, Any]:
    """The input of the Fan out state."""
    workers = [
        {
            "worker": order.worker,
            "kind": stack.kind(order.worker),
            "name": stack.worker_name(order.worker),
            "message": msgspec.to_builtins(order),
        }
        for order in orders
    ]
    return {"round": orders[0].round, "workers": workers}


def answer_for(store: Bucket, job: str, worker: int, round: int, cause: str) -> None:
    """Answer for a worker that cannot. A result that it did store stands."""
    key = keys.answer(keys.results(job), worker, round)
    store.create(key, records.pack(failure(job, worker, cause, round)))


class _Seen(NamedTuple):
    """The results and the waiting state that were in the bucket at the last look."""

    landed: frozenset[str]
    waiting: Waiting | None


class Count:
    """Drives the ``Collector`` of one execution from the results in the bucket.

    A sandbox keeps it between invocations, so that it reads and checks each result once.
    """

    def __init__(self, clients: Clients, store: Bucket, deployment: Deployment, collector: Collector) -> None:
        self.collector = collector
        self._clients = clients
        self._store = store
        self._deployment = deployment
        self._fleet = Fleet(clients, store, deployment)
        self._job = collector.job
        self._has_rounds = collector.schedule.has_rounds
        self._seen = _Seen(frozenset(), None)
        # The state machine has sent the first orders.
        collector.start()

    def is_ready(self) -> bool:
        """Tell whether y can be decoded, after a short wait if a better set or an overdue share is near."""
        leave_at = self._store.time() + _LONGEST_WATCH
        while True:
            self._seen = self._look()
            self._learn_rounds()
            self._collect()
            step = self.collector.step(self._store.time())
            if step.ready:
                return True
            if self._has_rounds and self._hand_out(step.orders):
                return False
            if step.again_at > leave_at:
                self._check_health()
                return False
            self._clients.clock.sleep(min(_POLL, max(0.0, step.again_at - self._store.time())))

    def has_news(self) -> bool:
        """Whether a result or a token has come since the last count, whose own decoder may have left."""
        return self._look() != self._seen

    def _look(self) -> _Seen:
        landed = self._store.files(keys.results(self._job.id), nested=True)
        return _Seen(frozenset(landed), find_waiting(self._store, self._job.id))

    def _learn_rounds(self) -> None:
        tally = self.collector.tally
        while self._has_rounds and (found := self._round(tally.rounds)):
            self.collector.sent(found.orders, found.sent)

    def _round(self, number: int) -> Round | None:
        return records.find(self._store, keys.round(self._job.id, number), Round)

    def _collect(self) -> None:
        folder, tally = keys.results(self._job.id), self.collector.tally
        new = [order for order in tally.unheard() if keys.answer("", *order) in self._seen.landed]
        contents = in_parallel(self._store.get, [keys.answer(folder, *order) for order in new])
        for (worker, round), content in zip(new, contents, strict=True):
            self.collector.offer(Reply(worker, content, round), self._store.time(), is_fresh=False)

    def _hand_out(self, orders: list[Order]) -> bool:
        """Pass the next round to the state machine. True means that it will have a decoder count again."""
        if (waiting := self._seen.waiting) is None:
            return True
        if waiting.round + 1 == self.collector.tally.rounds:
            if not orders:
                return False
            key = keys.round(self._job.id, waiting.round + 1)
            self._store.create(key, records.pack(Round(orders, self._store.time())))
        found = self._round(waiting.round + 1)
        # On a slow bucket, the token that this count began with has expired by now.
        if found and (newest := find_waiting(self._store, self._job.id)) and newest.round == waiting.round:
            resume(self._clients, newest, fan_out(self._deployment, found.orders))
        return True

    def _check_health(self) -> None:
        """Answer for the EC2 workers that were woken in vain."""
        if (waiting := self._seen.waiting) is None:
            return
        tally, now = self.collector.tally, self._store.time()
        unheard = [tally.asked[order] for order in tally.unheard()]
        woken = {order.worker: order for order in unheard if order.round <= waiting.round}
        waited = {worker: now - order.sent for worker, order in woken.items()}
        for worker, cause in self._fleet.health_check(self._job.id, waited).items():
            answer_for(self._store, self._job.id, worker, woken[worker].round, cause)
