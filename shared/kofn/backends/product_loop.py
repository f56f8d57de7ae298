"""The loop that runs one product in this process, and keeps others informed of it."""

from collections.abc import Callable
from contextlib import suppress

from kofn._surroundings import Clock
from kofn.backends.backend import Channel
from kofn.backends.progress import Progress
from kofn.errors import DamagedRecord, StoreError
from kofn.pipeline.model.messages import Order, Result
from kofn.pipeline.model.report import Report, WorkerReport
from kofn.pipeline.model.run_records import announce, require_wanted
from kofn.pipeline.product.collector import Collector
from kofn.storage import records
from kofn.storage.store import Store

_TICK = 0.25  # Seconds.


class StatusReporter:
    """Tells ``progress`` and the store how a run is going. ``store`` is None if the run is not recorded."""

    def __init__(self, collector: Collector, report: Report, progress: Progress, store: Store | None) -> None:
        self._collector = collector
        self._report = report
        self._progress = progress
        self._store = store
        self._booting: list[int] = []
        self._announced: tuple[list[WorkerReport], list[int]] | None = None

    def open(self) -> None:
        if self._store is not None:
            self._announce(self._store)

    def update(self) -> None:
        """Raises if the run has been cancelled."""
        booting = self._collector.tally.booting()
        if not set(booting) <= set(self._booting):
            self._booting = booting
            self._progress.booting(booting)
        if self._store is not None:
            require_wanted(self._store, self._report.id)
            with suppress(StoreError):  # An old status is no reason to give up the product.
                self._announce(self._store)

    def _announce(self, store: Store) -> None:
        report = self._collector.describe(self._report, ended=False)
        if self._announced != (report.workers, report.booting):
            announce(store, report)
            self._announced = report.workers, report.booting


def gather(collector: Collector, channel: Channel, clock: Clock, each_tick: Callable[[], None]) -> None:
    """Send orders and take replies until the product can be decoded. Raises as soon as it never can.

    Args:
        collector: Decides on the orders, and checks the replies.
        channel: Carries both.
        clock: The one by which the job was dispatched.
        each_tick: Is called about four times a second, and may raise to end the run.
    """
    now = clock.time()
    next_look = now + _TICK
    while not (step := collector.step(now)).ready:
        if step.orders:
            collector.sent(step.orders, now)
            channel.send(step.orders)
            continue  # Only the next step says how long to wait for them.
        replies = channel.receive(max(0.0, min(step.again_at, next_look) - clock.time()))
        now = clock.time()
        for reply in replies:
            collector.offer(reply, now)
        if now >= next_look:
            each_tick()
            next_look = now + _TICK


def load_blocks(
    orders: list[Order], channel: Channel, progress: Progress, clock: Clock, deadline: float
) -> frozenset[int]:
    """Send orders that only load blocks, and give the workers that have done so by the ``deadline``."""
    channel.send(orders)
    heard: dict[int, bool] = {}
    progress.stage("loading", 0, len(orders))
    while len(heard) < len(orders) and (seconds := deadline - clock.time()) > 0:
        for worker, content, _ in channel.receive(min(seconds, _TICK)):
            heard[worker] = False
            with suppress(DamagedRecord):
                result = content if isinstance(content, Result) else records.unpack(content, Result, "it")
                heard[worker] = result.failure is None
            progress.stage("loading", len(heard), len(orders))
    return frozenset(worker for worker, has_loaded in heard.items() if has_loaded)
