"""A cluster: where matrices are encoded, kept and multiplied."""

import logging
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, Self, cast

from msgspec.structs import asdict

from kofn.api.matrix import CodedMatrix
from kofn.api.plan import Plan, make_plan
from kofn.api.run import Run
from kofn.backends.backend import Backend, OneOff
from kofn.backends.inputs import demo, matrices
from kofn.backends.inputs.vectors import Vectors
from kofn.backends.progress import Progress
from kofn.backends.session import Session
from kofn.errors import Cancelled, DamagedRecord, InputError, NotFound, RunError, warn
from kofn.formats.options import Options
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JOIN_MODES, JoinMode
from kofn.pipeline.encode.caveats import caveats
from kofn.pipeline.estimate.sparse_product import require_floats
from kofn.pipeline.model.manifest import no_such_matrix, open_manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import Report, conclude
from kofn.pipeline.model.settings import DEFAULT_TIMEOUT, InjectedFaults, Settings, number, one_of, whole
from kofn.storage import keys

_log = logging.getLogger(__name__)

_ABANDONED_AFTER = 300  # Seconds past a deadline.


class Cluster:
    """Workers and a store. ``kofn.local`` and ``kofn.aws`` give one; use it in a ``with`` block."""

    def __init__(self, backend: Backend, progress: Progress | None = None) -> None:
        self._backend = backend
        self._store = backend.store
        self._session = Session(backend, progress or Progress())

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
        shards: str | None = None,
        matrix_options: Mapping[str, Any] | None = None,
    ) -> CodedMatrix:
        """Code a matrix and store a block for each worker.

        Args:
            A: A sparse or dense array; a file; anything with a shape that gives rows when it is sliced;
                or shards, as a folder, a list or an iterator. On a stack, also an S3 URI or prefix.
            workers: n. By default 12, or all that the stack has.
            stragglers: How many workers may be lost. By default 3.
            name: Keeps the matrix for ``open``, replacing any other of that name. A matrix without
                a name is removed when it or the cluster closes, or when nothing refers to it any more.
            product: What to encode for: "ATx", "Ax" or "both". Both cost no more than one where A
                is symmetric or Hermitian.
            scheme: "min-weight", the paper's; "hedged", which does redundant work only for workers that
                are late, and gives scipy's own bits; or one that the paper compares: "cyclic",
                "class-based", "scs", "rkrp", "orthopoly", "polynomial", "replication" or "uncoded".
            layout: "auto" deals the columns so that combined ones overlap and the loads are even.
                "contiguous" is the paper's layout. The hedged scheme has no use for either.
            exact: Work in fixed point in a prime field: the same bits whichever workers answer.
            privacy: The density μ of the random masks. 1 hides the matrix from the workers; any
                less leaves entries visible. It implies ``exact``.
            colluders: How many workers may pool what they see.
            seed: Picks the code's coefficients. Masks never depend on it.
            shards: How shards join: as "columns" (side by side), as "rows" (stacked) or as "entries"
                (added up). A folder's are columns by default, unless Spark wrote it.
            matrix_options: For a file, the options of ``read_matrix``.

        >>> rows = (np.full((2, 3), value) for value in (1.0, 2.0))
        >>> M = cluster.encode(rows, workers=4, stragglers=1, scheme="hedged", shards="rows")
        >>> M.shape, M.T @ np.ones(4)
        ((4, 3), array([6., 6., 6.]))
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
        reader = Reader(Options.of(matrix_options))
        manifest = self._backend.encode(A, _join_mode(shards), settings, reader, self._session.progress)
        _log.info("encoded %s as %s", manifest.label, manifest.encoding.id)
        M = CodedMatrix(self._session, manifest, reader.notes)
        if M.privacy:
            _log.info("%s", M.privacy)
        for caveat in caveats(manifest):
            warn(caveat)
        return M

    def open(self, name: str) -> CodedMatrix:
        """The matrix that was encoded as ``name``.

        >>> _ = cluster.encode(np.eye(2), workers=2, name="unit")
        >>> cluster.open("unit").shape
        (2, 2)
        >>> cluster.remove("unit")
        """
        self._session.require_open()
        return CodedMatrix(self._session, open_manifest(self._store, name))

    def multiply(
        self,
        matrix: Any,
        vector: Any,
        *,
        product: str | None = None,
        sparse: bool = False,
        slow: Mapping[int, float] | None = None,
        fail: Iterable[int] | None = None,
        corrupt: Iterable[int] | None = None,
        timeout: float | None = None,
        shards: str | None = None,
        matrix_options: Mapping[str, Any] | None = None,
        vector_options: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Run:
        """Encode ``matrix``, multiply it once and remove its blocks. On a stack this is one execution.

        ``matrix`` is anything that ``encode`` takes, with the same ``settings``, or "@NAME". With
        a ``name``, the encoding is kept as by ``encode``, whether or not the product succeeds.
        ``vector`` is an array or a file, and the two ``options`` are those of ``read_matrix``. The
        other arguments are those of ``CodedMatrix.multiply``.

        >>> cluster.multiply([[1, 2], [0, 3]], [1, 1], workers=4, stragglers=1, fail=[0]).y.round(9)
        array([1., 5.])
        """
        _require_known(settings)
        if (name := matrices.stored_name(matrix)) is not None:
            matrix = self.open(name)
        elif keys.is_name(matrix) and not Path(matrix).exists() and matrix in self._folders():
            raise NotFound(f"{matrix}: there is no such file; for the stored matrix, write @{matrix}")
        if isinstance(matrix, CodedMatrix):
            home = matrix._session.backend
            if home.store.uri("") != self._store.uri(""):
                raise InputError(f"the matrix belongs to the cluster {home.describe()}: multiply it there")
            if unread := [*(matrix_options or ()), *(() if shards is None else ["shards"])]:
                raise InputError(f"an encoded matrix is not read again, so leave out {', '.join(unread)}")
            matrix._handle.require_open()
            source, usual_timeout = matrix._manifest, matrix.timeout
            chosen = source.encoding.settings
            chosen.require_same(settings, source.label)
            wanted = source.choose(product)
        else:
            source, usual_timeout = matrix, DEFAULT_TIMEOUT
            wanted = Product.named(product)
            chosen = self._settings(product=wanted, **settings)
        vectors = Vectors.of(vector, sparse)
        if vectors.sparse:
            require_floats(chosen)
        injected = InjectedFaults.of(chosen.workers, slow, fail, corrupt)
        reader = Reader(Options.of(matrix_options), Options.of(vector_options))
        seconds = usual_timeout if timeout is None else number("timeout", timeout)
        one_off = OneOff(source, _join_mode(shards), vectors, chosen, wanted, injected, seconds, reader)
        return Run(*self._session.multiply_once(one_off))

    def plan(
        self,
        A: Any,
        workers: int | None = None,
        stragglers: int | None = None,
        *,
        shards: str | None = None,
        matrix_options: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Plan:
        """What ``encode`` would store, given the same arguments, and what products would take.

        >>> cluster.plan(np.eye(90), workers=12).summary()["heaviest_block_nnz"]["chosen"]
        30
        """
        _require_known(settings)
        chosen = self._settings(workers, stragglers=stragglers, **settings)
        return make_plan(self._session, A, _join_mode(shards), chosen, Reader(Options.of(matrix_options)))

    def demo_arguments(self) -> dict[str, Any]:
        """Keywords for ``multiply``: a stiffness matrix, a vector, and faults that this cluster survives.

        A stack's EC2 workers are left out if it has others, so that nothing waits for a boot.

        >>> cluster.multiply(**cluster.demo_arguments()).report.state
        'done'
        """
        workers = self._backend.prompt_workers
        A, x = demo.plate()
        fewer = {} if workers == self._backend.default_workers else {"workers": workers}
        return {"matrix": A, "vector": x, **fewer, **asdict(demo.faults(workers, min(3, workers // 2)))}

    def names(self, *, unfinished: bool = False) -> list[str]:
        """The names of the stored matrices. With ``unfinished``, also those that do not open yet.

        >>> _ = cluster.encode(np.eye(2), workers=2, name="unit")
        >>> cluster.names()
        ['unit']
        >>> cluster.remove("unit")
        """
        return [
            name
            for name in self._folders()
            if unfinished or "manifest" in self._store.children(keys.matrix(name))
        ]

    def remove(self, *names: str) -> None:
        """Delete everything of these matrices, unfinished encodings too. Nothing is, if one is unknown.

        >>> _ = cluster.encode(np.eye(2), workers=2, name="unit")
        >>> cluster.remove("unit")
        >>> cluster.names()
        []
        """
        known, names = self._folders(), tuple(str(name).removeprefix("@") for name in names)
        for name in names:
            if keys.checked(name, "matrix") not in known:
                raise no_such_matrix(self._store, name)
        for name in names:
            self._store.delete(keys.manifest(name))  # First, so that no half of it ever opens.
            self._store.delete(keys.matrix(name))

    def runs(self, most: int = 20) -> list[Report]:
        """The latest recorded runs, the newest first.

        >>> run = cluster.multiply([[2]], [3], workers=2)
        >>> cluster.runs(1)[0].id == run.id
        True
        """
        self._session.require_open()
        names = list(filter(keys.is_name, self._store.children(keys.RUNS)))
        # An execution may have any name, so only its record tells its age.
        dated = [name for name in names if re.fullmatch(keys.ID, name)]
        newest = islice(self._readable(reversed(dated)), whole("most", most, 1))
        reports = [*newest, *self._readable(sorted(set(names) - set(dated)))]
        return sorted(reports, key=lambda report: -report.started)[:most]

    def status(self, run: str) -> Report:
        """The record of a run, from any process.

        >>> cluster.status(cluster.multiply([[2]], [3], workers=2).id).state
        'done'
        """
        self._session.require_open()
        report = self._backend.status(run)
        if report.state == "running" and report.deadline and time.time() > report.deadline + _ABANDONED_AFTER:
            return report.ended_by(RunError("the process that started it ended without an outcome"))
        return report

    def cancel(self, run: str) -> bool:
        """End a run that is under way, in any process. False means that it had already ended.

        >>> cluster.cancel(cluster.multiply([[2]], [3], workers=2).id)
        False
        """
        report = self.status(run)
        cancelled = report.worked_until_now().ended_by(Cancelled(f"run {report.id} was cancelled"))
        if report.state != "running" or conclude(self._store, cancelled) is not cancelled:
            return False
        self._backend.stop(cancelled)
        return True

    def close(self) -> None:
        """Stop the workers that this object started, and remove the matrices that have no name.

        >>> other = kofn.local()
        >>> other.close()
        >>> other.names()
        Traceback (most recent call last):
        kofn.errors.InputError: the cluster is closed: use it, and its matrices, inside its `with` block
        """
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<kofn cluster {self._backend.describe()}>"

    def _readable(self, runs: Iterable[str]) -> Iterator[Report]:
        """A run that is just starting has a folder and no record yet."""
        for run in runs:
            with suppress(NotFound, DamagedRecord):
                yield self.status(run)

    def _folders(self) -> list[str]:
        self._session.require_open()
        return list(filter(keys.is_name, self._store.children(keys.MATRICES)))

    def _settings(self, workers: int | None = None, **others: Any) -> Settings:
        self._session.require_open()
        return Settings.of(workers=self._backend.default_workers if workers is None else workers, **others)


def _join_mode(shards: str | None) -> JoinMode | None:
    return None if shards is None else cast("JoinMode", one_of("shards", shards, JOIN_MODES))


def _require_known(settings: Iterable[str]) -> None:
    for setting in settings:
        one_of("a setting", setting, Settings.__struct_fields__)
