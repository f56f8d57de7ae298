"""Finding and reading users' files in S3."""

import math
import re
import tempfile
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

from msgspec import Struct
from msgspec.structs import replace

from kofn.backends.aws.bucket import Bucket, split_uri
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.ranged_file import RangedFile
from kofn.backends.inputs import matrices
from kofn.backends.inputs.matrices import Shards, may_be_empty
from kofn.errors import AwsError, InputError, KofnError, NotFound
from kofn.formats.binary.zarr_files import MARKS, StoreFiles
from kofn.formats.chunk import Chunk
from kofn.formats.name_files import MATRIX_MARKET, name_files
from kofn.formats.options import Options
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.formats.shards.listing import Context, ShardFile, listing
from kofn.formats.shards.streaming import (
    SIGNATURE_BYTES,
    Streamed,
    shard_chunks,
    stream_chunks,
    streamed_format,
    whole_matrix,
)
from kofn.formats.source import Source
from kofn.formats.unpack import SeveralSamples
from kofn.storage.parallel import in_parallel

_ABOUT_A_KEY = r"kms:Decrypt|\(KMS\.|customer master key"  # The three ways in which S3 says it.
_ZARR = (".zarr", ".zarr.zip")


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
    context: Context = Context()
    tags: dict[str, str] = {}
    """By URI, the ETags that it and its name files had when they were listed. No other version is read."""


class Files(NamedTuple):
    """The files at a URI, with any notes on how they were chosen."""

    each: list[File]
    is_data_set: bool = False
    notes: tuple[str, ...] = ()


def find(clients: Clients, uri: str, most_nnz: float = math.inf) -> Files:
    """The file at ``uri``, or its shards in order. Those that may exceed ``most_nnz`` are best streamed."""

    def look(file: File) -> File:
        if file.streamed or file.uri.lower().endswith(_ZARR):
            return replace(file, streamed="zarr")
        if file.size <= most_nnz:
            return file
        with _opened(clients, file.uri) as (bucket, key):
            start = bucket.get_range(key, 0, SIGNATURE_BYTES, file.tags.get(file.uri))
        return replace(file, streamed=streamed_format(start))

    files = _listed(clients, uri)
    return files._replace(each=list(in_parallel(look, files.each)))


def holds_zarr(clients: Clients, uri: str) -> bool:
    """Whether ``uri`` is a Zarr store, or a prefix with one directly in it, as far as the caller can see."""
    if uri.lower().removesuffix("/").endswith(_ZARR):
        return True
    if not uri.endswith("/") and Path(uri).suffix:  # It is taken for a file, which saves a request.
        return False
    with suppress(KofnError), _opened(clients, uri) as (bucket, key):  # The stack may have more rights.
        names = bucket.children(key.removesuffix("/") + "/")
        return any(name in MARKS or name.lower().endswith(_ZARR) for name in names)
    return False


def _listed(clients: Clients, uri: str) -> Files:
    with _opened(clients, uri) as (bucket, key):
        if not key.endswith("/") and (version := bucket.version(key)):
            return Files([_with_lists(bucket, key, File(0, uri, version.size, tags={uri: version.tag}))])
        folder = key.removesuffix("/") + "/"
        if not (versions := bucket.versions(folder, nested=True)):
            raise NotFound(f"{uri} does not exist")
    root, whole = bucket.uri(folder[:-1]), Source(uri, Options())
    tags = {f"{root}/{name}": version.tag for name, version in versions.items()}
    found = listing(whole, root, versions, partial(downloaded, clients, tags))
    files = []
    for number, file in enumerate(found.files):
        if (version := versions.get(file.path.removeprefix(f"{root}/"))) is None:
            inside = f"{file.path}/".removeprefix(f"{root}/")
            if not (sizes := [own.size for name, own in versions.items() if name.startswith(inside)]):
                raise NotFound(f"{file.path} does not exist")
            files.append(File(number, file.path, sum(sizes), "zarr", context=file.context))
            continue
        own = {path: tags[path] for path in file.paths if path in tags}
        files.append(File(number, file.path, version.size, context=file.context, tags=own))
    return Files(files, found.is_data_set, tuple(whole.notes))


