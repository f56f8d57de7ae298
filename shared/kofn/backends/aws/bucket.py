"""An S3 bucket as a store."""

import io
import shlex
import shutil
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

from kofn._types import Bytes
from kofn.backends.aws.clients import Clients, code_of, explained, time_of
from kofn.backends.aws.network import DROPPED, Retries
from kofn.errors import InputError, NotFound, StoreError
from kofn.formats.snapshot import changed
from kofn.storage.parallel import READERS, in_parallel

_PART = 1 << 25  # With S3's 10,000 parts, objects of up to 335 GB.
_MOST_RACES = 20
# Where awscrt is installed, boto3 might otherwise use that client, which ignores these limits.
_UPLOAD = TransferConfig(
    multipart_threshold=_PART,
    multipart_chunksize=_PART,
    max_concurrency=4,
    preferred_transfer_client="classic",
)
_UPLOAD.max_in_memory_upload_chunks = 4
_READ = 1 << 18  # Bytes at a time. No more than these are fetched twice when a body breaks off.


def split_uri(uri: str) -> tuple[str, str]:
    """The bucket and the key of an s3:// URI."""
    bucket, _, key = uri.removeprefix("s3://").partition("/")
    if not (uri.startswith("s3://") and bucket and key):
        raise InputError(f"{uri!r} is not an S3 URI: write it as s3://BUCKET/KEY")
    return bucket, key


def _age(entry: Any, response: Any) -> float:
    """Give the seconds from the writing of an object to the response that tells of it."""
    return float(time_of(response) - entry["LastModified"].timestamp())


class ObjectVersion(NamedTuple):
    """The size and the ETag that an object has at one moment."""

    size: int
    tag: str


class Extract(NamedTuple):
    """A range of the bytes of an object."""

    key: str
    start: int
    stop: int


class _Stream(io.RawIOBase):
    """A readable file over an iterator of chunks."""

    def __init__(self, chunks: Iterator[Bytes]) -> None:
        self._chunks = filter(len, chunks)
        self._rest = memoryview(b"")
        self.bytes_read = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        self.bytes_read += size
        return size


