"""What a PCA takes as one execution: the time, the requests and the price of each of its stages.

An invocation is taken to do one thing at a time: wait for a request, move bytes, or compute. The counts of
requests follow the code, and ``benchmarks/execution.py`` holds them to those of the emulator.
"""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any, NamedTuple

from kofn.backends.aws import capacity
from kofn.backends.aws.caller import prices
from kofn.backends.aws.caller.traffic import Requests
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.execution_plan import MOST_PARTS, SUMS_AT_ONCE, reading_parts
from kofn.backends.aws.inputs import File
from kofn.backends.aws.large_files import PAGE
from kofn.backends.aws.latencies import INVOKE, S3_GET, S3_PUT, TRANSITION
from kofn.backends.aws.stored_journal import MOST_TASKS
from kofn.formats.annotated.tables import AT_ONCE
from kofn.linalg.lanczos import BLOCK
from kofn.linalg.scatter import FEW_COLUMNS
from kofn.pipeline.encode.staging import run_nnz
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.placement import piece_count
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.schedule.adding import adders_for, workers_for_gram_matrix
from kofn.storage.parallel import READERS

USUAL_PASSES = 40
"""The passes that 50 components of many columns take."""

_RUN_BYTES, _PIECE_BYTES, _CLIPPED_BYTES = 4, 6, 10  # For each nonzero: staged, encoded and clipped.
_MEASURE_BYTES, _SELECTION_BYTES, _MARGIN_BYTES, _SUM_BYTES = 40, 9, 17, 48  # For each row.
_STRING_BYTES = 32  # What HDF5 adds to a row's name.
_INDEX_BYTES = 1500  # For each sorted run.
_EVENTS_AN_INVOCATION = 7
_MB_A_CORE = 1769
_SIGNING = 0.002  # The seconds in which boto3 makes a request and parses its response.
# Seconds for each byte: of a piece's sum, to add it; of a pass's result, to check and to store it; and of a
# Gram matrix, to centre it.
_ADDING, _KEEPING, _CENTRING = 6e-10, 2e-8, 5e-8


class Speeds(NamedTuple):
    """The seconds of one core for each nonzero, unless a field says otherwise.

    The defaults are those that ``benchmarks/census.py`` measured on a 2 GHz Xeon.
    """

    reading: float = 110e-9
    """From a gzipped h5ad file to sorted runs."""
    filtering: float = 39e-9
    encoding: float = 24e-9
    """For each nonzero of the input, which is gathered, and then for each that is kept."""
    coding: float = 100e-9
    clipping: float = 370e-9
    gram: float = 27e-9
    """A pass with a block of vectors."""
    triangle: float = 2.2e-9
    """For each pair of a row's chosen nonzeros."""
    scoring: float = 100e-9
    labels: float = 0.3e-6
    """For each row, in one pass over the labels."""
    frame: float = 1.1e-6
    """For each row, to write its labels to the result."""
    eigenvectors: float = 1.3e-10
    """For the cube of the number of columns."""


class Workload(NamedTuple):
    """A PCA's matrix, as it is given and as it is encoded."""

    files: Sequence[File]
    """There are none if it is encoded already."""
    given_nnz: int
    shape: tuple[int, int]
    nnz: int
    label_bytes: float
    settings: Settings
    options: PcaOptions

    @property
    def columns(self) -> int:
        """How many take part."""
        listed = len(self.options.columns) if isinstance(self.options.columns, list) else None
        chosen = (
            self.options.variable_genes or self.options.top_columns or listed or self.settings.variable_genes
        )
        return min(chosen or self.shape[1], self.shape[1])

    @property
    def chosen_nnz(self) -> float:
        return self.nnz if self.settings.variable_genes else self.nnz * self.columns / max(1, self.shape[1])


