"""A cluster encodes matrices, stores them and multiplies them."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, cast

from msgspec.structs import asdict

from kofn.api import pca_runs
from kofn.api.addresses import StoreAddress, addresses
from kofn.api.damage import Finding, diagnose_matrix
from kofn.api.matrix import CodedMatrix
from kofn.api.plan import Plan, make_plan, plan_stored
from kofn.api.run import Run
from kofn.backends.backend import Backend, OneOff
from kofn.backends.inputs import demo, matrices
from kofn.backends.inputs.generators import names_a_file, read_generator
from kofn.backends.inputs.vectors import Vectors
from kofn.backends.progress import Progress
from kofn.backends.session import Session
from kofn.errors import Cancelled, DamagedRecord, InputError, NotFound, RunError, warn
from kofn.formats.options import Options
from kofn.formats.output_files import Output
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JOIN_MODES, JoinMode
from kofn.pipeline.encode import stored_labels
from kofn.pipeline.encode.caveats import caveats
from kofn.pipeline.encode.stored_labels import find_labels, run_folder
from kofn.pipeline.estimate.sparse_product import require_floats
from kofn.pipeline.model.arguments import number, one_of, whole, yes_or_no
from kofn.pipeline.model.given_settings import require_same, settings_for
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.manifest import Manifest, no_such_matrix, open_manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import Report
from kofn.pipeline.model.run_records import conclude
from kofn.pipeline.model.settings import ARGUMENTS, DEFAULT_TIMEOUT, Settings
from kofn.storage import keys

_log = logging.getLogger(__name__)

_ABANDONED_AFTER = 300  # Seconds past a deadline.


class _Default(str):
    """A default that can be told from the same word given by the caller, since ``hide`` has others."""

    __slots__ = ()


_ATX, _MIN_WEIGHT = _Default("ATx"), _Default("min-weight")


class Cluster:
    """A set of workers, with a store for their coded blocks and for the records of runs.

    ``kofn.local`` and ``kofn.aws`` open one. Use it in a ``with`` block, which closes it.
    """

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
        product: str = _ATX,
        scheme: Any = _MIN_WEIGHT,
        layout: str = "auto",
        exact: bool = False,
        privacy: float = 0.0,
        hide: str | None = None,
        colluders: int = 1,
        seed: int | None = None,
        transpose: bool = False,
        normalize: float | None = None,
        log1p: bool = False,
        shards: str | None = None,
        matrix_options: Mapping[str, Any] | None = None,
        join: str | None = None,
        min_genes: int | None = None,
        min_cells: int | None = None,
        max_mito: float | None = None,
        mito_genes: str | Iterable[str] | None = None,
        variable_genes: int | None = None,
        batch_key: str | None = None,
    ) -> CodedMatrix:
        """Encode a t × r matrix A, and store one coded block for each worker.

        Args:
            A: A sparse or dense array; a file; anything with a shape that gives rows when it is sliced;
                or shards, as a folder, a list or an iterator. On a stack, also an S3 URI or prefix.
            workers: The number of workers, n. By default 12, or all that the stack has.
            stragglers: How many workers may be lost, s. By default 3.
            name: Keeps the matrix for ``open``, replacing any other of that name. A matrix without
                a name is removed when it or the cluster closes, or when nothing refers to it any more.
            product: What to encode for: "ATx", "Ax", "both", or "gram" for what suits ``M.gram``. A hedged
                matrix gives every product in any case, and so does one that is symmetric or Hermitian.
            scheme: "min-weight", the paper's; "hedged", which does redundant work only for workers that
                are late, and gives scipy's own bits; or one that the paper compares: "cyclic",
                "class-based", "scs", "rkrp", "orthopoly", "polynomial", "replication" or "uncoded".
                Or a code of your own: a ``Code``, or a real n × k generator as an array or a file.
                ``workers`` and ``stragglers`` then follow from it.
            layout: "auto" deals the columns so that combined ones overlap and the loads are even.
                "contiguous" is the paper's layout. The hedged scheme has no use for either.
            exact: Work in fixed point modulo primes: the same bits whichever workers answer.
            privacy: The density μ of the random masks. 1 hides the matrix from the workers; any
                less leaves entries visible. It implies ``exact``.
            hide: What the workers must not learn: "x", and so y; also the "values" of A; or "all" of A but
                its shape. The workers are dealt into parties, and each party gets Shamir shares. It implies
                ``exact`` and the hedged scheme, and by default ``product="both"`` and enough ``workers``.
            colluders: How many workers may pool what they see or, with ``hide``, how many parties.
            seed: Picks the code's coefficients. Masks never depend on it.
            transpose: Encode the transpose of the input. Then come the filters, and then the next two.
            normalize: Scale each row to this sum. An empty row stays empty.
            log1p: Replace each value v by log(1 + v). If the input has only integers or float32, the results
                of these two are rounded to float32.
            shards: How shards join: as "columns" (side by side), as "rows" (stacked) or as "entries"
                (added up). By default, a folder's are rows if they have the same column names, and
                otherwise columns, unless Spark wrote them.
            matrix_options: For a file, the options of ``read_matrix``.
            join: For shards that name different genes: "union", with zeros, or "intersection".
            min_genes: Drop the rows (cells) that have fewer nonzeros.
            min_cells: Then drop the columns (genes) that have fewer.
            max_mito: Then drop the cells with this percentage or more of their counts in mitochondrial genes.
            mito_genes: Their names or symbols, in which a star stands for any text. By default "MT-*".
            variable_genes, batch_key: Choose genes as ``kofn.variable_genes`` does, and leave the columns of
                all others empty. That saves time and room if only their PCA is wanted.

        Returns:
            The encoded matrix, of shape (t, r).

        >>> rows = (np.full((2, 3), value) for value in (1.0, 2.0))
        >>> M = cluster.encode(rows, workers=4, stragglers=1, scheme="hedged", shards="rows")
        >>> M.shape, M.T @ np.ones(4)
        ((4, 3), array([6., 6., 6.]))
        """
        settings = self._settings(
            workers,
            stragglers=stragglers,
            name=name,
            product=None if product is _ATX else product,
            scheme=None if scheme is _MIN_WEIGHT else scheme,
            layout=layout,
            exact=exact,
            privacy=privacy,
            hide=hide,
            colluders=colluders,
            seed=seed,
            transpose=transpose,
            normalize=normalize,
            log1p=log1p,
            join=join,
            min_genes=min_genes,
            min_cells=min_cells,
            max_mito=max_mito,
            mito_genes=mito_genes,
            variable_genes=variable_genes,
            batch_key=batch_key,
        )
        reader = Reader(Options.of(matrix_options))
        manifest = self._backend.encode(A, _join_mode(shards), settings, reader, self._session.progress)
        _log.info("encoded %s as %s", manifest.label, manifest.encoding.id)
        M = CodedMatrix(self._session, manifest, reader.notes)
        if M.privacy:
            _log.info("%s", M.privacy)
        reader.issue_warnings()
        for caveat in caveats(manifest):
            warn(caveat)
        return M

    def open(self, name: str, workers: int | None = None) -> CodedMatrix:
        """Open a matrix that was encoded earlier under ``name``, by any process that uses this store.

        A hedged matrix can be given another number of ``workers``, and is not encoded again for them.

        Raises:
            NotFound: No matrix has this name.

        >>> _ = cluster.encode(np.eye(2), workers=2, name="unit")
        >>> cluster.open("unit").shape
        (2, 2)
        >>> cluster.remove("unit")
        """
        with self._looking_for(name):
            return CodedMatrix(self._session, open_manifest(self._store, name).for_workers(workers))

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
        labels: bool | Literal["ids"] = False,
        **settings: Any,
    ) -> Run:
        """Encode a matrix, multiply it once and remove its blocks. On a stack this is one execution.

        Args:
            matrix: A t × r matrix in any form that ``encode`` takes, a ``CodedMatrix``, or "@NAME" for a
                stored one. A matrix that is already encoded keeps its blocks.
            vector: An array or a file, of length t for Aᵀx and r for Ax, or a batch of such columns. One
                that has labels is put in the order of the matrix's.
            product, sparse, slow, fail, corrupt, timeout: As for ``CodedMatrix.multiply``.
            shards: As for ``encode``.
            matrix_options, vector_options: For files, the options of ``read_matrix``.
            labels: Whether the run is to have the labels of y's rows. With "ids", only if they are ids that
                became labels.
            **settings: The settings of ``encode``. With a ``name`` the encoding is kept, whether or not the
                product succeeds.

        Returns:
            The run, whose ``y`` is the product.

        >>> cluster.multiply([[1, 2], [0, 3]], [1, 1], workers=4, stragglers=1, fail=[0]).y.round(9)
        array([1., 5.])
        """
        _require_known(settings)
        if (name := matrices.stored_name(matrix)) is not None:
            matrix = self.open(name)
        elif keys.is_name(matrix) and not Path(matrix).exists() and matrix in self._folders():
            raise NotFound(f"{matrix}: there is no such file; for the stored matrix, write @{matrix}")
        if isinstance(matrix, CodedMatrix):
            source, usual_timeout = self._stored(matrix, shards, matrix_options, settings), matrix.timeout
            chosen = source.encoding.settings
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
        wants_labels = labels == "ids" or yes_or_no("labels", labels)
        keeps_labels = wants_labels and not isinstance(matrix, CodedMatrix)
        one_off = OneOff(
            source, _join_mode(shards), vectors, chosen, wanted, injected, seconds, reader, keeps_labels
        )
        y, report = self._session.multiply_once(one_off)
        if not labels:
            return Run(y, report)
        folder = run_folder(report.id) if keeps_labels else source.encoding.folder(stored_labels.NAME)
        names = find_labels(self._store, folder, wanted.axes[1])
        return Run(y, report, list(names) if names and (names.keyed or labels != "ids") else None)

    def start_pca(
        self,
        matrix: Any,
        pca: Mapping[str, Any] | None = None,
        *,
        shards: str | None = None,
        matrix_options: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> str:
        """Start a whole PCA as one execution of the stack, which then needs nobody connected.

        Args:
            matrix: An S3 URI or prefix, "@NAME", or anything else that ``encode`` takes, which is uploaded.
            pca: The arguments of ``kofn.pca``; and ``variable_genes`` with any ``batch_key``, or
                ``top_columns``, to choose the columns.
            shards, matrix_options, **settings: As for ``encode``. With a ``name`` the encoding is kept.

        Returns:
            The run's name, for ``status``, ``wait``, ``fetch`` and ``cancel``.

        >>> with kofn.aws() as stack:
        ...     run = stack.start_pca([[0, 0], [3, 4], [6, 8]], {"k": 1}, workers=2)
        ...     stack.wait(run).pca.found["explained_variance"]
        [25.0]
        """
        stack, options = pca_runs.stack_of(self._backend, "start_pca"), pca_runs.options_of(dict(pca or {}))
        _require_known(settings)
        if (name := matrices.stored_name(matrix)) is not None:
            matrix = self.open(name)
        if isinstance(matrix, CodedMatrix):
            if matrix.name is None:
                raise InputError("an execution finds a matrix only by its name: encode it with one")
            matrix = self._stored(matrix, shards, matrix_options, settings)
            chosen = matrix.encoding.settings
        else:
            chosen = self._settings(**options.encoding_settings(settings))
        reader = Reader(Options.of(matrix_options))
        return stack.start_pca(matrix, _join_mode(shards), chosen, options, reader, self._session.progress)

    def wait(self, run: str) -> Report:
        """Wait for an execution that any machine has started, and give its report or raise its error.

        The execution goes on if this is interrupted.

        >>> cluster.wait("census")
        Traceback (most recent call last):
        kofn.errors.InputError: wait is for a stack's executions: open one with kofn.aws() or --stack
        """
        stack, report = pca_runs.stack_of(self._backend, "wait"), self.status(run)
        if report.state == "running":
            if report.execution is None:
                raise InputError(f"run {report.id} is no execution, so only its own caller can wait for it")
            report = stack.wait(report, self._session.progress)
        report.raise_for_failure()
        return report.parted()

    def fetch(self, run: str, path: str | PathLike[str]) -> Report:
        """Wait for the execution of a PCA, write its result to a file, and give its report.

        An .h5ad file is downloaded as it is. An .npz or .csv file is converted from that, in memory.

        >>> with kofn.aws() as stack:
        ...     _ = stack.fetch(stack.start_pca([[0], [4]], {"k": 1}, workers=2), "pca.csv")
        >>> open("pca.csv").read().split()
        ['label,PC1', '0,-2.0', '1,2.0']
        """
        stack = pca_runs.stack_of(self._backend, "fetch")
        Output.for_pca(path)
        report = self.status(run)
        if report.product in ("pca", None):  # A refused input has no product, and waiting gives its error.
            report = self.wait(run)
        if report.pca is None:
            raise InputError(f"run {run} is no PCA: its status has the URI of any product that it stored")
        self._session.progress.stage("downloading")
        pca_runs.fetch(stack, report, path)
        return report

    def plan(
        self,
        A: Any,
        workers: int | None = None,
        stragglers: int | None = None,
        *,
        shards: str | None = None,
        matrix_options: Mapping[str, Any] | None = None,
        pca: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Plan:
        """Estimate what an encoding would store and what its products would take, without encoding.

        The arguments are those of ``encode``, and ``A`` may also be "@NAME". ``summary()`` has the figures.
        ``pca`` is as for ``start_pca``, and says which PCA they are to include.

        >>> cluster.plan(np.eye(90), workers=12).summary()["heaviest_block_nnz"]["chosen"]
        30
        """
        _require_known(settings)
        product, reader = settings.get("product"), Reader(Options.of(matrix_options))
        options = pca_runs.options_of(dict(pca or {}))
        if matrices.stored_name(A) is not None:
            with self._looking_for(A):
                stored = open_manifest(self._store, A).for_workers(workers, stragglers)
            self._require_same(stored, settings | {"product": None})
            return plan_stored(self._session, stored, product, options)
        settings = options.encoding_settings(settings) if options.variable_genes else settings
        chosen = self._settings(workers, stragglers=stragglers, **settings)
        return make_plan(self._session, A, _join_mode(shards), chosen, reader, product, options)

    def demo_arguments(self) -> dict[str, Any]:
        """Make the arguments of ``multiply`` for a stiffness matrix, a vector, and survivable faults.

        A stack's EC2 workers are left out if it has others, so that nothing waits for a boot.

        >>> cluster.multiply(**cluster.demo_arguments()).report.state
        'done'
        """
        workers = self._backend.prompt_workers
        A, x = demo.plate()
        fewer = {} if workers == self._backend.default_workers else {"workers": workers}
        return {"matrix": A, "vector": x, **fewer, **asdict(demo.faults(workers, min(3, workers // 2)))}

    def names(self, *, unfinished: bool = False) -> list[str]:
        """List the names of the stored matrices, sorted.

        With ``unfinished``, the list also has matrices whose encoding has not finished, and so do not open.

        >>> _ = cluster.encode(np.eye(2), workers=2, name="unit")
        >>> cluster.names()
        ['unit']
        >>> cluster.remove("unit")
        """
        names, children = self._folders(), self._store.children
        return [name for name in names if unfinished or "manifest" in children(keys.matrix(name))]

    def remove(self, *names: str) -> None:
        """Delete stored matrices, named with or without "@", and any unfinished encodings of them.

        Raises:
            NotFound: One of the names is unknown. Nothing has then been deleted.

        >>> _ = cluster.encode(np.eye(2), workers=2, name="unit")
        >>> cluster.remove("unit")
        >>> cluster.names()
        []
        """
        known, names = self._folders(), tuple(str(name).removeprefix("@") for name in names)
        for name in names:
            if keys.checked(name, "matrix") not in known:
                with self._looking_for(name):
                    raise no_such_matrix(self._store, name)
        for name in names:
            self._store.delete(keys.manifest(name))  # First, so that no half of it ever opens.
            self._store.delete(keys.matrix(name))

    def diagnose(self, name: str) -> list[Finding]:
        """Verify every object of a stored matrix, named with or without "@", as ``kofn doctor @NAME`` does.

        Returns:
            Findings with a ``status``, a ``check`` and a ``detail``. There is one for each object that is
            "damaged" or "missing", and one for each product, the margins and any labels, which are "ok",
            work with a "warning", or are "lost". If the matrix is intact, all are "ok".

        Raises:
            NotFound: No matrix has this name.

        >>> _ = cluster.encode(np.eye(2), workers=2, name="unit")
        >>> {finding.status for finding in cluster.diagnose("unit")}
        {'ok'}
        >>> cluster.remove("unit")
        """
        with self._looking_for(name):
            return list(diagnose_matrix(self._store, str(name).removeprefix("@"), self._session.progress))

    def runs(self, most: int = 20) -> list[Report]:
        """List the reports of the latest recorded runs, the newest first. ``most`` limits their number.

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
        """Give the present report of the run with this id, which any process may have started.

        >>> cluster.status(cluster.multiply([[2]], [3], workers=2).id).state
        'done'
        """
        self._session.require_open()
        with suppress(NotFound):
            return self._recorded(run)
        return self._backend.unrecorded(run)

    def cancel(self, run: str) -> bool:
        """End the run with this id, in any process. Return True, or False if it had already ended.

        >>> cluster.cancel(cluster.multiply([[2]], [3], workers=2).id)
        False
        """
        report = self.status(run)
        if report.state != "running":
            return False
        error = Cancelled(f"run {report.id} was cancelled")
        cancelled = report.worked_until(self._backend.time_for(report)).ended_by(error)
        if conclude(self._store, cancelled) is not cancelled:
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

    @contextmanager
    def _looking_for(self, name: str) -> Iterator[None]:
        """If a local cluster has no matrix of this name, say where else it is or may be."""
        self._session.require_open()
        try:
            yield
        except NotFound as error:
            address = addresses.get(self._backend)
            if isinstance(address, StoreAddress) and (hint := address.elsewhere(name.removeprefix("@"))):
                raise NotFound(f"{error}. {hint}") from None
            raise

    def _recorded(self, run: str) -> Report:
        """Give the report of a run that has a record. One that is long past its deadline has failed."""
        report = self._backend.status(run)
        deadline = report.deadline if report.state == "running" else None
        if deadline and self._backend.time_for(report) > deadline + _ABANDONED_AFTER:
            return report.ended_by(RunError("the process that started it ended without an outcome"))
        return report

    def _readable(self, runs: Iterable[str]) -> Iterator[Report]:
        """Yield the reports that can be read. A run that is just starting has a folder and no record yet."""
        for run in runs:
            with suppress(NotFound, DamagedRecord):
                yield self._recorded(run)

    def _folders(self) -> list[str]:
        self._session.require_open()
        return list(filter(keys.is_name, self._store.children(keys.MATRICES)))

    def _settings(self, workers: int | None = None, **others: Any) -> Settings:
        self._session.require_open()
        given = self._with_generator(others | {"workers": workers})
        return settings_for(given, self._backend.default_workers, self._backend.parties)

    def _stored(
        self, M: CodedMatrix, shards: str | None, options: Mapping[str, Any] | None, settings: dict[str, Any]
    ) -> Manifest:
        """Give the manifest of an encoded matrix, unless it cannot honour the other arguments."""
        home = M._session.backend
        if home.store.uri("") != self._store.uri(""):
            raise InputError(f"the matrix belongs to the cluster {home.describe()}: multiply it there")
        if unread := [*(options or ()), *(() if shards is None else ["shards"])]:
            raise InputError(f"an encoded matrix is not read again, so leave out {', '.join(unread)}")
        M._handle.require_open()
        manifest = M._manifest.for_workers(settings.get("workers"), settings.get("stragglers"))
        self._require_same(manifest, settings)
        return manifest

    def _require_same(self, stored: Manifest, settings: dict[str, Any]) -> None:
        require_same(
            stored.encoding.settings, stored.encoding.code, self._with_generator(settings), stored.label
        )

    def _with_generator(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Read the file that ``scheme`` names, if it names one."""
        if not names_a_file(settings.get("scheme")):
            return settings
        return settings | {"scheme": read_generator(settings["scheme"], self._backend.open_matrix)}


def _join_mode(shards: str | None) -> JoinMode | None:
    return None if shards is None else cast("JoinMode", one_of("shards", shards, JOIN_MODES))


def _require_known(settings: Iterable[str]) -> None:
    for setting in settings:
        one_of("a setting", setting, ARGUMENTS)
