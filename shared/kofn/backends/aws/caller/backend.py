"""A deployed stack, seen from a caller's machine."""

import io
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from kofn._types import CSC
from kofn.backends import sources
from kofn.backends.aws import inputs
from kofn.backends.aws.bucket import Bucket, split_uri
from kofn.backends.aws.callback import end_execution
from kofn.backends.aws.caller.direct import Direct
from kofn.backends.aws.caller.executions import Executions
from kofn.backends.aws.caller.uploads import Uploads
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import find_stack
from kofn.backends.aws.request import LONGEST_TIMEOUT, Request, job_of
from kofn.backends.cluster import Cluster, OneOff
from kofn.backends.lanes import Inbox
from kofn.backends.run import Run
from kofn.errors import AwsError, KofnError, StoreError
from kofn.formats.reading import Reader
from kofn.pipeline.job import Job
from kofn.pipeline.manifest import Manifest
from kofn.pipeline.messages import Brief
from kofn.pipeline.report import Report, conclude, timed
from kofn.pipeline.settings import Settings, number
from kofn.storage import keys, records


def aws(stack: str = "Kofn", *, profile: str | None = None, region: str | None = None) -> Cluster:
    """The cluster deployed as the CloudFormation stack ``stack``.

    The profile, the region and the endpoint default to the usual AWS settings.
    """
    return AwsCluster(stack, Clients(profile, region))


class AwsCluster(Cluster):
    def __init__(self, stack: str, clients: Clients) -> None:
        self._deployment, bucket, state_machine = find_stack(clients, stack)
        self._clients = clients
        self._bucket = Bucket(clients, bucket)
        super().__init__(self._bucket, self._deployment.workers, ExitStack())
        self._executions = Executions(clients, self._bucket, state_machine)
        self._direct = Direct(clients, self._bucket, self._deployment)
        self._cleanup.callback(self._direct.close)

    def __repr__(self) -> str:
        stack = self._deployment
        return (
            f"<kofn cluster on the stack {stack.name} in {self._clients.s3.meta.region_name}, "
            f"with {stack.lambda_workers} Lambda and {stack.ec2_workers} EC2 workers>"
        )

    def status(self, run: str) -> Report:
        report = super().status(job_of(run))
        if report.state == "running" and report.execution:
            _, error = self._executions.status(report.execution)
            return report.ended_by(error) if error else report
        return report

    def cancel(self, run: str) -> bool:
        # The outcome in the store is what stops the run. An execution then fails with Cancelled by
        # way of its own clean-up, which StopExecution would skip.
        if cancelled := super().cancel(job := job_of(run)):
            end_execution(self._clients, self._bucket, self.status(job))
        return cancelled

    def _encode(self, source: Any, settings: Settings, reader: Reader) -> Manifest:
        self._deployment.require_workers(settings.workers)
        with self._new_run(reader) as (job, uploads):
            matrix = uploads.send(source, None, settings.product, settings.privacy)
            reader.notes += self._execute(job, Request(encode_only=True, **matrix, **asdict(settings))).notes
        return records.load(self._store, keys.run(job, "manifest"), Manifest)

    def _multiply(self, one_off: OneOff) -> Run:
        matrix, vector, settings, product, drill, timeout, reader = one_off
        self._deployment.require_workers(settings.workers)
        number("timeout", timeout, LONGEST_TIMEOUT)
        # An execution finds a matrix only by its name.
        if isinstance(matrix, Manifest) and settings.name is None:
            begun = one_off.begin()
            return self._run(matrix, product, sources.vectors(vector, reader), drill, timeout, begun=begun)
        given = {**asdict(settings), **asdict(drill), "product": product, "timeout": timeout}
        stages: dict[str, float] = {}
        with self._new_run(reader) as (job, uploads):
            with timed(stages, "upload"):
                given |= uploads.send(matrix, vector, product, settings.privacy)
            report = self._execute(job, Request(**given))
        assert report.result is not None
        with timed(report.stages, "download"):
            self._progress.stage("downloading")
            y = np.load(io.BytesIO(self._store.get(split_uri(report.result)[1])))
        whole = replace(report, stages=stages | report.stages, notes=reader.notes + report.notes)
        return self._deliver(Run(y, whole))

    def _dispatch(self, job: Job, task: Brief) -> AbstractContextManager[Inbox]:
        return self._direct.dispatch(job, task)

    @contextmanager
    def _new_run(self, reader: Reader) -> Iterator[tuple[str, Uploads]]:
        """The id of a run, and its uploads, which do not outlive a failure."""
        job = keys.new_id()
        try:
            yield job, Uploads(self._bucket, self._deployment, job, reader, self._progress)
        except BaseException:
            with suppress(KofnError):
                self._store.delete(keys.uploads(job))
            raise

    def _execute(self, job: str, request: Request) -> Report:
        """An execution that the caller stops following, by Ctrl-C or by an error, is ended too."""
        report = Report(job, request.label or str(request.matrix), time.time(), execution=job)
        try:
            self._executions.start(job, request)
            return self._executions.follow(job, self._progress)
        except (KeyboardInterrupt, AwsError, StoreError) as error:
            with suppress(KofnError):
                end_execution(self._clients, self._bucket, conclude(self._store, report.ended_by(error)))
            if isinstance(error, KofnError):
                error.run_id = job
            raise

    def _shards(self, source: Any, reader: Reader) -> list[tuple[str, Callable[[], CSC]]]:
        if not sources.is_remote(source):
            return super()._shards(source, reader)
        read = partial(inputs.matrix, self._clients, reader)
        return [(uri, partial(read, uri)) for uri in inputs.sizes(self._clients, source)]
