"""What the local cluster and a deployed stack have in common."""

import logging
import os
import re
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any, NamedTuple, Self
from weakref import finalize

from msgspec.structs import replace

from kofn._types import CSC
from kofn.backends import sources
from kofn.backends.gather import assemble, gather
from kofn.backends.lanes import Inbox
from kofn.backends.matrix import CodedMatrix
from kofn.backends.progress import Progress
from kofn.backends.run import Run
from kofn.errors import Cancelled, DamagedRecord, InputError, KofnError, KofnWarning, NotFound, RunError
from kofn.formats.arrays import as_vectors
from kofn.formats.options import Options
from kofn.formats.reading import Reader
from kofn.pipeline.caveats import caveats
from kofn.pipeline.decode import Decoder
from kofn.pipeline.job import Job, Secrets, prepare
from kofn.pipeline.manifest import Manifest, no_such_matrix, open_manifest
from kofn.pipeline.messages import Brief
from kofn.pipeline.report import Report, announce, conclude, latest, require_wanted, timed
from kofn.pipeline.settings import DEFAULT_TIMEOUT, Drill, Settings, number, one_of, whole
from kofn.storage import keys
from kofn.storage.store import Store

_log = logging.getLogger(__name__)

_ABANDONED_AFTER = 300  # Seconds past a deadline.


class OneOff(NamedTuple):
    """A whole job, from the inputs to the product. ``matrix`` is a manifest if it is already encoded."""

    matrix: Any
    vector: Any
    settings: Settings
    product: str
    drill: Drill
    timeout: float
    reader: Reader

    def begin(self) -> Report:
        """The record of a run decoded in this process. Its notes grow as the reader makes guesses."""
        label = self.matrix.label if isinstance(self.matrix, Manifest) else sources.label(self.matrix)
        return Report(keys.new_id(), label, time.time(), notes=self.reader.notes)


