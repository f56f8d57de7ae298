"""A shard's file is read a chunk at a time where its format allows that, and otherwise whole."""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, Literal

from kofn.errors import InputError
from kofn.formats import unpack
from kofn.formats.binary import hdf5, parquet, zarr_files
from kofn.formats.binary.zarr_files import StoreFiles
from kofn.formats.chunk import Chunk
from kofn.formats.options import Options
from kofn.formats.reading import Beside, Reader, name_of
from kofn.formats.shards import partitions
from kofn.formats.shards.listing import Context, Fetch, ShardFile
from kofn.formats.shards.partitions import Partition
from kofn.formats.source import NoEntries, Source

Streamed = Literal["hdf5", "parquet", "zarr"]

SIGNATURE_BYTES = 4

_SIGNATURES: dict[bytes, Streamed] = {b"\x89HDF": "hdf5", b"PAR1": "parquet"}


def streamed_format(start: bytes) -> Streamed | None:
    """Name the format of a file that begins with ``start``, if that format can be read in chunks."""
    return _SIGNATURES.get(start)


def streams(path: str | PathLike[str], most_nnz: int) -> bool:
    """Whether a file can be read in chunks, and may hold more than one of so many nonzeros."""
    try:
        if zarr_files.is_store_folder(path):
            return zarr_files.in_folder(Path(path)).packed > most_nnz
        if not (Path(path).is_file() and Path(path).stat().st_size > most_nnz):
            return False
        with Path(path).open("rb") as file:
            start = file.read(SIGNATURE_BYTES)
            return zarr_files.is_zipped_store(file) if start == zarr_files.ZIP else start in _SIGNATURES
    except (OSError, ValueError):  # Reading it will say what is wrong.
        return False


def file_chunks(
    reader: Reader,
    path: str | PathLike[str],
    name: str,
    most_nnz: int,
    *,
    skips_empty: bool,
    beside: Beside | None = None,
) -> Iterator[Chunk]:
    """Yield the chunks of a file. If it can be streamed, each has about ``most_nnz`` entries at most."""
    if streams(path, most_nnz):
        with _opened(Path(path)) as file:
            yield from stream_chunks(reader, file, name, most_nnz)
    elif (chunk := reader.shard(path, name, beside)) is not None:
        yield chunk
    elif not skips_empty:
        raise InputError(
            f"{name}: it holds no entries, so its size is unknown; remove it, or save it as .npz"
        )


def _opened(path: Path) -> AbstractContextManager[BinaryIO | StoreFiles]:
    return nullcontext(zarr_files.in_folder(path)) if path.is_dir() else path.open("rb")


def whole_matrix(reader: Reader, file: ShardFile, fetch: Fetch) -> Any:
    """Read the only file of a folder, which is in no partition. The reader then has its labels."""
    with fetch(file.path) as path:
        return reader.matrix(path, name_of(file.path), _beside(reader, file.context, fetch))


def shard_chunks(
    reader: Reader, file: ShardFile, fetch: Fetch, most_nnz: int, *, skips_empty: bool
) -> Iterator[Chunk]:
    """Do as ``file_chunks`` does, and add what the file's folder says about it."""
    name, context = name_of(file.path), file.context
    with fetch(file.path) as path:
        if context.partition:
            yield from _partition_chunks(reader, path, name, most_nnz, context.partition)
        else:
            beside = _beside(reader, context, fetch)
            yield from file_chunks(reader, path, name, most_nnz, skips_empty=skips_empty, beside=beside)


def _beside(reader: Reader, context: Context, fetch: Fetch) -> Beside:
    lists = {}
    for role, path in context.lists.items():
        with fetch(path) as local:
            lists[role] = unpack.name_list(name_of(path), local, reader.matrix_options)
    return Beside(lists, context.member, context.is_guess)


def _partition_chunks(
    reader: Reader, path: Path, name: str, most_nnz: int, partition: Partition
) -> Iterator[Chunk]:
    if streams(path, 0):
        with _opened(path) as file:
            yield from stream_chunks(reader, file, name, most_nnz, partition=partition)
        return
    source = reader.begin_shard(name)
    source.partition = partition
    text = partitions.in_text(source, _lines_of(path, name, source.options))
    with TemporaryDirectory() as folder:
        if text is not None:
            (path := Path(folder, "table")).write_text(text, "utf-8")
        if (chunk := reader.shard(path, name, Beside({}))) is not None:
            reader.follow(source)
            yield chunk


def stream_chunks(
    reader: Reader,
    file: BinaryIO | StoreFiles,
    name: str,
    most_nnz: int,
    part: tuple[int, int] = (0, 1),
    partition: Partition | None = None,
) -> Iterator[Chunk]:
    """Yield the chunks of a seekable file or a Zarr store. ``hdf5.chunks`` describes ``part``."""
    source = reader.begin_shard(name)
    source.partition = partition or {}
    with closing(_chunks(source, file, most_nnz, part)) as chunks:
        for chunk in chunks:
            reader.follow(source)  # The stack reads one chunk to learn the precedent.
            yield chunk


def _chunks(
    source: Source, file: BinaryIO | StoreFiles, most_nnz: int, part: tuple[int, int]
) -> Generator[Chunk]:
    if isinstance(file, StoreFiles):
        yield from hdf5.chunks(source, file, most_nnz, part)
        return
    file.seek(0)
    found = streamed_format(file.read(SIGNATURE_BYTES))
    file.seek(0)
    if found == "hdf5":
        yield from hdf5.chunks(source, file, most_nnz, part)
    elif found == "parquet":
        yield from parquet.chunks(source, file, most_nnz)
    else:
        with zarr_files.in_zip(source, file) as files:
            yield from hdf5.chunks(source, files, most_nnz, part)


def _lines_of(path: Path, name: str, options: Options) -> list[str]:
    """The lines of a text file, compressed or not, without any empty ones at its end."""
    source = Source(name_of(name), Options(max_bytes=options.max_bytes), is_shard=True)
    try:
        unpack.load(source, path)
    except NoEntries:
        return []
    return text.split("\n") if (text := source.text().rstrip("\n")) else []
