"""Matrices as callers give them: in memory, as a file, or in shards."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from os import PathLike, fsdecode
from pathlib import Path
from typing import Any, NamedTuple

from kofn.errors import InputError
from kofn.formats.arrays import as_sparse, labels_of
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.origin import files_of, fingerprints, folder_listing, in_place
from kofn.formats.reading import Reader, name_of
from kofn.formats.shards.joining import JoinMode
from kofn.formats.shards.listing import Context, Listing, ShardFile
from kofn.formats.shards.slicing import computed, has_two_sides, is_lazy, slices
from kofn.formats.shards.streaming import file_chunks, shard_chunks, streams, whole_matrix
from kofn.formats.snapshot import Snapshot
from kofn.formats.source import Source
from kofn.formats.unpack import SeveralSamples


class Shards(NamedTuple):
    """A matrix that is read a chunk at a time."""

    name: str
    chunks: Iterator[tuple[int, Chunk]]
    """The chunks, each with the number of its shard."""
    total: int | None
    """The number of shards, if it is known."""
    mode: JoinMode | None
    """What the user chose."""
    is_data_set: bool = False
    later: Callable[[], Generator[tuple[int, Chunk]]] | None = None
    """For a folder, it reads the shards after the first once more, to compare them with the first."""


def as_shards(matrix: Any, reader: Reader) -> Shards:
    """Give the whole matrix that ``reader`` has last read as a single shard, so that it can be staged."""
    extent = Extent("A", (int(matrix.shape[0]), int(matrix.shape[1])), keyed=reader.keyed)
    return Shards("A", iter([(0, Chunk(matrix, extent, labels=reader.labels))]), 1, "columns")


def is_remote(source: Any) -> bool:
    return isinstance(source, str) and source.startswith("s3://")


def stored_name(source: Any) -> str | None:
    """NAME, if ``source`` is "@NAME"."""
    return source[1:] if isinstance(source, str) and source.startswith("@") else None


def label(source: Any) -> str:
    return name_of(source) if isinstance(source, str | PathLike) else "a matrix in memory"


def open_matrix(source: Any, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Any:
    """A whole sparse array, or ``Shards`` whose chunks have about so many nonzeros where that can be chosen.

    The array takes no memory in proportion to its shape that ``source`` did not take already. If a file
    changes between now and the last chunk, the matrix is refused.
    """
    if isinstance(source, Shards):
        return source
    snapshot = _snapshot(source if isinstance(source, list | tuple) else [source], reader)
    with snapshot.unchanged():
        matrix = _open(source, mode, reader, most_nnz)
    if not isinstance(matrix, Shards):
        return matrix
    later = matrix.later
    guarded_later = None if later is None else lambda: snapshot.guarding(later())
    return matrix._replace(chunks=snapshot.guarding(matrix.chunks), later=guarded_later)


def _snapshot(sources: Iterable[Any], reader: Reader) -> Snapshot:
    """Stamp the files of those sources that are paths, and record them as the matrix's origin."""
    paths = [path for source in sources if isinstance(source, str | PathLike) for path in files_of(source)]
    reader.origin |= fingerprints(paths)
    return Snapshot(paths)


