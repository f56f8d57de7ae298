"""Loading a file's content into memory, undoing any compression and opening any archive."""

import bz2
import gzip
import io
import lzma
import re
import stat
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from kofn.errors import InputError, NotFound
from kofn.formats.binary.zarr_files import is_store_folder, stores_among
from kofn.formats.detect import format_of_suffix
from kofn.formats.name_files import NameList, Role, name_files
from kofn.formats.options import Options
from kofn.formats.shards.listing import archived_samples
from kofn.formats.snapshot import FileBytes
from kofn.formats.source import NoEntries, Source

_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("a gzip file", gzip.open),
    rb"BZh[1-9]": ("a bzip2 file", bz2.open),
    rb"\xfd7zXZ\x00": ("an xz file", lzma.open),
}
_WRAPPINGS = re.compile(r"(\.(gz|gzip|bz2|xz|tar|tgz|zip))+$")
_NESTING = 6


class SeveralSamples(InputError):
    """An archive holds a matrix for each of several samples, and so has to be read as shards."""

    def __init__(self, archive: Source, members: list[tuple[str, ...]]) -> None:
        names = ", ".join(member[-1] for member in members[:20])
        super().__init__(
            f"{archive.name}: it holds {len(members):,} samples ({names}); choose one with "
            f"{archive.option('variable')}, or give the archive by itself to encode, which joins them"
        )
        self.members = members


def _suffix(name: str) -> str:
    return PurePosixPath(_WRAPPINGS.sub("", name.lower())).suffix


def load(source: Source, path: Path, member: tuple[str, ...] = ()) -> dict[Role, NameList]:
    """Fill ``source`` with the innermost content of ``path``. The path "-" is standard input.

    Args:
        source: What is filled.
        path: The file.
        member: Which member of an archive to take, as ``SeveralSamples`` gives it. By default it is chosen.

    Returns:
        The lists of names that lie beside that content in its archive.
    """
    source.suffix = _suffix(source.name)
    if str(path) != "-" and is_store_folder(path):
        source.path, source.is_zarr = path, True
        return {}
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
    lists = _unwrap(source, len(source.data), member)
    if not source.data:
        raise source.nothing("it is empty")
    return lists


def name_list(name: str, content: Path | bytes, options: Options, outermost: int = 0) -> NameList:
    """Read a list of names from a file, or from a member of an archive of ``outermost`` bytes."""
    source = Source(name, Options(max_bytes=options.max_bytes), is_shard=True)
    if isinstance(content, bytes):
        source.data = content
        _unwrap(source, outermost, ())
    else:
        with suppress(NoEntries):
            load(source, content)
    return NameList.of(name, source.text())


def _unwrap(source: Source, outermost: int, member: tuple[str, ...]) -> dict[Role, NameList]:
    """Undo each compression and archive in turn. Every limit follows from the ``outermost`` size."""
    lists: dict[Role, NameList] = {}
    trail: tuple[str, ...] = ()
    for _ in range(_NESTING):
        if (inner := _inflated(source, outermost)) is None:
            with _opened(source, outermost) as archive:
                if archive is None:
                    break
                name = member[len(trail)] if member[len(trail) :] else archive.main(trail)
                inner, lists, trail = archive.read(name), archive.lists_beside(name), (*trail, name)
            source.name, source.suffix = f"{source.name} ({name})", _suffix(name)
        source.data, source.path = inner, None
    return lists


def _inflated(source: Source, outermost: int) -> bytes | None:
    for magic, (what, opener) in _COMPRESSIONS.items():
        if re.match(magic, source.data[:8]):
            inflated = io.BytesIO()
            with source.blaming(what), source.stream() as packed, opener(packed) as file:
                while chunk := file.read(1 << 22):
                    source.require_inflation(inflated.tell() + len(chunk), min(packed.tell(), outermost))
                    inflated.write(chunk)
            return inflated.getvalue()
    return None


