"""The driver: the function that takes an execution's encoded matrix to the h5ad file of its PCA.

It calls ``kofn.pca`` as any caller would, but with a ``StoredJournal``. So each invocation starts at the top,
skips the steps that are finished, and goes on until it is done or must hand back to the state machine.
"""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, BinaryIO, cast
from warnings import catch_warnings

from msgspec import Struct
from msgspec.structs import replace

from kofn._types import Array
from kofn.api.columns import seems_transposed, top_columns, variable_genes
from kofn.api.components import PrincipalComponents
from kofn.api.handle import GeneChoice
from kofn.api.matrix import CodedMatrix
from kofn.api.pca import pca
from kofn.backends.aws.bucket import Bucket, Extract
from kofn.backends.aws.caller.driver_backend import DriverBackend
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.execution_plan import ExecutionPlan
from kofn.backends.aws.large_files import PagedFile, concatenate
from kofn.backends.aws.leftovers import clean_up
from kofn.backends.aws.stored_journal import MOST_TASKS, Announcer, Handoff, StoredJournal, Task, divided
from kofn.backends.progress import Progress
from kofn.backends.session import Session
from kofn.errors import KofnError, KofnWarning
from kofn.formats.pca_files import write_h5ad_around_scores
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.report import Report
from kofn.pipeline.model.run_records import conclude, latest, outcome
from kofn.storage import keys, records

_IN_HAND = 1 / 4  # Of an invocation's time. It hands back rather than begin a step in that.
_LAST_SECONDS = 60  # A pass gives up so much sooner, and ends as DeadlineExceeded instead of as a crash.


class _DriverSession(Session):
    """A session whose encodings outlive it, for the next invocation."""

    def own(self, encoding: Encoding) -> None:
        return


class _Columns(Struct, frozen=True):
    """The columns that were chosen, with the statistics of variable genes and any doubts."""

    mask: Array | None
    genes: GeneChoice | None
    warnings: list[str]


class _Stretch(Struct, frozen=True):
    """Consecutive bytes of the result. Those of the frame have a gap for the scores, after ``first``."""

    first: list[Extract]
    rest: list[Extract] = []
    notes: list[str] = []


def drive(
    clients: Clients, bucket: str, stack: Deployment, job: str, task: Task | None = None
) -> dict[str, Any]:
    """Go on with the PCA of the run ``job``, or do one ``task`` of it. Give the next state's input."""
    backend = DriverBackend(clients, bucket, stack, job)
    store = backend.store
    with closing(_DriverSession(backend, Progress())) as session:
        try:
            if outcome(store, job) is None:
                done = _Invocation(session, backend, job, task).run()
                if conclude(store, done) is done:
                    return {"job": job}
        except Handoff as handoff:
            if outcome(store, job) is None:
                return handoff.next_input(job, stack)
        except KofnError:
            if outcome(store, job) is None:  # Otherwise the clean-up has removed what this needed.
                raise
    ended = latest(store, job)
    clean_up(
        store, job, succeeded=not ended.error
    )  # The run's own clean-up has not waited for this invocation.
    ended.raise_for_failure()
    return {"job": job}


