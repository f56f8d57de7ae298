"""Loading a file's content into memory, undoing any compression and opening any archive."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from kofn.errors import NotFound
from kofn.formats.detect import format_of_suffix, refuse_zarr
from kofn.formats.snapshot import FileBytes
from kofn.formats.source import Source

T = TypeVar("T")

_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("a gzip file", gzip.open),
    rb"BZh[1-9]": ("a bzip2 file", bz2.open),
    rb"\xfd7zXZ\x00": ("an xz file", lzma.open),
}
_WRAPPINGS = re.compile(r"(\.(gz|gzip|bz2|xz|tar|tgz|zip))+$")
_NESTING = 4


def _suffix(name: str) -> str:
    return PurePosixPath(_WRAPPINGS.sub("", name.lower())).suffix


def load(source: Source, path: Path) -> None:
    """Fill ``source`` with the innermost content of ``path``. The path "-" is standard input."""
    source.suffix = _suffix(source.name)
    try:
        if str(path) == "-":
            source.data = sys.stdin.buffer.read()
        elif path.is_file() and path.stat().st_size:
            source.data, source.path = FileBytes(path), path
        else:
            source.data = path.read_bytes()
    except FileNotFoundError:
        raise NotFound(f"{source.name}: there is no such file") from None
    except IsADirectoryError:
        raise source.error(
            "it is a directory, and only a matrix that is encoded can be shards; give one file"
        ) from None
    except (OSError, ValueError) as error:
        raise source.error(f"it cannot be read: {getattr(error, 'strerror', error)}") from None
    outermost = len(source.data)
    for _ in range(_NESTING):
        inner = _inflated(source)
        if inner is None and (inner := _member(source)) is None:
            break
        source.data, source.path = inner, None
        source.require_inflation(len(source.data), outermost)
    if not source.data:
        raise source.nothing("it is empty")


def _inflated(source: Source) -> bytes | None:
    for magic, (what, opener) in _COMPRESSIONS.items():
        if re.match(magic, source.data[:8]):
            inflated = io.BytesIO()
            with source.blaming(what), source.stream() as packed, opener(packed) as file:
                while chunk := file.read(1 << 22):
                    source.require_inflation(inflated.tell() + len(chunk), packed.tell())
                    inflated.write(chunk)
            return inflated.getvalue()
    return None


def _member(source: Source) -> bytes | None:
    """The matrix in a tar or zip archive. An .npz file is a zip too, and is left whole."""
    if source.data[257:262] == b"ustar":
        with source.blaming("a tar archive"), source.stream() as file, tarfile.TarFile(fileobj=file) as tar:
            entry = _main(source, {entry.name: entry for entry in tar if entry.isfile()})
            source.require_inflation(entry.size, len(source.data))
            content = tar.extractfile(entry)
            return content.read() if content else b""
    if source.data[:4] == b"PK\x03\x04":
        what = "a zip or .npz archive"
        with source.blaming(what), source.stream() as file, zipfile.ZipFile(file) as archive:
            entries = {entry.filename: entry for entry in archive.infolist() if not entry.is_dir()}
            source.require_inflation(sum(entry.file_size for entry in entries.values()), len(source.data))
            refuse_zarr(source, entries)
            if "[Content_Types].xml" in entries or "mimetype" in entries:
                raise source.error("it is a spreadsheet or a document; save it as CSV")
            if not all(name.endswith(".npy") for name in entries):
                return archive.read(_main(source, entries))
    return None


def _main(source: Source, entries: Mapping[str, T]) -> T:
    """SuiteSparse keeps the matrix in NAME/NAME.mtx or NAME/NAME.rb, and a vector in NAME/NAME_b.mtx."""

    def is_matrix(name: str) -> bool:
        return format_of_suffix(_suffix(name)) is not None

    def is_namesake(name: str) -> bool:
        path = PurePosixPath(name)
        return is_matrix(name) and path.stem == path.parent.name + ("_b" if source.is_vector else "")

    def is_konect(name: str) -> bool:
        return PurePosixPath(name).name.startswith("out.")

    visible = {name: name for name in entries if not PurePosixPath(name).name.startswith(".")}
    name = source.descend(visible, "file", is_namesake, is_matrix, is_konect)
    source.name, source.suffix = f"{source.name} ({name})", _suffix(name)
    return entries[name]
