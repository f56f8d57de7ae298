"""Who has been asked, and what has been heard from them."""

import logging
import time
from collections.abc import Callable

from msgspec.structs import replace

from kofn.errors import DamagedRecord
from kofn.pipeline.answers import Answer, WrongResult
from kofn.pipeline.job import Job
from kofn.pipeline.messages import Reply, Result
from kofn.pipeline.report import WorkerReport, WorkerState
from kofn.pipeline.side import Side
from kofn.storage import records

_log = logging.getLogger(__name__)

Notify = Callable[[int, str], None]
"""Is told that a worker has "answered", or is "dead" or "wrong"."""


class Tally:
    """Only a worker's first reply counts."""

    def __init__(self, side: Side, job: Job, notify: Notify) -> None:
        self.answers: list[Answer] = []
        """Those that have not been found wrong."""
        self.heard: dict[int, WorkerReport] = {}
        self.lost: dict[int, str] = {}
        """The dead and the wrong, with the cause."""
        self.last_heard = job.dispatched
        self.received = 0
        """In bytes."""
        self._side = side
        self._job = job
        self._notify = notify

    def offer(self, reply: Reply, arrived: float | None) -> None:
        """Take what came from a worker, whatever it is. Without ``arrived``, its own clock tells when."""
        worker, content = reply
        if worker in self.heard or worker >= self._side.code.workers:
            return
        zero, now = self._job.dispatched, time.time()
        self.heard[worker] = WorkerReport(worker, "used", finished=now - zero)
        try:
            result = content if isinstance(content, Result) else records.unpack(content, Result, "its result")
            if (result.job, result.worker) != (self._job.id, worker):
                raise WrongResult(worker, "its result belongs to another job or worker")
            self.last_heard = max(self.last_heard, arrived or min(now, result.finished))
            started = None if result.started is None else result.started - zero
            self.heard[worker] = WorkerReport(
                worker, "used", None, started, result.finished - zero, result.cold
            )
            if result.failure is not None:
                self.lose(worker, "dead", result.failure[:500])
                return
            self.answers.append(Answer(self._side, self._job, result))
        except (WrongResult, DamagedRecord) as error:
            self.lose(worker, "wrong", str(error))
        else:
            self.received += self.answers[-1].nbytes
            self._notify(worker, "answered")

    def lose(self, worker: int, state: WorkerState, cause: str) -> None:
        self.lost[worker] = cause
        self.heard[worker] = replace(self.heard[worker], state=state, cause=cause)
        self.answers = [answer for answer in self.answers if answer.worker != worker]
        _log.info("worker %d is %s: %s", worker, state, cause, extra={"job": self._job.id})
        self._notify(worker, state)

    def reports(self) -> list[WorkerReport]:
        return [self.heard.get(i) or WorkerReport(i, "late") for i in range(self._side.code.workers)]
