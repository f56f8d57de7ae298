"""Starting an execution of the state machine, and following it to its end."""

import time
from contextlib import suppress

import msgspec
from botocore.exceptions import ClientError

from kofn import errors
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients, code_of, explained
from kofn.backends.aws.execution_plan import ExecutionPlan
from kofn.backends.aws.request import Request
from kofn.backends.progress import Progress
from kofn.pipeline.report import Report, latest, outcome
from kofn.storage import keys, records

_LONGEST = 25 * 3600  # Beyond the state machine's own timeout.
_VISIBLE_WITHIN = 30  # DescribeExecution is eventually consistent.


class Executions:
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

    def follow(self, job: str, progress: Progress) -> Report:
        """Wait for the execution named ``job`` to succeed."""
        watcher, start = _Watcher(self._store, job, progress), time.monotonic()
        while (waited := time.monotonic() - start) < _LONGEST:
            status, error = self.status(job)
            if status == "SUCCEEDED":
                return latest(self._store, job)
            if error or (status is None and waited > _VISIBLE_WITHIN):
                if ended := outcome(self._store, job):
                    ended.raise_for_failure()
                raise error or errors.RunError(f"the execution {job} never appeared")
            if type(progress) is not Progress:
                watcher.look()
            time.sleep(min(0.05 + waited / 20, 2.0))
        raise errors.DeadlineExceeded(f"the execution {job} is still running after {_LONGEST // 3600} hours")

    def status(self, name: str) -> tuple[str | None, errors.KofnError | None]:
        """An execution's status, if it is known, and its error if it has ended badly."""
        arn = f"{self._machine.replace(':stateMachine:', ':execution:')}:{name}"
        with explained("look up the execution"):
            try:
                found = self._clients.states.describe_execution(executionArn=arn)
            except ClientError as error:
                if code_of(error) != "ExecutionDoesNotExist":
                    raise
                return None, None
        status = found["status"]
        if status in ("RUNNING", "SUCCEEDED"):
            return status, None
        if status == "ABORTED":
            return status, errors.Cancelled(f"the execution {name} was stopped")
        if status == "TIMED_OUT":
            return status, errors.DeadlineExceeded(f"the execution {name} reached the state machine's limit")
        return status, errors.named(found.get("error", status), found.get("cause", ""))


class _Watcher:
    """Reads an execution's progress off the store."""

    def __init__(self, store: Bucket, job: str, progress: Progress) -> None:
        self._store = store
        self._job = job
        self._progress = progress
        self._plan: ExecutionPlan | None = None
        self._landed: set[int] | None = None

    def look(self) -> None:
        store, job = self._store, self._job
        with suppress(errors.StoreError):
            self._plan = self._plan or records.find(store, keys.run(job, "plan"), ExecutionPlan)
            if self._plan is None:
                self._progress.stage("reading on the stack")
            elif self._landed is not None:
                self._report_results(self._landed)
            elif "job" in store.children(keys.run(job)):
                code, self._landed = self._plan.encoding.code, set()
                self._progress.dispatched(latest(store, job), code.workers, code.threshold)
            elif self._plan.parts:
                self._progress.stage(
                    "encoding", len(store.children(keys.run(job, "parts/"))), self._plan.parts
                )

    def _report_results(self, landed: set[int]) -> None:
        for worker in map(keys.owner, self._store.children(keys.results(self._job))):
            if worker is not None and worker not in landed:
                landed.add(worker)
                self._progress.answered(worker, "answered")
