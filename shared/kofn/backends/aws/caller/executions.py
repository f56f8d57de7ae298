"""Starting an execution of the state machine, and following it to its end."""

import json
from contextlib import suppress
from typing import TYPE_CHECKING

import msgspec
from botocore.exceptions import ClientError

from kofn import errors
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients, code_of, explained
from kofn.backends.aws.execution_plan import ExecutionPlan
from kofn.backends.aws.request import UNREAD_MATRIX, Request, ending_of, job_of
from kofn.backends.progress import Progress
from kofn.errors import NotFound, StoreError
from kofn.pipeline.model.report import Report
from kofn.pipeline.model.run_records import latest, no_such_run, outcome
from kofn.storage import keys, records

if TYPE_CHECKING:
    from mypy_boto3_stepfunctions.type_defs import DescribeExecutionOutputTypeDef as Description

_NEWS = {"used": "answered", "unused": "answered", "dead": "dead", "wrong": "wrong"}
_LONGEST = 25 * 3600  # Beyond the state machine's own timeout.
_VISIBLE_WITHIN = 30  # DescribeExecution is eventually consistent.
_PAUSES = (0.5, 1.0)  # Between the looks for a name that may be mistyped, so that a refusal comes soon.
_UNKNOWN = {"ExecutionDoesNotExist", "InvalidArn", "ValidationException"}


class Watcher:
    """Tells ``progress`` how an execution is going. It reports a result only once that has been checked."""

    def __init__(self, store: Bucket, job: str, progress: Progress) -> None:
        self._store = store
        self._job = job
        self._progress = progress
        self._plan: ExecutionPlan | None = None
        self._told: dict[int, str] | None = None  # None until the dispatch.
        self._booting: set[int] = set()

    def look(self, ended: Report | None) -> None:
        with suppress(StoreError, NotFound):
            report = ended or latest(self._store, self._job)
            if (pca := report.pca) and pca.stage not in ("reading", "encoding"):
                if ended is None:
                    self._progress.stage(pca.stage)
                if pca.passes:
                    self._progress.passed(pca.passes, pca.converged, pca.components)
                return
            if ended is None and not (self._plan and (self._plan.info or self._plan.stored)):
                self._progress.stage("reading on the stack")
                self._plan = records.load(self._store, keys.run(self._job, "plan"), ExecutionPlan)
            if report.workers:
                self._tell_of_workers(report)
            elif ended is None and self._plan and self._plan.parts:
                done = len(self._store.children(keys.run(self._job, "parts/")))
                self._progress.stage("encoding", done, self._plan.parts)

    def _tell_of_workers(self, report: Report) -> None:
        if self._told is None:
            self._told = {}
            self._progress.dispatched(report, len(report.workers), report.threshold or 0)
        for entry in report.workers:
            news = _NEWS.get(entry.state)
            if news and entry.checked and self._told.get(entry.worker) != news:
                self._told[entry.worker] = news
                self._progress.answered(entry.worker, news)
        if not self._booting.issuperset(report.booting):
            self._booting.update(report.booting)
            self._progress.booting(report.booting)


class Executions:
    """Starts and follows the executions of one state machine."""

    def __init__(self, clients: Clients, store: Bucket, state_machine: str) -> None:
        self._clients = clients
        self._store = store
        self._machine = state_machine

    def start(self, name: str, request: Request) -> None:
        """Start an execution. Doing so again under the same name starts nothing."""
        given = msgspec.json.encode(request).decode()
        with explained("start an execution"):
            try:
                self._clients.states.start_execution(stateMachineArn=self._machine, name=name, input=given)
            except ClientError as error:
                if code_of(error) != "ExecutionAlreadyExists":
                    raise

    def follow(self, execution: str, progress: Progress) -> Report:
        """Wait for the execution of this name to succeed."""
        job = job_of(execution)
        watcher = Watcher(self._store, job, progress) if type(progress) is not Progress else None
        clock = self._clients.clock
        start = clock.monotonic()
        while (waited := clock.monotonic() - start) < _LONGEST:
            ended = self._ending(execution, job, waited)
            if watcher:
                watcher.look(ended)
            if ended:
                ended.raise_for_failure()
                return ended
            clock.sleep(min(0.15 + waited / 20, 2.0))  # An account may describe 15 executions a second.
        raise errors.DeadlineExceeded(f"the execution {job} is still running after {_LONGEST // 3600} hours")

    def _ending(self, execution: str, job: str, waited: float) -> Report | None:
        try:
            status, error = self.status(execution)
        except errors.StoreError:  # Throttled, most likely. The store knows of all but a few endings.
            return outcome(self._store, job)
        if status == "SUCCEEDED":
            return latest(self._store, job)
        if status is None and waited > _VISIBLE_WITHIN:
            error = errors.RunError(f"the execution {job} never appeared")
        if error is None:
            return None
        if (ended := outcome(self._store, job)) and ended.error:
            return ended
        return Report(job, job, 0.0).ended_by(error)

    def status(self, name: str) -> tuple[str | None, errors.KofnError | None]:
        """An execution's status, if it is known, and its error if it has ended badly."""
        found = self._describe(name)
        return (found["status"], _error_of(name, found)) if found else (None, None)

    def unrecorded(self, name: str) -> Report:
        """Give the report of an execution that had no record in the store a moment ago.

        One that was started in the console has none until its first function has run.
        """
        try:
            return self._report_from_input(name)
        except (NotFound, StoreError):
            with suppress(NotFound):  # A record may have come meanwhile.
                return latest(self._store, job_of(name))
            raise

    def _report_from_input(self, name: str) -> Report:
        job = job_of(name)
        if (found := self._describe_patiently(name)) is None:
            raise no_such_run(self._store, job)
        if found["status"] == "SUCCEEDED":
            raise NotFound(f"the records and the result of run {job} have expired: run it again")
        started = found["startDate"].timestamp()
        try:
            report = Request.parse(json.loads(found["input"])).report(job, name, started)
        except errors.InputError:  # Only the stack can refuse it, since its kofn may be a newer one.
            report = Report(job, UNREAD_MATRIX, started, execution=name)
        error = _error_of(name, found)
        return report.ended_by(error) if error else report

    def _describe_patiently(self, name: str) -> "Description | None":
        """Look a few times, since Step Functions may be busy or may not show a new execution yet."""
        for pause in _PAUSES:
            with suppress(StoreError):
                if found := self._describe(name):
                    return found
            self._clients.clock.sleep(pause)
        return self._describe(name)

    def _describe(self, name: str) -> "Description | None":
        arn = f"{self._machine.replace(':stateMachine:', ':execution:')}:{name}"
        with explained("look up the execution", StoreError):
            try:
                return self._clients.states.describe_execution(executionArn=arn)
            except ClientError as error:
                if code_of(error) not in _UNKNOWN:
                    raise
                return None


def _error_of(name: str, execution: "Description") -> errors.KofnError | None:
    status = execution["status"]
    if status in ("RUNNING", "SUCCEEDED"):
        return None
    if status in ("ABORTED", "TIMED_OUT"):
        return ending_of(name, status)
    return errors.named(execution.get("error", status), execution.get("cause", ""))