@dataclass
class _Archive:
    """An open tar or zip archive. Members are read into memory, so no path in it is ever used on disk."""

    source: Source
    outermost: int
    files: list[str]
    links: list[str]
    extract: Callable[[str], bytes]

    def read(self, name: str) -> bytes:
        if name in self.links:
            raise self.source.error(
                f"its member {name} is a link, which is not followed; pack the file itself"
            )
        return self.extract(name)

    def main(self, trail: tuple[str, ...]) -> str:
        """Name the member to read. ``trail`` has the members that hold this archive.

        SuiteSparse keeps the matrix in NAME/NAME.mtx or NAME/NAME.rb, and a vector in NAME/NAME_b.mtx.
        """
        source = self.source

        def is_matrix(name: str) -> bool:
            return format_of_suffix(_suffix(name)) is not None

        def is_namesake(name: str) -> bool:
            path = PurePosixPath(name)
            return is_matrix(name) and path.stem == path.parent.name + ("_b" if source.is_vector else "")

        def is_konect(name: str) -> bool:
            return PurePosixPath(name).name.startswith("out.")

        visible = {name: name for name in self.files if not PurePosixPath(name).name.startswith(".")}
        is_plain = source.options.variable in visible or sum(map(is_namesake, visible)) == 1
        if not (is_plain or source.is_vector or source.is_right_side):
            samples = self._samples(must_be_named=sum(map(is_matrix, visible)) == 1)
            if len(samples) == 1:
                return samples[0]
            if samples:
                self._require_room(samples)
                raise SeveralSamples(source, [(*trail, name) for name in samples])
        return source.descend(visible, "file", is_namesake, is_matrix, is_konect)

    def lists_beside(self, name: str) -> dict[Role, NameList]:
        """Read the lists of names that belong to a member."""
        if self.source.is_vector or self.source.is_right_side:
            return {}
        folder, _, own = _tidy(name).rpartition("/")
        parts = ((*_tidy(other).rpartition("/"), other) for other in self.files + self.links)
        near = {base: other for parent, _, base, other in parts if parent == folder}
        return {
            role: name_list(near[file], self.read(near[file]), self.source.options, self.outermost)
            for role, file in name_files(near, alone=own).get(own, {}).items()
        }

    def _samples(self, *, must_be_named: bool) -> list[str]:
        """List the members that are samples, or none if the user has to choose."""
        members = {_tidy(name): name for name in self.files + self.links}
        trial = Source(self.source.name, self.source.options)
        try:
            found = archived_samples(trial, members)
        except InputError:  # Two forms of one sample, say.
            return []
        if must_be_named and len(found) > 1 and not any(file.context.lists for file in found):
            return []
        self.source.notes += trial.notes
        return [members[file.path] for file in found]

    def _require_room(self, samples: list[str]) -> None:
        """Refuse samples that inflate too far together, although each is within the limit."""
        total = 0
        for name in samples:
            packed = Source(f"{self.source.name} ({name})", self.source.options, data=self.read(name))
            total += len(_inflated(packed, self.outermost) or packed.data)
            self.source.require_inflation(total, self.outermost)


def _tidy(name: str) -> str:
    """Spell a member's path with a slash before each part, and no dots for parts."""
    return "".join(f"/{part}" for part in re.split(r"[/\\]", name) if part.strip("."))


@contextmanager
def _opened(source: Source, outermost: int) -> Iterator[_Archive | None]:
    """Open ``source`` if it is a tar or zip archive. An .npz file and a zipped Zarr store are left whole."""
    if source.data[257:262] == b"ustar":
        with source.blaming("a tar archive"), source.stream() as file, tarfile.TarFile(fileobj=file) as tar:
            entries = {entry.name: entry for entry in tar}
            if stores_among(entries):
                raise source.error("it is a Zarr store in a tar archive; unpack it, and give the folder")

            def extract(name: str) -> bytes:
                source.require_inflation(entries[name].size, outermost)
                content = tar.extractfile(entries[name])
                return content.read() if content else b""

            files = [name for name, entry in entries.items() if entry.isfile()]
            links = [name for name, entry in entries.items() if entry.issym() or entry.islnk()]
            yield _Archive(source, outermost, files, links, extract)
    elif source.data[:4] == b"PK\x03\x04":
        what = "a zip or .npz archive"
        with source.blaming(what), source.stream() as file, zipfile.ZipFile(file) as archive:
            members = {entry.filename: entry for entry in archive.infolist() if not entry.is_dir()}
            if stores_among(members):
                source.is_zarr = True
                yield None
                return
            source.require_inflation(sum(entry.file_size for entry in members.values()), outermost)
            if "[Content_Types].xml" in members or "mimetype" in members:
                raise source.error("it is a spreadsheet or a document; save it as CSV")

            def unzip(name: str) -> bytes:
                with archive.open(name) as content:  # A member may hold far more than it claims.
                    return content.read(members[name].file_size + 1)

            is_link = {name: stat.S_ISLNK(entry.external_attr >> 16) for name, entry in members.items()}
            files, links = ([name for name in members if is_link[name] == kind] for kind in (False, True))
            is_npz = all(name.endswith(".npy") for name in members)
            yield None if is_npz else _Archive(source, outermost, files, links, unzip)
    else:
        yield None
