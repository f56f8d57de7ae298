"""Having a stack's workers add up their own sums, so that the caller reads one sum and not all of them.

Each *adder* is a worker that gets a range of y's rows, and reads that range of every stored sum.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count, pairwise
from statistics import median

import numpy as np
from msgspec.structs import replace

from kofn._surroundings import Clock
from kofn._types import Array
from kofn.backends.backend import Channel
from kofn.errors import DamagedRecord, DeadlineExceeded
from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.decode.stored_sums import WrongSum
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.messages import Addition, Reply, Result
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.schedule.adding import adders_for
from kofn.storage import records

_REST = 8  # Products for which the caller adds the sums itself, once a total has been wrong.
_MOST_ATTEMPTS = 4  # At one range of rows.
_LEAST_PATIENCE, _FIRST_PATIENCE = 0.5, 5.0  # Seconds: once another adder has answered, and before that.
_TIMES_THE_USUAL = 2
_TICK = 0.05


class Adders:
    """Decides for a session's products whether workers add their sums, and hedges that work."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._resting = clock, 0

    def rest(self) -> None:
        """Hear that a total was wrong. Its liar would spoil the next ones too."""
        self._resting = _REST

    def if_quicker(self, view: DecoderView, job: Job) -> Job:
        """Give the job with its sums shared among the workers, or as it is if that would not pay."""
        is_on_a_stack, row_bytes = bool(job.history.kinds), 8 * len(job.exponents)
        if not (is_on_a_stack and view.summed and job.output[1] is float):
            return job
        if not adders_for(view.sizes.all_results * row_bytes, job.output_bytes, view.code.workers):
            return job
        self._resting -= 1
        if self._resting >= 0 or job.history.liars:
            return job
        return replace(job, spec=replace(job.spec, tiled=True, shares_sums=True))

    def add(self, collector: Collector, channel: Channel, whole: Addition) -> Array:
        """Divide an addition among the workers that have answered, and give the total, unchecked."""
        return _Adding(collector, channel, whole, self._clock).total()


@dataclass
class _Range:
    """Some rows of the total, and who has been asked for them."""

    rows: tuple[int, int]
    asked: set[int] = field(default_factory=set)
    sent: float = -np.inf
    """The time of its last order. A failure sets it back, so that the next goes at once."""
    failures: int = 0


class _Adding:
    """One addition. A range that is late, or whose adder fails, goes to another worker too."""

    def __init__(self, collector: Collector, channel: Channel, whole: Addition, clock: Clock) -> None:
        self._job, self._tally = collector.job, collector.tally
        self._channel, self._whole, self._clock = channel, whole, clock
        busy = Counter(asked.worker for asked in self._tally.asked.values() if asked.state == "waiting")
        self._load = {answer.worker: busy[answer.worker] for answer in self._tally.answers}
        self._rounds = count(self._tally.rounds)
        self._orders: dict[tuple[int, int], tuple[_Range, float]] = {}  # By worker and round.
        self._times: list[float] = []
        height, row_bytes = whole.rows[1], 8 * whole.width
        stored = row_bytes * sum(term.rows[1] - term.rows[0] for term in whole.terms)
        adders = min(height, max(1, adders_for(stored, height * row_bytes, len(self._load))))
        self._left = [_Range(rows) for rows in pairwise(height * i // adders for i in range(adders + 1))]
        self._total = np.empty((height, whole.width))

    def total(self) -> Array:
        while self._left:
            if (now := self._clock.time()) > self._job.deadline:
                raise DeadlineExceeded("the workers did not add up their sums in time: raise the timeout")
            patience = (
                max(_LEAST_PATIENCE, _TIMES_THE_USUAL * median(self._times))
                if self._times
                else _FIRST_PATIENCE
            )
            for own in self._left:
                if now >= own.sent + patience * 2 ** max(0, len(own.asked) - own.failures - 1):
                    self._ask(own, now)
            for reply in self._channel.receive(_TICK):
                self._take(reply)
        return self._total

    def _ask(self, own: _Range, now: float) -> None:
        others = self._load.keys() - own.asked
        if len(own.asked) >= _MOST_ATTEMPTS or not others:
            raise WrongSum(f"none of the workers {sorted(own.asked)} has added up its rows")
        worker, round = min(others, key=lambda i: (self._load[i], i)), next(self._rounds)
        order = self._job.order(worker, round, (0, 0), (), now)
        self._channel.send([replace(order, addition=replace(self._whole, rows=own.rows))])
        self._orders[worker, round], own.sent = (own, now), now
        self._load[worker] += 1
        own.asked.add(worker)

    def _take(self, reply: Reply) -> None:
        if (asked := self._orders.pop((reply.worker, reply.round), None)) is None:
            return
        (own, sent), values = asked, list[Array]()
        with suppress(DamagedRecord):
            content = reply.content
            values = (
                content if isinstance(content, Result) else records.unpack(content, Result, "it")
            ).values
        place = self._total[slice(*own.rows)]
        if [(array.shape, array.dtype) for array in values] != [(place.shape, place.dtype)]:
            own.sent, own.failures = -np.inf, own.failures + 1
            return
        self._load[reply.worker] -= 1
        if own in self._left:
            place[:] = values[0]
            self._left.remove(own)
            self._times.append(self._clock.time() - sent)
            self._tally.received += place.nbytes
