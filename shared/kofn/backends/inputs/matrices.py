"""Matrices as callers give them: in memory, as a file, or in shards."""

import os
from collections.abc import Iterable, Iterator, Sized
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from kofn.errors import InputError
from kofn.formats.arrays import as_sparse
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.reading import Reader, name_of
from kofn.formats.shards.joining import JoinMode
from kofn.formats.shards.listing import listing
from kofn.formats.shards.slicing import computed, has_two_sides, is_lazy, slices
from kofn.formats.shards.streaming import file_chunks, streams


class Shards(NamedTuple):
    """A matrix that is read a chunk at a time."""

    name: str
    chunks: Iterator[tuple[int, Chunk]]
    """Each with the number of its shard."""
    total: int | None
    """The number of shards, if it is known."""
    mode: JoinMode | None
    """What the user chose."""
    is_data_set: bool = False


def is_remote(source: Any) -> bool:
    return isinstance(source, str) and source.startswith("s3://")


def stored_name(source: Any) -> str | None:
    """NAME, if ``source`` is "@NAME"."""
    return source[1:] if isinstance(source, str) and source.startswith("@") else None


def label(source: Any) -> str:
    return name_of(source) if isinstance(source, str | PathLike) else "a matrix in memory"


def open_matrix(source: Any, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Any:
    """A whole sparse array, or ``Shards`` whose chunks have about so many nonzeros where that can be chosen.

    The array takes no memory in proportion to its shape that ``source`` did not take already.
    """
    if is_file(source):
        if source and Path(source).is_dir():
            return _open_folder(Path(source), mode, reader, most_nnz)
        if not streams(source, most_nnz):
            return reader.matrix(source)
    elif _is_series(source, mode):
        total = len(source) if isinstance(source, Sized) else None
        chunks = _chunks(source, reader, most_nnz, skips_empty=may_be_empty(mode, False))
        return Shards("A", chunks, total, mode)
    elif not is_lazy(source):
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
    _, folders, names = next(os.walk(folder), ("", [], []))
    found = listing(names, folders, name_of(folder))
    reader.keep(list(found.notes))
    files = [folder / name for name in found.names]
    if len(files) == 1:
        return open_matrix(files[0], mode, reader, most_nnz)
    chunks = _chunks(files, reader, most_nnz, skips_empty=may_be_empty(mode, found.is_data_set))
    return Shards(name_of(folder), chunks, len(files), mode, found.is_data_set)


def _chunks(
    shards: Iterable[Any], reader: Reader, most_nnz: int, *, skips_empty: bool
) -> Iterator[tuple[int, Chunk]]:
    for number, shard in enumerate(shards):
        name = name_of(shard) if is_file(shard) else f"shard {number:,}"
        for chunk in _read(shard, name, reader, most_nnz, skips_empty):
            yield number, chunk


def _read(shard: Any, name: str, reader: Reader, most_nnz: int, skips_empty: bool) -> Iterator[Chunk]:
    if is_file(shard):
        yield from file_chunks(reader, shard, name, most_nnz, skips_empty=skips_empty)
    elif is_lazy(shard):
        yield from slices(shard, name, most_nnz)
    else:
        matrix = as_sparse(computed(shard), name)
        yield Chunk(matrix, Extent(name, (int(matrix.shape[0]), int(matrix.shape[1]))))
