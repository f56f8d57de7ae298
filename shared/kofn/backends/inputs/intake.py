"""Taking a matrix in, on the caller's machine: from what was given to stripes that are ready to code."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from kofn._surroundings import SYSTEM_CLOCK
from kofn.backends.inputs.filters import prepared
from kofn.backends.inputs.matrices import Shards, as_shards
from kofn.backends.journal import Journal
from kofn.backends.progress import Progress
from kofn.errors import WARNING, InputError, KofnError
from kofn.formats.chunk import Chunk
from kofn.formats.counts import sign_of_logarithms, way_to_counts
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode, note_mode, usual_mode
from kofn.formats.source import Source
from kofn.pipeline.encode.staged_stripes import Staged
from kofn.pipeline.encode.staging import Stager
from kofn.pipeline.encode.stripes import cut, ready_to_cut
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.model.stripe_data import MatrixInfo, StripeData
from kofn.storage import keys
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

_LOGGED = "its values are log-transformed already"


class Stripes(NamedTuple):
    """A matrix's stripes, to be made one at a time, and their number."""

    info: MatrixInfo
    total: int
    cuts: Iterator[StripeData]


class Intake(NamedTuple):
    """A matrix that has been read. Nothing has been allocated for its shape yet."""

    shape: tuple[int, int]
    stripes: Callable[[Encoding, int], Stripes]
    """Takes the encoding, and how many stripes may be made at a time."""
    labels: Sequence[Iterable[str] | None]
    keyed: tuple[bool, bool]
    """The axes whose labels are ids that were turned into indices."""
    origin: set[str]
    """The fingerprints of its files."""
    given_nnz: int
    """Its nonzeros before any filter."""


class StripeLimits(NamedTuple):
    """The most nonzeros in a stripe, for a whole matrix in memory and for a staged one."""

    whole: int
    staged: int


@contextmanager
def taken_in(
    matrix: Any,
    reader: Reader,
    store: Store,
    settings: Settings,
    sizes: StripeLimits,
    progress: Progress,
    id_prefix: str = "",
) -> Iterator[Intake]:
    """Read the ``matrix`` that ``open_matrix`` gave.

    Shards lie in ``store`` until the block ends, in a folder whose name starts with ``id_prefix``.
    """

    def from_memory(encoding: Encoding, threads: int) -> Stripes:
        nonlocal matrix
        matrix, info = ready_to_cut(matrix, settings)
        stripes = list(cut(matrix, info, encoding, sizes.whole))
        return Stripes(info, len(stripes), iter(stripes))

    def from_runs(encoding: Encoding, threads: int) -> Stripes:
        all_bounds = staged.all_bounds(store, encoding, sizes.staged)
        gather = partial(staged.gather, store, settings)
        return Stripes(staged.encoded, len(all_bounds), in_parallel(gather, all_bounds, threads))

    if settings.selects and not isinstance(matrix, Shards):
        matrix = as_shards(matrix, reader)
    if not isinstance(matrix, Shards):
        doubt_logarithms(matrix, reader, settings)
        matrix = turned(matrix, reader, settings)
        yield Intake(matrix.shape, from_memory, reader.labels, reader.keyed, reader.origin, matrix.nnz)
        return
    folder = keys.uploads(id_prefix + keys.new_id(SYSTEM_CLOCK.time()))
    try:
        staged = stage(matrix, reader, Stager(store, folder, settings, sizes.staged), progress)
        staged, notes = prepared(
            staged, store, f"{folder}prepared-", settings, sizes.staged, Journal(progress)
        )
        reader.keep(notes)
        yield Intake(
            staged.encoded.shape,
            from_runs,
            staged.labels(store),
            staged.keyed,
            reader.origin,
            staged.info.nnz,
        )
    finally:
        with suppress(KofnError):  # It expires in any case.
            store.delete(folder)


def doubt_logarithms(matrix: Any, reader: Reader, settings: Settings) -> None:
    """Warn, once, if a matrix that is to be normalised or log-transformed has been so already."""
    if not settings.changes_values or any(_LOGGED in note for note in reader.notes):
        return
    if sign := sign_of_logarithms(matrix, reader.notes):
        asked = " and ".join(["normalize"] * bool(settings.normalize) + ["log1p"] * settings.log1p)
        flags = " ".join(f"--{option}" for option in asked.split(" and "))
        doubt = f"{_LOGGED} ({sign}), and they were transformed again: leave out {asked} ({flags})"
        reader.keep([f"the matrix{WARNING}{doubt} or, {way_to_counts(reader.notes)}"])


def stage_chunk(stager: Stager, shard: int, chunk: Chunk, mode: JoinMode, reader: Reader) -> None:
    """Give the stager its next chunk. The first of each shard stands for the shard's values."""
    if chunk.start == (0, 0):
        doubt_logarithms(chunk.matrix, reader, stager.settings)
    stager.add(shard, chunk, mode)


def turned(matrix: Any, reader: Reader, settings: Settings) -> Any:
    """A whole matrix, transposed if the settings say so. What the reader knows of it is then turned too."""
    if not settings.transpose:
        return matrix
    reader.labels, reader.keyed = settings.oriented(reader.labels), settings.oriented(reader.keyed)
    reader.guess = None
    return matrix.T


def stage(shards: Shards, reader: Reader, stager: Stager, progress: Progress) -> Staged:
    """Read every shard into the stager's store, and settle where each lies."""
    progress.stage("reading", 0, shards.total)
    mode, chunks = settled_mode(shards, reader)
    for number, chunk in chunks:
        progress.stage("reading", number, shards.total)
        stage_chunk(stager, number, chunk, mode, reader)
    whole = Source(shards.name, reader.matrix_options)
    staged, reader.guess = Staged.of([stager.finish()], whole, mode, stager.settings)
    reader.keep(whole.notes)
    return staged


def settled_mode(shards: Shards, reader: Reader) -> tuple[JoinMode, Iterator[tuple[int, Chunk]]]:
    """How the shards join, which the first may have to show, and all their chunks."""
    if (first := next(shards.chunks, None)) is None:
        raise InputError(f"{shards.name} has no shards that hold anything")
    mode = shards.mode
    if mode is None:
        whole = Source(shards.name, reader.matrix_options)
        with _second_shard(shards, first[1]) as second:
            mode = usual_mode(whole, first[1], second, is_data_set=shards.is_data_set)
        note_mode(whole, mode, shards.total or 1)
        reader.keep(whole.notes)
    return mode, chain(iter([first]), shards.chunks)


@contextmanager
def _second_shard(shards: Shards, first: Chunk) -> Iterator[Chunk | None]:
    """A chunk of the second shard, unless reading that twice could show nothing about how the shards join."""
    extent = first.extent
    may_show = any(first.labels) or extent.cells_are_rows or extent.is_network or all(extent.open)
    if shards.later is None or not may_show or (shards.is_data_set and extent.open[1]):
        yield None
        return
    with closing(shards.later()) as later:
        yield next((chunk for _, chunk in later), None)
