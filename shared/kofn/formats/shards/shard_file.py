"""These records describe a file in a folder, with what the rest of the folder says about it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from msgspec import Struct

from kofn.formats import unpack
from kofn.formats.options import Options
from kofn.formats.reading import name_of
from kofn.formats.source import NoEntries, Source

Fetch = Callable[[str], AbstractContextManager[Path]]
"""Takes a path or a URI, and has that file on this machine until the block ends."""

Partition = dict[str, str | None]
"""The columns that a table's file leaves out, each with the value that it has in all of the file's rows."""


class Context(Struct, frozen=True, omit_defaults=True):
    """This is what a folder says about one of its files."""

    genes: str | None = None
    barcodes: str | None = None
    """The files that name the genes and the cells of a matrix of counts."""
    partition: Partition = {}


class ShardFile(Struct, frozen=True):
    """A shard's path or URI, and its context."""

    path: str
    context: Context = Context()


def lines_of(path: Path, name: str, options: Options) -> list[str]:
    """The lines of a text file, compressed or not, without any empty ones at its end."""
    source = Source(name_of(name), Options(max_bytes=options.max_bytes), is_shard=True)
    try:
        unpack.load(source, path)
    except NoEntries:
        return []
    return text.split("\n") if (text := source.text().rstrip("\n")) else []
