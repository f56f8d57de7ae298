"""A shard's file is read a chunk at a time where its format allows that, and otherwise whole."""

from collections.abc import Iterator
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import BinaryIO, Literal

from kofn.errors import InputError
from kofn.formats.binary import hdf5, parquet
from kofn.formats.chunk import Chunk
from kofn.formats.reading import Reader

Streamed = Literal["hdf5", "parquet"]

SIGNATURE_BYTES = 4

_SIGNATURES: dict[bytes, Streamed] = {b"\x89HDF": "hdf5", b"PAR1": "parquet"}


def streamed_format(start: bytes) -> Streamed | None:
    """Name the format of a file that begins with ``start``, if that format can be read in chunks."""
    return _SIGNATURES.get(start)


def streams(path: str | PathLike[str], most_nnz: int) -> bool:
    """Whether a file can be read in chunks, and may hold more than one of so many nonzeros."""
    try:
        if not (Path(path).is_file() and Path(path).stat().st_size > most_nnz):
            return False
        with Path(path).open("rb") as file:
            return streamed_format(file.read(SIGNATURE_BYTES)) is not None
    except (OSError, ValueError):  # Reading it will say what is wrong.
        return False


def file_chunks(
    reader: Reader, path: str | PathLike[str], name: str, most_nnz: int, *, skips_empty: bool
) -> Iterator[Chunk]:
    """Yield the chunks of a file. If it can be streamed, each has about ``most_nnz`` entries at most."""
    if streams(path, most_nnz):
        with Path(path).open("rb") as file:
            yield from stream_chunks(reader, file, name, most_nnz)
    elif (chunk := reader.shard(path, name)) is not None:
        yield chunk
    elif not skips_empty:
        raise InputError(
            f"{name}: it holds no entries, so its size is unknown; remove it, or save it as .npz"
        )


def stream_chunks(
    reader: Reader, file: BinaryIO, name: str, most_nnz: int, part: tuple[int, int] = (0, 1)
) -> Iterator[Chunk]:
    """Yield the chunks of a seekable file. Only HDF5 can be read in parts, as ``hdf5.chunks`` describes."""
    source = reader.begin_shard(name)
    file.seek(0)
    is_hdf5 = streamed_format(file.read(SIGNATURE_BYTES)) == "hdf5"
    file.seek(0)
    chunks = hdf5.chunks(source, file, most_nnz, part) if is_hdf5 else parquet.chunks(source, file, most_nnz)
    with closing(chunks):
        for chunk in chunks:
            reader.follow(source)  # The stack reads one chunk to learn the precedent.
            yield chunk
