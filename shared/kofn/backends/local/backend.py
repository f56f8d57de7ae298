"""The backend on this machine."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from kofn._types import Array
from kofn.backends import sources
from kofn.backends.backend import DecodeHere, Landing, Line, OneOff
from kofn.backends.intake import Intake, Sizes, taken_in
from kofn.backends.local.expiry import expire
from kofn.backends.local.memory import Allowance, Boards
from kofn.backends.local.processes import Processes
from kofn.backends.local.switchboard import LocalLine, Switchboard
from kofn.backends.local.temporary import TemporaryStore, remove_abandoned
from kofn.backends.machine import free_disk, physical_memory
from kofn.backends.progress import Progress
from kofn.errors import InputError, KofnError
from kofn.formats.joining import Way
from kofn.formats.reading import Reader
from kofn.kernels.dense import cores
from kofn.kernels.native import kernel
from kofn.pipeline.caveats import with_caveats
from kofn.pipeline.code import Code, design
from kofn.pipeline.encode import encode_stripe
from kofn.pipeline.footprint import Footprint, Problem, require_mask_room
from kofn.pipeline.holdings import Holdings
from kofn.pipeline.job import Job
from kofn.pipeline.manifest import Encoding, Manifest
from kofn.pipeline.report import Report, latest, timed
from kofn.pipeline.seal import describe, discard, seal
from kofn.pipeline.settings import DEFAULT_WORKERS, Settings
from kofn.pipeline.sheets import sheet_nnz
from kofn.pipeline.standing import Standing
from kofn.pipeline.stripes import STRIPE_NNZ, Outline
from kofn.storage import keys
from kofn.storage.directory import DirectoryStore


class LocalBackend:
    """``Backend`` describes each method."""

    default_workers = prompt_workers = DEFAULT_WORKERS

    def __init__(self, store: str | PathLike[str] | None) -> None:
        kernel()  # A wrong KOFN_KERNEL is refused here, and not by every worker.
        self._cleanup = ExitStack()
        remove_abandoned()
        is_temporary = store is None
        if is_temporary:
            temporary = TemporaryStore()
            self._cleanup.callback(temporary.remove)
            store = temporary.root
        if not isinstance(store, str | PathLike):
            raise InputError(f"the store must be the path of a directory, not {store!r}")
        root = Path(store).expanduser().absolute()
        if root.exists() and not root.is_dir():
            raise InputError(f"the store {root} is a file; give a directory")
        self.store = DirectoryStore(root)
        self._processes = Processes(root, temporary=is_temporary)
        self._switchboard = Switchboard(self._processes)
        self._boards = Boards()
        self._cleanup.callback(expire, self.store)
        self._cleanup.callback(self._processes.close)
        self._cleanup.callback(self._boards.close)
        self._cleanup.callback(self._switchboard.close)

    def describe(self) -> str:
        return f"on this machine, with its store in {self.store.uri('')}"

    def open_matrix(self, source: Any, way: Way | None, reader: Reader, most_nnz: int) -> Any:
        return sources.open_matrix(source, way, reader, most_nnz)

    def forget(self, encoding: str) -> None:
        self._switchboard.forget(encoding)

    def status(self, run: str) -> Report:
        return latest(self.store, run)

    def stop(self, outcome: Report) -> None:
        """The run's caller finds the outcome in the store, and calls off its own workers."""

    def close(self) -> None:
        self._cleanup.close()

    def encode(
        self, source: Any, way: Way | None, settings: Settings, reader: Reader, progress: Progress
    ) -> Manifest:
        with self._taken_in(source, way, settings, reader, progress) as intake:
            return self._encode(intake, settings, progress, {})

    def multiply(self, one_off: OneOff, progress: Progress, here: DecodeHere) -> tuple[Any, Report]:
        matrix, way, vector, settings, product, _, _, reader = one_off
        report = one_off.begin()
        self._processes.warm_up()
        vector.require_present()
        if isinstance(matrix, Manifest):
            with timed(report.stages, "read"):
                x = vector.read(reader, matrix.shape, product)
            return here(matrix, x, report)
        with ExitStack() as reading:
            with timed(report.stages, "read"):
                intake = reading.enter_context(self._taken_in(matrix, way, settings, reader, progress))
                x = vector.read(reader, intake.shape, product)
            manifest = self._encode(intake, settings, progress, report.stages)
            del intake
        try:
            return here(manifest, x, with_caveats(report, manifest))
        finally:
            discard(self.store, manifest.encoding)

    def _taken_in(
        self, source: Any, way: Way | None, settings: Settings, reader: Reader, progress: Progress
    ) -> AbstractContextManager[Intake]:
        # A matrix that is not in memory should not take much of it to encode either.
        sizes = Sizes(whole=STRIPE_NNZ, staged=STRIPE_NNZ // 3)
        progress.stage("reading")
        matrix = self.open_matrix(source, way, reader, sheet_nnz(sizes.staged))
        return taken_in(matrix, reader, self.store, settings.product, sizes, progress)

    def _encode(
        self, intake: Intake, settings: Settings, progress: Progress, stages: dict[str, float]
    ) -> Manifest:
        with timed(stages, "design"):
            progress.stage("designing the code")
            encoding = Encoding.new(settings, design(settings))
        try:
            with timed(stages, "encode"):
                outline, total, cuts = intake.stripes(encoding)
                self._require_mask_room(encoding, outline)
                stripes = []
                for done in range(total):
                    progress.stage("encoding", done, total)
                    stripes.append(encode_stripe(self.store, encoding, next(cuts)))
                manifest = describe(encoding, outline, stripes)
                seal(self.store, manifest)
        except BaseException:
            with suppress(KofnError):
                discard(self.store, encoding)
            raise
        return manifest

    def _require_mask_room(self, encoding: Encoding, outline: Outline) -> None:
        settings = encoding.settings
        sides = Problem(*outline.shape, outline.nnz, outline.is_complex).sides(settings.product)
        each = sum(Footprint.of(side, encoding.code, settings.privacy, STRIPE_NNZ).mask for side in sides)
        if needed := settings.workers * each:
            require_mask_room(needed, physical_memory(), "the workers share a memory of", "or use a stack")
            require_mask_room(
                needed, free_disk(self.store.root), "the store's disk has", "or free some space"
            )

    def outlook(self, standing: Standing, code: Code) -> Standing:
        return standing if standing.cores else replace(standing, cores=cores())

    @contextmanager
    def connect(self, job: Job, x: Array, holdings: Holdings, landing: Landing) -> Iterator[Line]:
        with self._boards.showing(x, job.brief, Allowance.of(job.manifest.encoding.code.workers)) as board:
            line = LocalLine(self._switchboard, board, landing)
            try:
                yield line
            finally:
                line.call_off()
                if job.brief.spill:
                    with suppress(KofnError):  # A late worker may still be writing; it then cleans up.
                        self.store.delete(keys.spills(job.id))