class Cluster(ABC):
    """Workers and a store. ``kofn.local`` and ``kofn.aws`` give one; use it in a ``with`` block."""

    def __init__(self, store: Store, default_workers: int, cleanup: ExitStack) -> None:
        self._store = store
        self._default_workers = default_workers
        self._secrets = Secrets(store)
        self._progress = Progress()
        self._cleanup = cleanup
        self._pid = os.getpid()
        self._finalizer = finalize(self, _close, cleanup, self._pid)

    def encode(
        self,
        A: Any,
        workers: int | None = None,
        stragglers: int | None = None,
        *,
        name: str | None = None,
        product: str = "ATx",
        scheme: str = "min-weight",
        layout: str = "auto",
        exact: bool = False,
        privacy: float = 0.0,
        colluders: int = 1,
        seed: int | None = None,
        matrix_options: Mapping[str, Any] | None = None,
    ) -> CodedMatrix:
        """Code a matrix and store a block for each worker.

        Args:
            A: A scipy sparse or dense array, a file, or a directory of column shards. On a stack,
                also an S3 URI or prefix.
            workers: n. By default 12, or all that the stack has.
            stragglers: How many workers may be lost. By default 3.
            name: Keeps the matrix for ``open``, replacing any other of that name. A matrix without
                a name is removed when the cluster closes.
            product: What to encode for: "ATx", "Ax" or "both". Both cost no more than one where A
                is symmetric or Hermitian.
            scheme: "min-weight", or one that the paper compares it with: "cyclic", "class-based",
                "scs", "rkrp", "orthopoly", "polynomial", "replication" or "uncoded".
            layout: "auto" deals the columns so that combined ones overlap and the loads are even.
                "contiguous" is the paper's layout.
            exact: Work in fixed point in a prime field: the same bits whichever workers answer.
            privacy: The density μ of the random masks. 1 hides the matrix from the workers; any
                less leaves entries visible. It implies ``exact``.
            colluders: How many workers may pool what they see.
            seed: Picks the code's coefficients. Masks never depend on it.
            matrix_options: For a file, the options of ``read_matrix``.
        """
        settings = self._settings(
            workers,
            stragglers=stragglers,
            name=name,
            product=product,
            scheme=scheme,
            layout=layout,
            exact=exact,
            privacy=privacy,
            colluders=colluders,
            seed=seed,
        )
        manifest = self._encode(A, settings, reader := Reader(Options.of(matrix_options)))
        if name is None:
            self._cleanup.callback(_remove_quietly, self._store, manifest.encoding.root)
        _log.info("encoded %s as %s", manifest.label, manifest.encoding.id)
        M = CodedMatrix(self, manifest, reader.notes)
        if M.privacy:
            _log.info("%s", M.privacy)
        for caveat in caveats(manifest):
            warnings.warn(caveat, KofnWarning, stacklevel=2)
        return M

    def open(self, name: str) -> CodedMatrix:
        """The matrix that was encoded as ``name``."""
        self._require_open()
        return CodedMatrix(self, open_manifest(self._store, name))

    def multiply(
        self,
        matrix: Any,
        vector: Any,
        *,
        product: str | None = None,
        slow: Mapping[int, float] | None = None,
        fail: Iterable[int] | None = None,
        corrupt: Iterable[int] | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        matrix_options: Mapping[str, Any] | None = None,
        vector_options: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Run:
        """Encode ``matrix``, multiply it once and remove its blocks. On a stack this is one execution.

        ``matrix`` is anything that ``encode`` takes, with the same ``settings``, or "@NAME". With
        a ``name``, the encoding is kept as by ``encode``, whether or not the product succeeds.
        ``vector`` is an array or a file, and the two ``options`` are those of ``read_matrix``. The
        other arguments are those of ``CodedMatrix.multiply``.
        """
        for setting in settings:
            one_of("a setting", setting, Settings.__struct_fields__)
        if (name := sources.stored_name(matrix)) is not None:
            matrix = self.open(name)
        if isinstance(matrix, CodedMatrix):
            if matrix._cluster._store.uri("") != self._store.uri(""):
                raise InputError(f"the matrix belongs to {matrix._cluster!r}: multiply it there")
            if matrix_options:
                raise InputError(
                    f"an encoded matrix is not read again, so leave out {', '.join(matrix_options)}"
                )
            matrix = matrix._manifest
            chosen = matrix.encoding.settings
            chosen.require_same(settings, matrix.label)
            product = matrix.choose(product)
        else:
            product = Settings.single_product(product)
            chosen = self._settings(settings.pop("workers", None), product=product, **settings)
        drill = Drill.of(chosen.workers, slow, fail, corrupt)
        reader = Reader(Options.of(matrix_options), Options.of(vector_options))
        return self._multiply(
            OneOff(matrix, vector, chosen, product, drill, number("timeout", timeout), reader)
        )

    def names(self) -> list[str]:
        """The names of the stored matrices."""
        return [name for name in self._folders() if "manifest" in self._store.children(keys.matrix(name))]

    def remove(self, *names: str) -> None:
        """Delete everything of these matrices, unfinished encodings too. Nothing is, if one is unknown."""
        known, names = self._folders(), tuple(str(name).removeprefix("@") for name in names)
        for name in names:
            if keys.checked(name, "matrix") not in known:
                raise no_such_matrix(self._store, name)
        for name in names:
            self._store.delete(keys.manifest(name))  # First, so that no half of it ever opens.
            self._store.delete(keys.matrix(name))

    def runs(self, most: int = 20) -> list[Report]:
        """The latest recorded runs, the newest first."""
        self._require_open()
        names = list(filter(keys.is_name, self._store.children(keys.RUNS)))
        # An execution may have any name, so only its record tells its age.
        dated = [name for name in names if re.fullmatch(keys.ID, name)]
        reports = []
        for name in dated[-whole("most", most, 1) :] + sorted(set(names) - set(dated)):
            with suppress(NotFound, DamagedRecord):
                reports.append(self.status(name))
        return sorted(reports, key=lambda report: -report.started)[:most]

    def status(self, run: str) -> Report:
        """The record of a run, from any process."""
        self._require_open()
        report = latest(self._store, run)
        if report.state == "running" and report.deadline and time.time() > report.deadline + _ABANDONED_AFTER:
            return report.ended_by(RunError("the process that started it ended without an outcome"))
        return report

    def cancel(self, run: str) -> bool:
        """End a run that is under way, in any process. False means that it had already ended."""
        report = self.status(run)
        cancelled = report.ended_by(Cancelled(f"run {report.id} was cancelled"))
        return report.state == "running" and conclude(self._store, cancelled) is cancelled

    def close(self) -> None:
        """Stop the workers that this object started, and remove the matrices that have no name."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def _encode(self, source: Any, settings: Settings, reader: Reader) -> Manifest: ...

    @abstractmethod
    def _multiply(self, one_off: OneOff) -> Run: ...

    @abstractmethod
    def _dispatch(self, job: Job, task: Brief) -> AbstractContextManager[Inbox]:
        """Set the workers going, and call them off when the ``with`` block ends."""

    def _shards(self, source: Any, reader: Reader) -> list[tuple[str, Callable[[], CSC]]]:
        return sources.matrix_shards(source, reader)

    def _folders(self) -> list[str]:
        self._require_open()
        return list(filter(keys.is_name, self._store.children(keys.MATRICES)))

    def _require_open(self) -> None:
        if os.getpid() != self._pid:
            raise InputError(
                "a cluster does not survive a fork: open another on the same store in this process"
            )
        if not self._finalizer.alive:
            raise InputError("the cluster is closed: use it, and its matrices, inside its `with` block")

    def _settings(self, workers: int | None, **others: Any) -> Settings:
        self._require_open()
        return Settings.of(workers=self._default_workers if workers is None else workers, **others)

    def _run(
        self,
        manifest: Manifest,
        product: str,
        x: Any,
        drill: Drill,
        timeout: float,
        *,
        recorded: bool = True,
        begun: Report | None = None,
    ) -> Run:
        """One product, decoded here. A solver's products are not ``recorded``: they are too many."""
        self._require_open()
        report = begun or Report(keys.new_id(), manifest.label, time.time())
        with timed(report.stages, "prepare"):
            x, timeout = as_vectors(x), number("timeout", timeout)
            job, task = prepare(self._secrets, report.id, manifest, product, x, drill, timeout)
            decoder = Decoder(self._secrets, job)

        def check_cancelled() -> None:
            if recorded:
                require_wanted(self._store, job.id)

        try:
            if recorded:
                announce(self._store, decoder.describe(report))
            with ExitStack() as running:  # Spilled results last only as long as the job.
                with timed(report.stages, "work"):
                    inbox = running.enter_context(self._dispatch(job, task))
                    code = manifest.encoding.code
                    self._progress.dispatched(report, code.workers, code.threshold)
                    gather(decoder, inbox, self._progress, check_cancelled)
                with timed(report.stages, "decode"):
                    y = assemble(decoder)
        except BaseException as error:
            if recorded:
                with suppress(KofnError):
                    conclude(self._store, decoder.describe(report).ended_by(error))
                if isinstance(error, KofnError):
                    error.run_id = job.id
            raise
        report = replace(decoder.describe(report), state="done")
        if recorded:
            conclude(self._store, report).raise_for_failure()
        return self._deliver(Run(y, report))

    def _deliver(self, run: Run) -> Run:
        _log.debug("%r", run)
        for warning in run.report.warnings:
            warnings.warn(warning, KofnWarning, stacklevel=4)
        return run


def _close(cleanup: ExitStack, owner: int) -> None:
    if os.getpid() == owner:  # A forked child that exits must not take its parent's cluster along.
        cleanup.close()


def _remove_quietly(store: Store, folder: str) -> None:
    try:
        store.delete(folder)
    except KofnError as error:
        _log.warning("could not remove %s: %s", store.uri(folder), error)