class Invocations(NamedTuple):
    """Some invocations that do the same, each with its requests, bytes and seconds of computing."""

    stage: str
    megabytes: int
    number: float = 1
    reads: float = 0
    writes: float = 0
    """The reads and the writes are made one after another."""
    moved: float = 0
    computing: float = 0
    reads_at_once: float = 0
    writes_at_once: float = 0
    at_once: float = 1
    """How many of the invocations run together."""
    is_state: bool = True
    """Whether the state machine makes them. Otherwise the driver does, or they go on with an earlier one."""
    is_new: bool = True

    @property
    def each(self) -> float:
        """The seconds of one invocation."""
        waiting = S3_GET.of_all(self.reads) + S3_GET.of_all(self.reads_at_once, READERS)
        waiting += S3_PUT.of_all(self.writes) + S3_PUT.of_all(self.writes_at_once, READERS)
        waiting += _SIGNING * (self.reads + self.reads_at_once + self.writes + self.writes_at_once)
        return waiting + self.moved / capacity.S3_SPEED + self.computing

    @property
    def seconds(self) -> float:
        calling = self.is_new * (INVOKE.p50 + self.is_state * TRANSITION.p50)
        return ceil(self.number / self.at_once) * (calling + self.each)

    @property
    def requests(self) -> Requests:
        calls, states = self.number * self.is_new, self.is_new * self.is_state * (self.number + 1)
        writes, reads = self.writes + self.writes_at_once, self.reads + self.reads_at_once
        return Requests(calls, states, self.number * writes, self.number * reads)


def forecast_pca(
    stack: Deployment, code: Code, work: Workload, speeds: Speeds | None = None
) -> dict[str, Any]:
    """Estimate the execution on warm functions, as JSON values."""
    model = _Model(stack, code, work, speeds or Speeds())
    steps, stages = [*model.encoding(), *model.driving()], dict[str, dict[str, float]]()
    for step in steps:
        is_workers = step.is_new and not step.is_state  # The driver is paid for while it waits for these.
        gb_seconds = (
            step.number * step.each * step.megabytes + is_workers * step.seconds * stack.driver_mb
        ) / 1024
        own = stages.setdefault(step.stage, {"seconds": 0.0, "dollars": 0.0})
        own["seconds"] += step.seconds
        own["dollars"] += prices.dollars(gb_seconds, step.requests)
    requests = Requests(*map(sum, zip(*(step.requests for step in steps), strict=True)))
    return {
        "components": work.options.k,
        "passes": model.passes,
        "seconds": sum(own["seconds"] for own in stages.values()),
        "dollars": sum(own["dollars"] for own in stages.values()),
        "requests": requests._asdict(),
        "stages": stages,
        "history_events": _EVENTS_AN_INVOCATION * requests.transitions,
        "longest_invocation": max(step.each for step in steps),
    }