class _Invocation:
    """One run through the PCA's code."""

    def __init__(self, session: Session, backend: DriverBackend, job: str, task: Task | None) -> None:
        self._store: Bucket = backend.store
        self._job, self._task, self._clock, self._entropy = job, task, backend.clock, backend.entropy
        self._seconds = backend.deployment.driver_seconds
        self._began = self._step_began = self._clock.monotonic()
        self._longest_step = 0.0
        self._progress = Announcer(self._store, latest(self._store, job))
        self._journal = StoredJournal(
            self._store, keys.staged(job, "pca/"), self._progress, self._before_work, task
        )
        self._session = session
        session.report_to(self._progress, self._journal)

    def run(self) -> Report:
        """Give the report of the finished run, or raise ``Handoff``."""
        plan = records.load(self._store, keys.run(self._job, "plan"), ExecutionPlan)
        manifest = records.load(self._store, keys.staged(self._job, "manifest"), Manifest)
        assert plan.request.pca is not None
        options, M = plan.request.pca, CodedMatrix(self._session, manifest)
        M.timeout = min(plan.request.timeout, max(self._seconds - _LAST_SECONDS, _LAST_SECONDS))
        self._session.faults = plan.injected
        may_doubt = not (plan.stored or manifest.encoding.settings.transpose)
        chosen = self._journal.once("columns", _Columns, lambda: _choose(M, options, may_doubt))
        M._handle.gene_choice = chosen.genes
        with catch_warnings(action="ignore", category=KofnWarning):  # The result has them.
            p = pca(
                M,
                options.k,
                center=options.center,
                scale=options.scale,
                columns=options.columns if chosen.mask is None else chosen.mask,
                seed=options.seed,
                tolerance=options.tolerance,
                most_passes=options.most_passes,
                max_value=options.max_value,
            )
        notes, found = self._write(p), p.summary()
        report = self._progress.report
        assert report.pca is not None
        done = replace(report.pca, stage="done", passes=p.passes, found=found)
        return replace(
            report,
            state="done",
            pca=replace(done, converged=options.k) if p.converged else done,
            result=self._store.uri(keys.pca_result(self._job)),
            shape=manifest.shape,
            nnz=manifest.nnz,
            stages=report.stages | {"pca": self._store.time() - report.started - sum(report.stages.values())},
            notes=list(dict.fromkeys(report.notes + found.pop("notes") + notes)),
            warnings=chosen.warnings + found.pop("warnings"),
        )

    def _before_work(self, has_worked: bool) -> None:
        """End if the run has, and hand back if the next step may not finish in the time that is left."""
        if outcome(self._store, self._job):
            raise Handoff
        if self._task:
            return
        self._progress.announce()
        now = self._clock.monotonic()
        self._longest_step, self._step_began = max(self._longest_step, now - self._step_began), now
        if has_worked and self._began + self._seconds - now < max(
            _IN_HAND * self._seconds, 2 * self._longest_step
        ):
            raise Handoff

    def _write(self, p: PrincipalComponents) -> list[str]:
        """Store the result, and give the notes on its labels. No invocation holds or moves all the scores."""
        ranges = divided(len(p._rows.by_stripe), MOST_TASKS - 1) or [range(0)]

        def write(parts: range) -> _Stretch:
            (part,) = parts
            folder = keys.staged(self._job, f"result/{part}-{self._entropy.token(4)}/")
            return self._scores(p, ranges[part - 1], f"{folder}scores") if part else self._frame(p, folder)

        frame, *scores = self._journal.each("writing the result", _Stretch, write, 1 + len(ranges))
        self._before_work(False)
        extracts = [*frame.first, *(extract for own in scores for extract in own.first), *frame.rest]
        concatenate(self._store, keys.pca_result(self._job), extracts)
        return frame.notes

    def _frame(self, p: PrincipalComponents, folder: str) -> _Stretch:
        """Write all of the file but its scores."""
        file = PagedFile(self._store, folder)
        start = write_h5ad_around_scores(cast("BinaryIO", file), p._contents(p._rows, iter(())))
        return _Stretch(
            file.extracts(0, start), file.extracts(start + _bytes_of_scores(p), file.size), p.notes
        )

    def _scores(self, p: PrincipalComponents, stripes: range, key: str) -> _Stretch:
        """Write the scores of some stripes. With none, the workers compute all, as one product."""

        def take(ranges: Iterator[Array]) -> bool:
            dtype = p.components.dtype
            self._store.put(key, (records.bytes_of(scores.astype(dtype, copy=False)) for scores in ranges))
            return True

        if stripes:
            take(p._rows.by_stripe[number]() for number in stripes)
        else:
            p._rows.score(len(p.components), take)
        return _Stretch([Extract(key, 0, self._store.size(key) or 0)])


def _bytes_of_scores(p: PrincipalComponents) -> int:
    return p.rows * len(p.components) * p.components.itemsize


def _choose(M: CodedMatrix, options: PcaOptions, may_doubt: bool) -> _Columns:
    mask = None
    with catch_warnings(record=True, action="always", category=KofnWarning) as caught:
        if options.top_columns:
            mask = top_columns(M, options.top_columns)
        elif options.variable_genes:
            mask = variable_genes(M, options.variable_genes, batch_key=options.batch_key)
    doubts = [seems_transposed(M) if may_doubt else None, *(str(one.message) for one in caught)]
    return _Columns(mask, M._handle.gene_choice, list(filter(None, doubts)))
