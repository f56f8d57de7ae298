"""Lines to real workers that add the delays of larger blocks and of a network, and that speculate."""

import time
from collections import deque

import numpy as np
from msgspec.structs import replace

import kofn
from kofn._types import Array
from kofn.backends.backend import Channel
from kofn.pipeline.model.messages import Order, Reply, Result
from kofn.pipeline.model.products import Product

N, S, SHARE = 12, 3, 0.02


class Delays:
    """Turns orders into slow ones, and remembers what they cost."""

    def __init__(self, M: kofn.CodedMatrix, slowdowns: Array) -> None:
        self._assignments = M._session.views.view(M._manifest, Product.ATX).assignments
        self._per_nonzero = SHARE * N / M.nnz
        self._slowdowns = [iter(column) for column in slowdowns.T.tolist()]
        self.sent: list[tuple[float, float]] = []
        """When each order was sent, and how long its work takes."""

    def slowed(self, order: Order) -> Order:
        slowdown = next(self._slowdowns[order.worker], 1.0)
        seconds = self._per_nonzero * self._assignments.assignment(order).nnz * slowdown
        self.sent.append((time.perf_counter(), seconds))
        return replace(order, delay=seconds, fail=slowdown == 0)


class SlowLine:
    def __init__(self, line: Channel, delays: Delays, round_trip: float) -> None:
        self.line = line
        self._round_trip = round_trip
        self._under_way: deque[tuple[float, Reply]] = deque()
        self.delays = delays

    def send(self, orders: list[Order]) -> None:
        self.line.send([self.delays.slowed(order) for order in orders])

    def receive(self, seconds: float) -> list[Reply]:
        if not self._round_trip:
            return self.line.receive(seconds)
        if self._under_way:
            seconds = min(seconds, max(0.0, self._under_way[0][0] - time.perf_counter()))
        for reply in self.line.receive(seconds):
            self._under_way.append((time.perf_counter() + self._round_trip, reply))
        arrived = []
        while self._under_way and self._under_way[0][0] <= time.perf_counter():
            arrived.append(self._under_way.popleft()[1])
        return arrived

    def call_off(self) -> None:
        self.line.call_off()


class SpeculatingLine:
    """Once half are done, backs up what has run ``factor`` times the median. Retries a death at once."""

    def __init__(self, line: Channel, spare: Channel, factor: float) -> None:
        self._lines = line, spare
        self._factor = factor
        self._start = time.perf_counter()
        self._waiting: dict[int, Order] = {}
        self._times: list[float] = []

    def send(self, orders: list[Order]) -> None:
        self._waiting |= {order.worker: order for order in orders}
        self._lines[0].send(orders)

    def receive(self, seconds: float) -> list[Reply]:
        time.sleep(0.0002)
        elapsed, sound = time.perf_counter() - self._start, []
        for reply in (reply for line in self._lines for reply in line.receive(0)):
            order = self._waiting.pop(reply.worker, None)
            if isinstance(reply.content, Result) and reply.content.failure is None:
                sound.append(reply)
                self._times.append(elapsed)
            elif order:
                self._lines[1].send([order])
        if len(self._times) >= N / 2 and elapsed > self._factor * np.median(self._times):
            self._lines[1].send(list(self._waiting.values()))
            self._waiting.clear()
        return sound

    def call_off(self) -> None:
        for line in self._lines:
            line.call_off()