def _open(source: Any, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Any:
    if is_file(source):
        if source and Path(source).is_dir():
            return _open_folder(Path(source), mode, reader, most_nnz)
        if not streams(source, most_nnz):
            try:
                return reader.matrix(source)
            except SeveralSamples as archive:
                return _open_samples(fsdecode(source), archive, mode, reader, most_nnz)
    elif _is_series(source, mode):
        total = len(source) if isinstance(source, Sized) else None
        chunks = _chunks(source, reader, most_nnz, skips_empty=may_be_empty(mode, False))
        return Shards("A", chunks, total, mode)
    elif not is_lazy(source):
        reader.labels = labels_of(source)
        return as_sparse(source, "A")
    name = name_of(source) if is_file(source) else "A"
    return Shards(name, ((0, chunk) for chunk in _read(source, name, reader, most_nnz, False)), 1, mode)


def may_be_empty(mode: JoinMode | None, is_data_set: bool) -> bool:
    """Whether a file with no entries can be left out. Elsewhere it would stand for rows or columns."""
    return is_data_set or mode == "entries"


def is_file(source: Any) -> bool:
    if is_remote(source):
        raise InputError(
            f"{source} is in S3: download it first or, on a stack (--stack), give one file or one prefix"
        )
    if stored_name(source) is not None:
        raise InputError(
            f"{source} is encoded already; here a file is needed (write ./{source} for one so named)"
        )
    return isinstance(source, str | PathLike)


def _is_series(source: Any, mode: JoinMode | None) -> bool:
    """Whether ``source`` is shards, one after another. A list may also be the rows of a dense matrix."""
    if isinstance(getattr(source, "shape", None), tuple) or not isinstance(source, Iterable):
        return False
    first = source[0] if isinstance(source, list | tuple) and source else None
    is_shard = isinstance(first, str | PathLike) or has_two_sides(first) or hasattr(first, "compute")
    if mode is None and (is_shard or isinstance(source, Iterator)):
        raise InputError(
            'A is a series of shards: say how they join, with shards="rows", "columns" or "entries"'
        )
    return mode is not None


def _open_folder(folder: Path, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Any:
    files, is_data_set = _listed(folder, reader)
    if len(files) == 1 and not (files[0].context.partition or streams(files[0].path, most_nnz)):
        try:
            return whole_matrix(reader, files[0], in_place)
        except SeveralSamples as archive:
            return _open_samples(files[0].path, archive, mode, reader, most_nnz)
    return _shards(name_of(folder), Listing(files, is_data_set), mode, reader, most_nnz)


def _open_samples(
    path: str, archive: SeveralSamples, mode: JoinMode | None, reader: Reader, most_nnz: int
) -> Shards:
    if not Path(path).is_file():  # A pipe cannot be read again for each sample.
        raise InputError(
            f"{name_of(path)} is an archive of several samples: save it as a file, and give that"
        )
    files = [ShardFile(path, Context(member=member)) for member in archive.members]
    return _shards(name_of(path), Listing(files), mode, reader, most_nnz)


def _shards(name: str, listed: Listing, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Shards:
    files, is_data_set = listed
    skips_empty = may_be_empty(mode, is_data_set)

    def chunks(start: int) -> Generator[tuple[int, Chunk]]:
        for number, file in enumerate(files[start:], start):
            for chunk in shard_chunks(reader, file, in_place, most_nnz, skips_empty=skips_empty):
                yield number, chunk

    return Shards(name, chunks(0), len(files), mode, is_data_set, lambda: chunks(1))


def _listed(folder: Path, reader: Reader) -> Listing:
    whole = Source(name_of(folder), reader.matrix_options)
    found = folder_listing(whole, folder)
    reader.keep(whole.notes)
    return found


def _chunks(
    shards: Iterable[Any], reader: Reader, most_nnz: int, *, skips_empty: bool
) -> Iterator[tuple[int, Chunk]]:
    for number, shard in enumerate(shards):
        name = name_of(shard) if is_file(shard) else f"shard {number:,}"
        # An iterator names a file only now, and may reuse or remove it once it has been read.
        with _snapshot([shard], reader).unchanged():
            for chunk in _read(shard, name, reader, most_nnz, skips_empty):
                yield number, chunk


def _read(shard: Any, name: str, reader: Reader, most_nnz: int, skips_empty: bool) -> Iterator[Chunk]:
    if is_file(shard) and shard and Path(shard).is_dir():
        file, *others = _listed(Path(shard), reader).files
        if others:
            fix = "list its files, or give it by itself"
            raise InputError(f"{name_of(Path(shard))} holds several shards: {fix}")
        yield from shard_chunks(reader, file, in_place, most_nnz, skips_empty=skips_empty)
    elif is_file(shard):
        yield from file_chunks(reader, shard, name, most_nnz, skips_empty=skips_empty)
    elif is_lazy(shard):
        yield from slices(shard, name, most_nnz)
    else:
        matrix = as_sparse(shard := computed(shard), name)
        rows, columns = map(int, matrix.shape)
        yield Chunk(matrix, Extent(name, (rows, columns)), labels=labels_of(shard))
