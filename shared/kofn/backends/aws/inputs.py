"""Finding and reading users' files in S3."""

import math
import re
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

from msgspec import Struct
from msgspec.structs import replace

from kofn.backends.aws.bucket import Bucket, RangedFile, split_uri
from kofn.backends.aws.clients import Clients
from kofn.backends.inputs.matrices import Shards, may_be_empty
from kofn.errors import AwsError, InputError, NotFound
from kofn.formats.chunk import Chunk
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.formats.shards.listing import Listing, listing
from kofn.formats.shards.streaming import (
    SIGNATURE_BYTES,
    Streamed,
    file_chunks,
    stream_chunks,
    streamed_format,
)

_ABOUT_A_KEY = r"kms:Decrypt|\(KMS\.|customer master key"  # The three ways in which S3 says it.


@contextmanager
def _opened(clients: Clients, uri: str) -> Iterator[tuple[Bucket, str]]:
    bucket, key = split_uri(uri)
    try:
        yield Bucket(clients, bucket), key
    except AwsError as error:
        fix = f"Put the file in the stack's bucket, or deploy with -c inputBuckets={bucket}"
        if re.search(_ABOUT_A_KEY, str(error.__cause__)):
            named = re.search(r"arn:[\w-]+:kms:[\w-]+:\d+:key/[\w-]+", str(error.__cause__))
            fix = (
                "The file is encrypted with a KMS key: see that the key is enabled and its policy admits "
                f"this account, and deploy with -c inputKeys={named[0] if named else 'KEY_ARN'}"
            )
        raise InputError(f"{error}. {fix}") from None


class File(Struct, frozen=True):
    """A shard, or one of several parts in which a large HDF5 file is read."""

    shard: int
    uri: str
    size: int
    streamed: Streamed | None = None
    """Its format, if it is read where it lies and not downloaded."""
    part: tuple[int, int] = (0, 1)


class Files(NamedTuple):
    """The files at a URI, and the listing that chose them."""

    each: list[File]
    listing: Listing


def find(clients: Clients, uri: str, most_nnz: float = math.inf) -> Files:
    """The file at ``uri``, or its shards in order. Those that may exceed ``most_nnz`` are best streamed."""

    def look(file: File) -> File:
        if file.size <= most_nnz:
            return file
        with _opened(clients, file.uri) as (bucket, key):
            return replace(file, streamed=streamed_format(bucket.get_range(key, 0, SIGNATURE_BYTES)))

    files = _listed(clients, uri)
    with ThreadPoolExecutor(8) as pool:
        return Files(list(pool.map(look, files.each)), files.listing)


def _listed(clients: Clients, uri: str) -> Files:
    with _opened(clients, uri) as (bucket, key):
        if not key.endswith("/") and (size := bucket.size(key)) is not None:
            return Files([File(0, uri, size)], Listing([uri]))
        folder = key.removesuffix("/") + "/"
        if not (sizes := bucket.files(folder)):
            raise NotFound(f"{uri} does not exist")
        found = listing(sizes.keys() - {""}, set(bucket.children(folder)) - set(sizes), uri)
        files = [File(i, bucket.uri(folder + name), sizes[name]) for i, name in enumerate(found.names)]
        return Files(files, found)


@contextmanager
def downloaded(clients: Clients, uri: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        with _opened(clients, uri) as (bucket, key):
            bucket.download(key, Path(folder, "input"))
        yield Path(folder, "input")


def open_matrix(
    clients: Clients, uri: str, files: Files, mode: JoinMode | None, reader: Reader, most_nnz: int
) -> Any:
    """Do as ``matrices.open_matrix`` does, for the ``files`` at ``uri``."""
    first, *others = files.each
    reader.keep(list(files.listing.notes))
    if not (others or first.streamed):
        with downloaded(clients, first.uri) as path:
            return reader.matrix(path, first.uri)
    is_data_set = files.listing.is_data_set
    every = chunks(clients, files.each, reader, most_nnz, skips_empty=may_be_empty(mode, is_data_set))
    return Shards(uri, every, len(files.each), mode, is_data_set)


def chunks(
    clients: Clients, files: list[File], reader: Reader, most_nnz: int, *, skips_empty: bool
) -> Iterator[tuple[int, Chunk]]:
    """Read the chunks of these files, each with the number of its shard."""
    for file in files:
        if file.streamed:
            with _opened(clients, file.uri) as (bucket, key):
                ranged = cast("BinaryIO", RangedFile(bucket, key, file.size, page=max(1 << 16, most_nnz)))
                for chunk in stream_chunks(reader, ranged, file.uri, most_nnz, file.part):
                    yield file.shard, chunk
        else:
            with downloaded(clients, file.uri) as path:
                for chunk in file_chunks(reader, path, file.uri, most_nnz, skips_empty=skips_empty):
                    yield file.shard, chunk
