"""A deployed stack, seen from a caller's machine."""

import io
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from msgspec.structs import asdict, replace

from kofn._types import Array
from kofn.backends.aws import inputs
from kofn.backends.aws.bucket import Bucket, split_uri
from kofn.backends.aws.callback import end_execution
from kofn.backends.aws.caller.direct import Direct
from kofn.backends.aws.caller.executions import Executions
from kofn.backends.aws.caller.uploads import Uploads
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Outputs, find_stack
from kofn.backends.aws.fleet import Fleet
from kofn.backends.aws.request import LONGEST_TIMEOUT, Request, job_of
from kofn.backends.backend import Channel, Encoded, Finished, Landing, OneOff
from kofn.backends.progress import Progress
from kofn.errors import AwsError, KofnError, NotFound, StoreError
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.decode.assignments import Assignments
from kofn.pipeline.encode.stored_labels import of_encoding
from kofn.pipeline.model.arguments import number
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.report import Report, timed
from kofn.pipeline.model.run_records import conclude, latest
from kofn.pipeline.model.settings import Settings
from kofn.storage import keys, records

_MOST_NOTES = 50
_PRESENCE_HOLDS = 5.0  # Seconds, so that a solver does not look for the EC2 workers in every product.


class AwsBackend:
    """The ``Backend`` on AWS: a bucket as the store, and Lambda functions and EC2 instances as workers.

    Args:
        stack: The name of the deployed stack.
        clients: The clients for its account and region.
        outputs: The stack's outputs, if they need not be looked up.
    """

    stores_encodings, id_prefix = False, ""

    def __init__(self, stack: str, clients: Clients, outputs: Outputs | None = None) -> None:
        self.deployment, bucket, state_machine = outputs or find_stack(clients, stack)
        self.clock, self.entropy = clients.clock, clients.entropy
        self.default_workers = self.deployment.workers
        self.parties: Sequence[int] | None = self.deployment.parties
        self.prompt_workers = self.deployment.prompt_workers
        self.store = Bucket(clients, bucket, stack=self.deployment.name)
        self._fleet = Fleet(clients, self.store, self.deployment)
        self._clients = clients
        self._executions = Executions(clients, self.store, state_machine)
        self._direct = Direct(clients, self.store, self.deployment, self._fleet)

    def describe(self) -> str:
        stack = self.deployment
        region = self._clients.s3.meta.region_name
        return f"on the stack {stack.name} in {region}, with {stack.describe_workers()}"

    def forget(self, encoding: str) -> None:
        """A sandbox cannot be reached at will. It drops old blocks when it needs the room."""

    def status(self, run: str) -> Report:
        report = latest(self.store, job_of(run))
        if report.state == "running" and report.execution:
            with suppress(StoreError):  # Step Functions is busy, and the record is most likely right.
                _, error = self._executions.status(report.execution)
                return report.ended_by(error) if error else report
        return report

    def unrecorded(self, run: str) -> Report:
        return self._executions.unrecorded(run)

    def time_for(self, report: Report) -> float:
        if report.execution or report.dispatched is None:
            return self.store.time()
        # The run has the clock of its own caller. At least the age of its record has passed on that.
        return report.dispatched + self.store.get_tagged(keys.run(report.id, "start"))[2]

    def stop(self, outcome: Report) -> None:
        # The execution fails with Cancelled by way of its own clean-up, which StopExecution would skip.
        end_execution(self._clients, self.store, outcome)

    def close(self) -> None:
        self._direct.close()

    def encode(
        self, source: Any, mode: JoinMode | None, settings: Settings, reader: Reader, progress: Progress
    ) -> Manifest:
        self.deployment.require_ready(settings.workers)
        with self._new_run(reader, progress) as (job, uploads):
            matrix = uploads.send(source, mode, None, settings, settings.products[0])
            request = Request(encode_only=True, **matrix, **uploads.settings(settings))
            reader.notes += self._execute(job, request, progress).notes
        return records.load(self.store, keys.run(job, "manifest"), Manifest)

    def begin(self, one_off: OneOff, progress: Progress) -> AbstractContextManager[Finished | Encoded]:
        matrix, mode, vector, settings, product, injected, timeout, reader, keeps_labels = one_off
        stored = matrix.label if isinstance(matrix, Manifest) else None
        self.deployment.require_ready(settings.workers, stored)
        number("timeout", timeout, LONGEST_TIMEOUT)
        # An execution finds a matrix only by its name.
        if isinstance(matrix, Manifest) and settings.name is None:
            begun = one_off.begin(self)
            x = vector.read(reader, matrix.shape, product, partial(of_encoding, self.store, matrix.encoding))
            return nullcontext(Encoded(matrix, x, begun))
        given = {**asdict(injected), "product": product, "timeout": timeout}
        stages: dict[str, float] = {}
        with self._new_run(reader, progress) as (job, uploads):
            with timed(stages, "upload", self.clock):
                given |= uploads.send(matrix, mode, vector, settings, product)
                given = uploads.settings(settings) | given
            report = self._execute(job, Request(keep_labels=keeps_labels, **given), progress)
        assert report.result is not None
        with timed(report.stages, "download", self.clock):
            progress.stage("downloading")
            with io.BytesIO(self.store.get(split_uri(report.result)[1])) as file:
                y: Any = sp.load_npz(file) if vector.sparse else np.load(file)
            y = y.tocsr() if vector.sparse else y
        whole = replace(report, stages=stages | report.stages, notes=reader.notes + report.notes)
        return nullcontext((y, whole))

    def start_pca(
        self,
        source: Any,
        mode: JoinMode | None,
        settings: Settings,
        options: PcaOptions,
        reader: Reader,
        progress: Progress,
    ) -> str:
        """Start the execution of a PCA, and give its name. ``source`` may be a stored matrix's manifest."""
        self.deployment.require_ready(
            settings.workers, source.label if isinstance(source, Manifest) else None
        )
        with self._new_run(reader, progress) as (job, uploads):
            given = uploads.send(source, mode, None, settings, settings.products[0]) | uploads.settings(
                settings
            )
            given["product"] = None
            request = Request(pca=uploads.pca(options), notes=reader.notes[:_MOST_NOTES], **given)
            with self._starting(job, request) as report:
                # So that the run is known at once. The execution may have been quicker.
                self.store.create(keys.run(job, "start"), records.pack(report))
        return job

    def wait(self, report: Report, progress: Progress) -> Report:
        """Follow the execution of a run until it has succeeded."""
        assert report.execution is not None
        return self._executions.follow(report.execution, progress)

    def outlook(self, history: WorkerHistory, code: Code) -> WorkerHistory:
        return self._fleet.outlook(history, code, seen_within=_PRESENCE_HOLDS)

    def connect(
        self, job: Job, x: Array, assignments: Assignments, landing: Landing
    ) -> AbstractContextManager[Channel]:
        return self._direct.connect(job, x, assignments)

    @contextmanager
    def _new_run(self, reader: Reader, progress: Progress) -> Iterator[tuple[str, Uploads]]:
        """The id of a run, and its uploads, which do not outlive a failure."""
        job = keys.new_id(self.store.time(), self.entropy)
        try:
            yield job, Uploads(self._clients, self.store, self.deployment, job, reader, progress)
        except BaseException:
            with suppress(KofnError):
                self.store.delete(keys.uploads(job))
            raise

    def _execute(self, job: str, request: Request, progress: Progress) -> Report:
        with self._starting(job, request):
            return self._executions.follow(job, progress)

    @contextmanager
    def _starting(self, job: str, request: Request) -> Iterator[Report]:
        """Start an execution, and end it if Ctrl-C or an error interrupts the block."""
        report = request.report(job, job, self.store.time())
        try:
            self._executions.start(job, request)
            yield report
        except (KeyboardInterrupt, AwsError, StoreError) as error:
            with suppress(KofnError):
                with suppress(NotFound):
                    report = latest(self.store, job)
                self.stop(conclude(self.store, report.worked_until(self.store.time()).ended_by(error)))
            if isinstance(error, KofnError):
                error.run_id = job
            raise

    def open_matrix(self, source: Any, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Any:
        return inputs.open_anywhere(self._clients, source, mode, reader, most_nnz)

    def files(self, uri: str, most_nnz: int) -> list[inputs.File]:
        """List the files at ``uri``, as an execution would."""
        return inputs.find(self._clients, uri, most_nnz).each