class _Model:
    """The steps of one execution."""

    def __init__(self, stack: Deployment, code: Code, work: Workload, speeds: Speeds) -> None:
        self._stack, self._code, self._work, self._speeds = stack, code, work, speeds
        self._rows, self._genes = work.shape
        self._stripe_nnz = capacity.most_nnz(stack, code)
        self._stripes = max(1, ceil((work.given_nnz or work.nnz) / self._stripe_nnz))
        self._tables = max(len(work.files), ceil(self._rows / AT_ONCE))
        self._is_formed = work.columns <= FEW_COLUMNS and not code.exact
        self.passes = 2 if self._is_formed else USUAL_PASSES

    def encoding(self) -> Iterator[Invocations]:
        work, speeds, rows, mb = self._work, self._speeds, self._rows, self._stack.encoder_mb
        if not work.files:
            yield from (
                Invocations("reading", mb, reads=3, writes=3),
                Invocations("encoding", mb, reads=4, writes=2),
            )
            return
        nnz, run, at_once = work.given_nnz, run_nnz(self._stripe_nnz), self._stack.encode_concurrency
        size, runs, parts = (
            sum(file.size for file in work.files),
            nnz / run,
            len(reading_parts([*work.files], run)),
        )
        ranges = sum(1 + (file.size > run) * (2 + file.size / run) for file in work.files)
        first = min(nnz / len(work.files), run)
        yield Invocations(
            "reading", mb, 1, 3 + min(ranges, 9), 5, first / nnz * size, first * speeds.reading / 2
        )
        moved = size + nnz * _RUN_BYTES + work.label_bytes
        busy = nnz * speeds.reading + rows * speeds.labels
        yield self._divided("reading", parts, 5, 2, ranges, runs + self._tables, moved, busy)

        index, passes = runs * _INDEX_BYTES, work.settings.selects + bool(work.settings.min_cells)
        tasks, stage = min(self._stripes, MOST_TASKS), "filtering"
        for _ in range(passes):
            moved, busy = nnz * _RUN_BYTES + rows * _MEASURE_BYTES / passes, nnz * speeds.filtering
            if tasks == 1:
                yield Invocations(stage, mb, 1, 5 + runs, 3, moved, busy, is_new=False)
                continue
            yield Invocations(stage, mb, 1, 10, 4, index + rows, reads_at_once=tasks)
            yield self._divided(
                stage, tasks, 11, 1, runs + self._stripes, 0, moved + tasks * (index + rows), busy
            )
        sweeps = 2 + bool(work.settings.batch_key)
        moved = 3 * index + (sweeps + 1) * work.label_bytes + rows * (2 * _MEASURE_BYTES + _SELECTION_BYTES)
        reads_at_once = parts + tasks + sweeps * self._tables
        yield Invocations(
            "labelling",
            mb,
            1,
            13,
            8 + self._tables,
            moved,
            (sweeps + 1) * rows * speeds.labels,
            reads_at_once,
        )

        parts, stripes = min(self._stripes, MOST_PARTS), self._stripes
        sums = rows * _SUM_BYTES + min(stripes, parts) * self._genes * _SUM_BYTES
        moved = (
            nnz * _RUN_BYTES + work.nnz * _PIECE_BYTES + parts * (index + rows * _SELECTION_BYTES) + 3 * sums
        )
        busy = nnz * speeds.encoding + work.nnz * speeds.coding
        yield self._divided("encoding", parts, 4, 1, runs + 2 * stripes - parts, 3 * stripes, moved, busy)
        if merges := ceil(parts / SUMS_AT_ONCE) * (parts > SUMS_AT_ONCE):
            yield Invocations(
                "encoding", mb, merges, 3, 1, 2 * sums / merges, reads_at_once=64, at_once=at_once
            )
        moved = rows * (_SUM_BYTES + _MARGIN_BYTES)
        yield Invocations(
            "encoding", mb, 1, 5, 11, moved, rows * speeds.labels / 2, parts + (merges or parts)
        )

    def driving(self) -> Iterator[Invocations]:
        work, speeds, rows, mb = self._work, self._speeds, self._rows, self._stack.driver_mb
        options, tasks = work.options, min(self._stripes, MOST_TASKS)
        yield Invocations(
            "choosing", mb, 1, 17, 3, rows * _MARGIN_BYTES * (1 + 2 * bool(options.top_columns))
        )
        if options.variable_genes and not work.settings.variable_genes:
            yield from self._in_tasks(
                "choosing", 3 * self._stripes, 0, work.nnz * _PIECE_BYTES, work.nnz * speeds.filtering
            )
        nnz: float = work.nnz
        stored = nnz * _PIECE_BYTES
        if options.max_value:
            nnz, stored = work.chosen_nnz, work.chosen_nnz * _CLIPPED_BYTES
            sums = rows * _SUM_BYTES + tasks * self._genes * _SUM_BYTES
            moved = work.nnz * _PIECE_BYTES + stored + 3 * sums
            yield from self._in_tasks(
                "clipping", 3 * self._stripes, 3 * self._stripes, moved, nnz * speeds.clipping
            )
            moved, busy = sums + 2 * rows * _MARGIN_BYTES, rows * speeds.labels / 2
            yield Invocations("clipping", mb, 1, 10, 15, moved, busy, tasks, is_new=False)
        yield from self._passes(nnz, stored)

        stage, scores, tasks = "writing", 8 * rows * options.k, min(self._stripes, MOST_TASKS - 1)
        labels = work.label_bytes + rows * _MEASURE_BYTES * work.settings.selects
        pages = ceil((labels + rows * _STRING_BYTES + 8 * self._genes * options.k) / PAGE)
        components = 8 * self._genes * options.k
        frame = Invocations(
            stage, mb, 1, 19, 1 + pages, 2 * labels + pages * PAGE, rows * speeds.frame, 2 * self._tables
        )
        scoring = self._divided(
            stage, tasks, 21, 2, 3 * self._stripes, 0, stored + scores, nnz * speeds.scoring
        )
        scoring = scoring._replace(megabytes=mb, moved=scoring.moved + components)
        # The frame is written while the scores are, so only the longer of the two is waited for.
        is_frame_longer = frame.seconds > scoring.seconds
        yield frame._replace(at_once=1 if is_frame_longer else float("inf"))
        yield scoring._replace(at_once=float("inf")) if is_frame_longer else scoring
        yield Invocations(stage, mb, 1, 17, 5, components + PAGE, 0, 2 * tasks + 2, pages + tasks - 2)
        yield Invocations(stage, self._stack.encoder_mb, 1, 2, 4, writes_at_once=6)

    def _passes(self, nnz: float, stored: float) -> Iterator[Invocations]:
        stack, code, work, speeds = self._stack, self._code, self._work, self._speeds
        workers = min(code.workers, stack.prompt_workers)
        if self._is_formed:
            workers = min(workers, workers_for_gram_matrix(nnz, code.workers, code.stragglers))
        cores = max(1.0, stack.worker_mb / _MB_A_CORE)
        ranges = 3 * (1 + self._stripes / workers)
        yield self._on_workers("loading", workers, reads_at_once=1 + ranges, moved=stored / workers)._replace(
            is_new=False
        )
        block = 8 * self._genes * BLOCK
        if self._is_formed:
            pairs = work.chosen_nnz**2 / max(1, self._rows) / 2
            triangle = 4 * work.columns * (work.columns + 1)
            solving = _CENTRING * triangle + work.columns**3 * speeds.eigenvectors
            yield from self._pass(
                workers, 1, 8 * self._genes, triangle, pairs * speeds.triangle / workers / cores
            )
            yield Invocations("passes", stack.driver_mb, computing=solving, is_new=False)
            yield from self._pass(
                workers, 1, block / BLOCK, block / BLOCK, nnz * speeds.gram / 4 / workers / cores
            )
        else:
            yield from self._pass(workers, self.passes, block, block, nnz * speeds.gram / workers / cores)
            # The basis grows by a block in each pass, and each new block is made orthogonal to it twice.
            orthogonalising = 4 * work.columns * BLOCK * BLOCK * self.passes**2 * speeds.eigenvectors / 2
            yield Invocations("passes", stack.driver_mb, computing=orthogonalising, is_new=False)
        yield Invocations("passes", stack.driver_mb, 1, 6, 3, 8 * self._genes * work.options.k, is_new=False)

    def _pass(self, workers: int, times: int, x: float, y: float, computing: float) -> Iterator[Invocations]:
        """Give the steps of so many passes, each with x and a sum of these bytes."""
        sums = workers if workers % 3 == 0 and (workers // 3).bit_count() == 1 else 2 * workers
        adders, clearing = (
            adders_for(sums * y, y, workers),
            _ADDING * y * piece_count(self._work.nnz) / workers,
        )
        own = self._on_workers("passes", workers, reads=2, writes=sums / workers * (y > 4e6 or adders > 0))
        own = own._replace(moved=x + y * sums / workers, computing=computing + clearing)
        yield own._replace(number=times * workers)
        if adders:
            adding = self._on_workers("passes", adders, reads_at_once=sums, moved=y * (sums + 1) / adders)
            yield adding._replace(number=times * adders)
        moved = x + y * (1 + (4 / 3 if adders else sums))
        yield Invocations("passes", self._stack.driver_mb, times, 3, 4, moved, _KEEPING * y, is_new=False)

    def _on_workers(self, stage: str, count: int, **each: Any) -> Invocations:
        return Invocations(stage, self._stack.worker_mb, count, at_once=count, is_state=False, **each)

    def _divided(self, stage: str, count: int, reads: int, writes: int, *totals: float) -> Invocations:
        """Share the ``totals`` of reads, writes, bytes and computing among so many of the encoder's."""
        more_reads, more_writes, moved, computing = (total / count for total in totals)
        step = Invocations(
            stage, self._stack.encoder_mb, count, reads + more_reads, writes + more_writes, moved, computing
        )
        return step._replace(at_once=self._stack.encode_concurrency)

    def _in_tasks(self, stage: str, *totals: float) -> Iterator[Invocations]:
        """Give the steps of a stage that the driver does by itself, or divides and is called again after."""
        tasks, mb = min(self._stripes, MOST_TASKS), self._stack.driver_mb
        if tasks == 1:
            yield self._divided(stage, 1, 5, 3, *totals)._replace(megabytes=mb, is_new=False)
        else:
            yield self._divided(stage, tasks, 13, 1, *totals)._replace(megabytes=mb)
            yield Invocations(stage, mb, 1, 14, 3, reads_at_once=tasks)
