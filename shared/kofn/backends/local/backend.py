"""The backend on this machine."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from kofn._surroundings import SYSTEM_CLOCK, SYSTEM_ENTROPY
from kofn._types import Array
from kofn.backends.backend import Channel, Encoded, Finished, Landing, OneOff
from kofn.backends.inputs import matrices
from kofn.backends.inputs.intake import Intake, StripeLimits, taken_in
from kofn.backends.local.buffers import Allowance, InputBuffer, InputBuffers
from kofn.backends.local.cleanup import ClaimingStore, TemporaryStore, remove_abandoned
from kofn.backends.local.dispatcher import Dispatcher, LocalChannel
from kofn.backends.local.processes import Processes
from kofn.backends.machine import free_disk, physical_memory
from kofn.backends.progress import Progress, steps
from kofn.errors import InputError, KofnError
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.kernels.dense import cores
from kofn.kernels.native import kernel
from kofn.pipeline.decode.assignments import Assignments
from kofn.pipeline.encode import stored_labels
from kofn.pipeline.encode.caveats import with_caveats
from kofn.pipeline.encode.encoder import describe, discard, encode_stripes, seal
from kofn.pipeline.encode.staging import run_nnz
from kofn.pipeline.encode.stored_labels import of_encoding, run_folder, store_labels
from kofn.pipeline.model.code import Code, design
from kofn.pipeline.model.footprint import Problem, require_mask_room
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.pipeline.model.messages import x_of
from kofn.pipeline.model.report import Report, timed
from kofn.pipeline.model.run_records import latest, no_such_run
from kofn.pipeline.model.settings import DEFAULT_WORKERS, Settings
from kofn.pipeline.model.stripe_data import STRIPE_NNZ, MatrixInfo
from kofn.pipeline.schemes.choice import scheme_of
from kofn.storage import keys

_LOAD_SPEED = 5e8  # Bytes a second that one core reads into fresh memory, and checks.


class LocalBackend:
    """The ``Backend`` on this machine: a directory as the store, and a process for each worker.

    Args:
        store: The directory, or None for a temporary one.
    """

    default_workers = prompt_workers = DEFAULT_WORKERS
    parties: Sequence[int] | None = None
    stores_encodings, id_prefix = True, ""
    clock, entropy = SYSTEM_CLOCK, SYSTEM_ENTROPY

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
        self.store = ClaimingStore(root, self.clock)
        self.store.free_abandoned()
        self._processes = Processes(root, temporary=is_temporary)
        self._dispatcher = Dispatcher(self._processes, self.clock)
        self._buffers = InputBuffers()
        self._cleanup.callback(self.store.close)
        self._cleanup.callback(self._processes.close)
        self._cleanup.callback(self._buffers.close)
        self._cleanup.callback(self._dispatcher.close)

    def describe(self) -> str:
        return f"on this machine, with its store in {self.store.uri('')}"

    def open_matrix(self, source: Any, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Any:
        return matrices.open_matrix(source, mode, reader, most_nnz)

    def forget(self, encoding: str) -> None:
        self._dispatcher.forget(encoding)

    def status(self, run: str) -> Report:
        return latest(self.store, run)

    def unrecorded(self, run: str) -> Report:
        raise no_such_run(self.store, run)  # Only the store knows of runs on one machine.

    def time_for(self, report: Report) -> float:
        return self.clock.time()

    def stop(self, outcome: Report) -> None:
        """The run's caller finds the outcome in the store, and calls off its own workers."""

    def close(self) -> None:
        self._cleanup.close()

    def encode(
        self, source: Any, mode: JoinMode | None, settings: Settings, reader: Reader, progress: Progress
    ) -> Manifest:
        with self._taken_in(source, mode, settings, reader, progress) as intake:
            return self._encode(intake, settings, progress, {})

    @contextmanager
    def begin(self, one_off: OneOff, progress: Progress) -> Iterator[Finished | Encoded]:
        matrix, mode, vector, settings, product, _, _, reader, keeps_labels = one_off
        report = one_off.begin(self)
        self._processes.warm_up()
        vector.require_present()
        if isinstance(matrix, Manifest):
            with timed(report.stages, "read"):
                labels = partial(of_encoding, self.store, matrix.encoding)
                x = vector.read(reader, matrix.shape, product, labels)
            yield Encoded(matrix, x, report)
            return
        with ExitStack() as reading:
            with timed(report.stages, "read"):
                intake = reading.enter_context(self._taken_in(matrix, mode, settings, reader, progress))
                x = vector.read(reader, intake.shape, product, intake.labels.__getitem__)
                if keeps_labels:
                    store_labels(self.store, run_folder(report.id), intake.labels, intake.keyed)
            manifest = self._encode(intake, settings, progress, report.stages)
            del intake
        try:
            yield Encoded(manifest, x, with_caveats(report, manifest))
        finally:
            discard(self.store, manifest.encoding)

    def _taken_in(
        self, source: Any, mode: JoinMode | None, settings: Settings, reader: Reader, progress: Progress
    ) -> AbstractContextManager[Intake]:
        # A matrix that is not in memory should not take much of it to encode either.
        sizes = StripeLimits(whole=STRIPE_NNZ, staged=STRIPE_NNZ // 3)
        self.store.free_abandoned()
        progress.stage("reading")
        matrix = self.open_matrix(source, mode, reader, run_nnz(sizes.staged))
        return taken_in(matrix, reader, self.store, settings, sizes, progress)

    def _encode(
        self, intake: Intake, settings: Settings, progress: Progress, stages: dict[str, float]
    ) -> Manifest:
        with timed(stages, "design"):
            progress.stage("designing the code")
            encoding = Encoding.new(settings, design(settings), self.clock, self.entropy)
        try:
            with timed(stages, "encode"):
                threads = min(cores(), scheme_of(encoding.code).stripes_at_once)
                info, total, data = intake.stripes(encoding, threads)
                self._require_mask_room(encoding, info)
                store_labels(self.store, encoding.folder(stored_labels.NAME), intake.labels, intake.keyed)
                data = steps(progress, "encoding", data, total)
                stripes = encode_stripes(self.store, encoding, data, threads, self.entropy)
                manifest = describe(encoding, info, stripes, self.clock, intake.origin)
                return seal(self.store, manifest, entropy=self.entropy)
        except BaseException:
            with suppress(KofnError):
                discard(self.store, encoding)
            raise

    def _require_mask_room(self, encoding: Encoding, info: MatrixInfo) -> None:
        settings, code = encoding.settings, encoding.code
        problems = Problem(*info.shape, info.nnz, info.is_complex).per_product(settings.products)
        sizing = scheme_of(code).sizing
        each = sum(sizing.footprint(one, settings.density, STRIPE_NNZ).mask for one in problems)
        if needed := settings.workers * each:
            require_mask_room(
                code, needed, physical_memory(), "the workers share a memory of", "or use a stack"
            )
            disk = free_disk(self.store.root)
            require_mask_room(code, needed, disk, "the store's disk has", "or free some space")

    def outlook(self, history: WorkerHistory, code: Code) -> WorkerHistory:
        if history.cores:
            return history
        return replace(history, cores=cores(), load_speed=_LOAD_SPEED * min(1, cores() / code.workers))

    @contextmanager
    def connect(self, job: Job, x: Array, assignments: Assignments, landing: Landing) -> Iterator[Channel]:
        if job.spec.tiled:
            self.store.claim(keys.tiles(job.id))
        code = job.manifest.encoding.code
        allowance = Allowance.of(code.workers)
        with ExitStack() as held:

            @cache
            def buffer_of(party: int | None) -> InputBuffer:
                """A worker is handed only the share of its own party, and a spare's is not copied in vain."""
                members = code.parties.members[party] if code.parties and party is not None else ()
                return held.enter_context(
                    self._buffers.holding_x(x_of(party, x), members, job.spec, allowance)
                )

            channel = LocalChannel(self._dispatcher, buffer_of, landing)
            try:
                yield channel
            finally:
                channel.call_off()
                if job.spec.tiled:
                    with suppress(KofnError):  # A late worker may still be writing; it then cleans up.
                        self.store.delete(keys.tiles(job.id))