class Bucket:
    """An S3 bucket as a ``Store``, which describes the methods.

    S3 answers 403 for a missing key to a role that may not list the bucket. A ``blind`` store, as the workers
    have, reads 403 that way.
    """

    readers = READERS

    def __init__(self, clients: Clients, name: str, *, stack: str = "NAME", blind: bool = False) -> None:
        self.name = name
        self.flags = shlex.join(["--stack", stack, *clients.flags])
        self._s3 = clients.s3
        self._network = clients.network
        self._clock = clients.clock
        self.skew = 0.0
        """The seconds by which S3's clock is ahead of this machine's, as far as reads have shown it."""
        self._missing = {"NoSuchKey", "404"} | ({"AccessDenied", "403"} if blind else set())
        self._absence = "does not exist, or may not be read" if blind else "does not exist"

    def time(self) -> float:
        """Give the time on S3's clock, which all who work on one execution go by."""
        return self._clock.time() + self.skew

    def get(self, key: str) -> Bytes:
        self._fetch(key, content := io.BytesIO())
        return content.getvalue()

    def get_range(self, key: str, start: int, stop: int, pinned: str | None = None) -> bytes:
        self._fetch(key, content := io.BytesIO(), start, stop, pinned)
        return content.getvalue()

    def download(self, key: str, path: Path, pinned: str | None = None) -> None:
        with path.open("wb") as file:
            self._fetch(key, file, pinned=pinned)

    def copy_to(self, key: str, file: BinaryIO) -> None:
        """Write an object into an empty file."""
        self._fetch(key, file)

    def put(self, key: str, chunks: Iterable[Bytes]) -> None:
        rest, head, size = iter(chunks), [], 0
        while size <= _PART and (chunk := next(rest, None)) is not None:
            head.append(chunk)
            size += len(chunk)
        with self._reporting("write", key):
            if size <= _PART:
                self._s3.put_object(Bucket=self.name, Key=key, Body=b"".join(head))
            else:
                self._put_in_parts(key, _Stream(chain(head, rest)))

    def create(self, key: str, chunks: Iterable[Bytes]) -> bool:
        return self.put_if(key, b"".join(chunks), None)

    def exchange(self, key: str, chunks: Iterable[Bytes]) -> Bytes | None:
        body, previous = b"".join(chunks), None
        for _ in range(_MOST_RACES):
            found, tag, _age = self.get_tagged(key)
            if found == body:  # The last write went through, and was retried.
                return previous
            previous = found
            if self.put_if(key, body, tag):
                return previous
        raise StoreError(f"cannot write {self.uri(key)}: others keep replacing it; try again")

    def begin_flush(self, folder: str) -> None:
        """Do nothing: an object is safe as soon as S3 has taken it."""

    def get_tagged(self, key: str) -> tuple[bytes | None, str | None, float]:
        """Give an object and its ETag, if it exists, and its age in whole seconds on S3's clock."""
        with suppress(NotFound):
            response = self._fetch(key, content := io.BytesIO())
            return content.getvalue(), response["ETag"], _age(response, response)
        return None, None, 0.0

    def put_if(self, key: str, body: bytes, tag: str | None) -> bool:
        """Write an object if it still has this ETag or, without one, if it does not exist."""
        condition: Any = {"IfNoneMatch": "*"} if tag is None else {"IfMatch": tag}
        with self._reporting("write", key):
            try:
                self._s3.put_object(Bucket=self.name, Key=key, Body=body, **condition)
            except ClientError as error:
                if code_of(error) in ("PreconditionFailed", "NoSuchKey"):
                    return False
                raise
        return True

    def children(self, folder: str) -> list[str]:
        found: set[str] = set()
        for page in self._pages(folder, Delimiter="/"):
            found.update(entry["Key"] for entry in page.get("Contents", []))
            found.update(entry["Prefix"] for entry in page.get("CommonPrefixes", []))
        return sorted({key.removeprefix(folder).removesuffix("/") for key in found} - {""})

    def files(self, folder: str, *, nested: bool = False) -> dict[str, int]:
        return {name: version.size for name, version in self.versions(folder, nested=nested).items()}

    def versions(self, folder: str, *, nested: bool = False) -> dict[str, ObjectVersion]:
        """List the objects in ``folder`` by name, each with its size and its ETag."""
        pages = self._pages(folder) if nested else self._pages(folder, Delimiter="/")
        entries = (entry for page in pages for entry in page.get("Contents", []))
        return {
            entry["Key"].removeprefix(folder): ObjectVersion(entry["Size"], entry["ETag"])
            for entry in entries
        }

    def written_within(self, folder: str, seconds: float) -> Iterator[str]:
        """The names of the recent objects in ``folder`` that are not empty. Only S3's own clock is used."""
        for page in self._pages(folder):
            for entry in page.get("Contents", []):
                if entry["Size"] and _age(entry, page) <= seconds:
                    yield entry["Key"].removeprefix(folder)

    def size(self, key: str) -> int | None:
        return version.size if (version := self.version(key)) else None

    def version(self, key: str) -> ObjectVersion | None:
        with suppress(NotFound), self._reporting("read", key):
            response = self._s3.head_object(Bucket=self.name, Key=key)
            return ObjectVersion(response["ContentLength"], response["ETag"])
        return None

    def delete(self, key: str) -> None:
        with self._reporting("delete", key):
            if not key.endswith("/"):
                self._s3.delete_object(Bucket=self.name, Key=key)
                return
        self.delete_all(key)

    def delete_all(self, prefix: str, *, but: tuple[str, ...] = ()) -> None:
        """Remove every object whose key starts with ``prefix``, unless it has one of the endings ``but``."""
        with self._reporting("delete", prefix):
            for page in self._pages(prefix):  # A page holds 1,000 keys, as many as one request deletes.
                found = (entry["Key"] for entry in page.get("Contents", []))
                if doomed := [{"Key": key} for key in found if not key.endswith(but)]:
                    batch: Any = {"Objects": doomed, "Quiet": True}
                    for error in self._s3.delete_objects(Bucket=self.name, Delete=batch).get("Errors", []):
                        raise StoreError(f"cannot delete {self.uri(error['Key'])}: {error['Code']}")

    def join(self, key: str, parts: Iterable[Extract | bytes]) -> None:
        """Make one object of bytes and of extracts, which S3 copies by itself.

        It appears whole or not at all. Of up to 10,000 parts, all but the last need 5 MiB.
        """
        with self._reporting("write", key):
            place: Any = {"Bucket": self.name, "Key": key}
            place["UploadId"] = self._s3.create_multipart_upload(**place)["UploadId"]

            def send(numbered: tuple[int, Extract | bytes]) -> Any:
                number, part = numbered
                if isinstance(part, bytes):
                    tag = self._s3.upload_part(**place, PartNumber=number, Body=part)["ETag"]
                else:
                    source: Any = {"Bucket": self.name, "Key": part.key}
                    span = f"bytes={part.start}-{part.stop - 1}"
                    copied = self._s3.upload_part_copy(
                        **place, PartNumber=number, CopySource=source, CopySourceRange=span
                    )
                    tag = copied["CopyPartResult"]["ETag"]
                return {"PartNumber": number, "ETag": tag}

            try:
                sent = list(in_parallel(send, enumerate(parts, 1)))
                self._s3.complete_multipart_upload(**place, MultipartUpload={"Parts": sent})
            except BaseException as error:
                with suppress(ClientError, *DROPPED):  # A lifecycle rule removes what this cannot.
                    self._s3.abort_multipart_upload(**place)
                # If the response to the last request was lost, its retry finds the upload already complete.
                if not (
                    isinstance(error, ClientError) and code_of(error) == "NoSuchUpload" and self.size(key)
                ):
                    raise

    def uri(self, key: str) -> str:
        return f"s3://{self.name}/{key}"

    def _fetch(
        self, key: str, into: BinaryIO, start: int = 0, stop: int | None = None, pinned: str | None = None
    ) -> Any:
        """Write an object, or a range of it, into an empty file, and give S3's response.

        A body that breaks off is resumed where it broke. If the object has been replaced meanwhile, the new
        one is read from the start, so that two versions are never joined. With a ``pinned`` ETag, any other
        version is refused as an input that has changed.
        """
        retries, furthest, tag = Retries(self._network), 0, pinned
        with self._reporting("read", key):
            while True:
                options: Any = {"IfMatch": tag} if tag else {}
                if (first := start + into.tell()) or stop is not None:
                    options["Range"] = f"bytes={first}-{'' if stop is None else stop - 1}"
                try:
                    response = self._get_object(key, options)
                except ClientError as error:
                    if pinned and code_of(error) in ("PreconditionFailed", "InvalidRange", "NoSuchKey"):
                        raise changed(self.uri(key)) from None
                    if not (tag and code_of(error) in ("PreconditionFailed", "InvalidRange")):
                        raise
                    into.truncate(into.seek(0))
                    tag = None
                    continue
                tag = pinned or response.get("ETag")  # It is missing if the headers broke off.
                try:
                    with closing(response["Body"]) as body:
                        shutil.copyfileobj(body, into, _READ)
                    return response
                except DROPPED as error:
                    if into.tell() > furthest:  # The deadline is for an outage, not for a long download.
                        retries, furthest = Retries(self._network), into.tell()
                    if (pause := retries.pause_after(error)) is None:
                        raise
                    self._clock.sleep(pause)

    def _get_object(self, key: str, options: Any) -> Any:
        sent, response = self._clock.time(), dict[str, Any]()
        try:
            response = dict(self._s3.get_object(Bucket=self.name, Key=key, **options))
            return response
        except ClientError as error:
            response = dict(error.response)
            raise
        finally:
            # S3 gives its time in whole seconds. The skew changes only as far as that contradicts it.
            if answered := time_of(response):
                self.skew = min(max(self.skew, answered - self._clock.time()), answered + 1 - sent)

    def _put_in_parts(self, key: str, stream: _Stream) -> None:
        try:
            self._s3.upload_fileobj(io.BufferedReader(stream), self.name, key, Config=_UPLOAD)
        except ClientError as error:
            # If the response to the last request was lost, its retry may find the upload already complete.
            is_over = (error.operation_name, code_of(error)) == ("CompleteMultipartUpload", "NoSuchUpload")
            if not (is_over and self.size(key) == stream.bytes_read):
                raise

    def _pages(self, prefix: str, **options: Any) -> Iterator[Any]:
        with self._reporting("list", prefix):
            yield from self._s3.get_paginator("list_objects_v2").paginate(
                Bucket=self.name, Prefix=prefix, **options
            )

    @contextmanager
    def _reporting(self, verb: str, key: str) -> Iterator[None]:
        with explained(f"{verb} {self.uri(key)}", StoreError):
            try:
                yield
            except ClientError as error:
                if verb == "read" and code_of(error) in self._missing:
                    raise NotFound(f"{self.uri(key)} {self._absence}") from None
                raise
