"""Who has been asked, and what has been heard from them."""

import logging
from collections.abc import Callable
from typing import Literal

from kofn.errors import DamagedRecord, NotFound
from kofn.pipeline.decode.answers import Answer, SparseAnswer, WrongResult
from kofn.pipeline.decode.assignments import Assignment
from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.decode.stored_sums import UnreadAnswer
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.messages import Order, Reply, Result
from kofn.pipeline.model.report import Cover, WorkerReport, WorkerState
from kofn.pipeline.schedule.scheduler import Asked, Schedule
from kofn.storage import records

_log = logging.getLogger(__name__)

Notify = Callable[[int, str], None]
"""Is told that a worker has "answered", or is "dead" or "wrong"."""

_Key = tuple[int, int]  # A worker and a round.
_STATES: dict[str, WorkerState] = {"waiting": "late", "answered": "used", "dead": "dead", "wrong": "wrong"}


class Tally:
    """The record of one job's orders and replies. Only the first reply to an order counts."""

    def __init__(self, view: DecoderView, job: Job, schedule: Schedule, notify: Notify) -> None:
        self.asked: dict[_Key, Asked] = {}
        self.assignments: dict[_Key, Assignment] = {}
        self.rounds = 0
        self.store_errors: list[tuple[str, str]] = []
        """The name and the message of each error that a worker met because of the stored matrix."""
        self.answers: list[Answer] = []
        """The answers that have not been found wrong."""
        self.lost: dict[int, str] = {}
        """The dead and the wrong, with the cause."""
        self.last_heard = job.dispatched
        self.received = 0
        """The bytes of all the answers."""
        self._clocks: dict[_Key, tuple[float | None, float, bool]] = {}  # Started, finished and cold.
        self._kernels: dict[int, str] = {}
        self._view = view
        self._job = job
        self._schedule = schedule
        self._notify = notify
        self._terms: dict[_Key, int] = {}  # In a sparse product, the terms that each answer reported.

    @property
    def waiting(self) -> int:
        """The number of orders without a reply."""
        return len(self.asked) - len(self._clocks)

    @property
    def work(self) -> float:
        """The multiplications in all orders of all rounds, against those of a plain product."""
        nnz = {key: assignment.nnz for key, assignment in self.assignments.items()}
        columns, reported = self._job.columns, sum(self._terms.values())
        if not (columns and columns.terms and self._terms):
            return sum(nnz.values()) / max(1, self._job.manifest.nnz)
        a_nonzero = reported / max(1, sum(nnz[key] for key in self._terms))
        others = {key: self._schedule.terms(self.asked[key]) for key in nnz if key not in self._terms}
        expected = sum(a_nonzero * nnz[key] if terms is None else terms for key, terms in others.items())
        return (reported + expected) / columns.terms

    def sent(self, orders: list[Order], when: float) -> None:
        """Expect replies to a round of orders."""
        assignments = self._view.assignments
        for order in orders:
            key = order.worker, order.round
            assignment = self.assignments[key] = assignments.assignment(order)
            size = self._schedule.size(order.worker, assignment.tasks)
            self.asked[key] = Asked(*key, assignment.tasks, size, when, own=order.own)
            self.rounds = order.round + 1

    def offer(self, reply: Reply, now: float, *, is_fresh: bool) -> None:
        """Take what came from a worker, whatever it is. ``Collector.offer`` describes the arguments."""
        worker, content, round = reply
        key, zero = (worker, round), self._job.dispatched
        if key not in self.asked or key in self._clocks:
            return
        asked = self.asked[key]
        self._clocks[key] = None, now - zero, False
        if asked.state == "wrong":
            return
        try:
            result = content if isinstance(content, Result) else records.unpack(content, Result, "its result")
            if (result.job, result.worker, result.round) != (self._job.id, worker, round):
                raise WrongResult(worker, "its result belongs to another job or worker")
            busy, finished = _times(result, asked.sent, now, is_fresh=is_fresh)
            arrived = now if is_fresh else finished
            self.last_heard = max(self.last_heard, arrived)
            started = None if result.started is None else finished - busy - zero
            self._clocks[key] = started, finished - zero, result.cold
            if result.failure is not None:
                asked.state = "dead"
                if result.error in (DamagedRecord.__name__, NotFound.__name__) and worker not in self.lost:
                    self.store_errors.append((result.error, result.failure[:500]))
                self._lose(worker, "dead", result.failure[:500])
                return
            kind = (
                SparseAnswer if self._job.columns else UnreadAnswer if self._job.spec.shares_sums else Answer
            )
            answer = kind(self._view, self._job, self.assignments[key], result)
        except (WrongResult, DamagedRecord) as error:
            self.reject(worker, str(error))
            return
        asked.state, asked.took = "answered", max(0.0, arrived - asked.sent)
        asked.busy = busy
        asked.cpu = max(0.0, min(asked.busy * (self._job.history.cores or 1), result.cpu))
        asked.loading = max(0.0, min(asked.busy, result.loading))
        if result.kernel:
            self._kernels[worker] = result.kernel[:20]
        if self._job.columns and result.terms:
            self._count_terms(key, *(max(0, min(terms, 1 << 62)) for terms in result.terms))
        self.answers.append(answer)
        self.received += answer.nbytes
        if asked.own:
            self._notify(worker, "answered")

    def reject(self, worker: int, cause: str) -> None:
        """Use nothing from a worker that has given a wrong result."""
        for asked in self.asked.values():
            if asked.worker == worker:
                asked.state = "wrong"
        self.answers = [answer for answer in self.answers if answer.worker != worker]
        self._lose(worker, "wrong", cause)

    def unheard(self) -> list[_Key]:
        return [key for key in self.asked if key not in self._clocks]

    def silent(self) -> list[int]:
        return sorted({asked.worker for asked in self.asked.values() if asked.state == "waiting"})

    def reports(self, *, ended: bool) -> list[WorkerReport]:
        """Report on each worker, by the order for its own block."""
        history, found = self._job.history, []
        own = {asked.worker: asked for asked in self.asked.values() if asked.own}
        unchecked = {answer.worker for answer in self.answers if not answer.sound}
        for i in range(self._view.code.workers):
            kind = history.kinds[i] if history.kinds else None
            if i not in own:
                is_reserve = i in history.reserves or i in self._schedule.idle
                found.append(WorkerReport(i, "late", kind=kind, reserve=is_reserve))
                continue
            state, cause = _STATES[own[i].state], self.lost.get(i)
            if ended and state == "late" and i in self._job.injected.fail:
                # News of a death can take longer than a product, but this order could have no other end.
                state, cause = "dead", "the drill killed it"
            started, finished, cold = self._clocks.get((i, own[i].round), (None, None, False))
            checked, kernel = i not in unchecked, self._kernels.get(i)
            found.append(WorkerReport(i, state, cause, started, finished, cold, kind, False, checked, kernel))
        return found

    def booting(self) -> list[int]:
        """The workers that were asleep, and have not answered the order that woke them."""
        woken = {asked.worker for asked in self.asked.values() if asked.own and asked.state == "waiting"}
        return sorted(woken & self._job.history.asleep)

    def covers(self) -> list[Cover]:
        """The orders for other workers' pieces."""
        found: list[Cover] = []
        for key, asked in self.asked.items():
            if (owners := self._schedule.covered(asked)) is not None:
                finished = self._clocks[key][1] if key in self._clocks else None
                sent = asked.sent - self._job.dispatched
                found.append(Cover(asked.worker, owners, asked.round, _STATES[asked.state], sent, finished))
        return found

    def _count_terms(self, key: _Key, own: int, covered: int) -> None:
        """Take the terms that an answer reports, and size all orders anew."""
        self._terms[key] = own + covered
        self._schedule.count_terms(self.asked[key], own, covered)
        for asked in self.asked.values():
            asked.size = self._schedule.size(asked.worker, asked.pieces)

    def _lose(self, worker: int, state: Literal["dead", "wrong"], cause: str) -> None:
        self.lost[worker] = cause
        _log.info("worker %d is %s: %s", worker, state, cause, extra={"job": self._job.id})
        self._notify(worker, state)


def _times(result: Result, sent: float, now: float, *, is_fresh: bool) -> tuple[float, float]:
    """Give how long a worker was busy, and when it finished on the clock of ``sent`` and ``now``.

    Its own clock may be far off. So its time of day is believed only if all its work fits between those two.
    """
    busy = max(0.0, min(now - sent, result.finished - (result.started or result.finished)))
    if sent + busy <= result.finished <= now:
        return busy, result.finished
    # If a stored result counted as having just come, the patience for others would grow with the wait.
    return busy, now if is_fresh else sent + busy