def _with_lists(bucket: Bucket, key: str, file: File) -> File:
    """Add the lists of names that lie beside a Matrix Market file, if its folder may be listed."""
    name = key.rpartition("/")[2]
    if not MATRIX_MARKET.fullmatch(name):
        return file
    try:
        versions = bucket.versions(folder := key.removesuffix(name))
    except AwsError:
        return file
    found = name_files(versions, alone=name).get(name, {})
    lists = {role: bucket.uri(folder + own) for role, own in found.items()}
    tags = {lists[role]: versions[own].tag for role, own in found.items()}
    return replace(file, context=Context(lists, is_guess=True), tags=file.tags | tags)


@contextmanager
def downloaded(clients: Clients, tags: Mapping[str, str], uri: str) -> Iterator[Path]:
    """Hold a copy of the file at ``uri``. It is refused if it no longer has its ETag in ``tags``."""
    with tempfile.TemporaryDirectory() as folder:
        with _opened(clients, uri) as (bucket, key):
            bucket.download(key, Path(folder, "input"), tags.get(uri))
        yield Path(folder, "input")


def open_matrix(
    clients: Clients, uri: str, files: Files, mode: JoinMode | None, reader: Reader, most_nnz: int
) -> Any:
    """Do as ``matrices.open_matrix`` does, for the ``files`` at ``uri``.

    If they turn out to be one archive of several samples, ``files`` is changed to list each sample.
    """
    first, *others = files.each
    reader.keep(list(files.notes))
    if not (others or first.streamed or first.context.partition):
        fetch = partial(downloaded, clients, first.tags)
        try:
            return whole_matrix(reader, ShardFile(first.uri, first.context), fetch)
        except SeveralSamples as archive:
            members = enumerate(archive.members)
            files.each[:] = [replace(first, shard=i, context=Context(member=own)) for i, own in members]
            others = files.each[1:]
    skips_empty = may_be_empty(mode, files.is_data_set)
    read = partial(chunks, clients, reader=reader, most_nnz=most_nnz, skips_empty=skips_empty)
    return Shards(uri, read(files.each), len(files.each), mode, files.is_data_set, lambda: read(others))


def open_anywhere(clients: Clients, source: Any, mode: JoinMode | None, reader: Reader, most_nnz: int) -> Any:
    """Do as ``matrices.open_matrix`` does, for a ``source`` that may also be in S3."""
    if not matrices.is_remote(source):
        return matrices.open_matrix(source, mode, reader, most_nnz)
    return open_matrix(clients, source, find(clients, source, most_nnz), mode, reader, most_nnz)


def _in_place(bucket: Bucket, key: str, file: File, most_nnz: int) -> BinaryIO | StoreFiles:
    """Open an object, or the prefix of a Zarr store, to be read by ranges."""
    tag = file.tags.get(file.uri)
    if tag or file.streamed != "zarr":
        return cast("BinaryIO", RangedFile(bucket, key, file.size, max(1 << 16, most_nnz), tag))
    versions = bucket.versions(f"{key}/", nested=True)

    def read(name: str, start: int, stop: int) -> bytes:
        return bucket.get_range(f"{key}/{name}", start, stop, versions[name].tag)

    return StoreFiles({name: version.size for name, version in versions.items()}, read, file.size)


def chunks(
    clients: Clients, files: list[File], reader: Reader, most_nnz: int, *, skips_empty: bool
) -> Generator[tuple[int, Chunk]]:
    """Read the chunks of these files, each with the number of its shard."""
    for file in files:
        if file.streamed:
            with _opened(clients, file.uri) as (bucket, key):
                content, partition = _in_place(bucket, key, file, most_nnz), file.context.partition
                for chunk in stream_chunks(reader, content, file.uri, most_nnz, file.part, partition):
                    yield file.shard, chunk
        else:
            shard, fetch = ShardFile(file.uri, file.context), partial(downloaded, clients, file.tags)
            for chunk in shard_chunks(reader, shard, fetch, most_nnz, skips_empty=skips_empty):
                yield file.shard, chunk
