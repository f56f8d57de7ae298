"""Matrices and vectors as callers give them: in memory, as a file, or as a directory of shards."""

import os
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from kofn._types import CSC, Array
from kofn.errors import InputError
from kofn.formats.arrays import as_matrix, as_vectors
from kofn.formats.reading import Reader, name_of
from kofn.formats.shards import in_order


def is_remote(source: Any) -> bool:
    return isinstance(source, str) and source.startswith("s3://")


def stored_name(source: Any) -> str | None:
    """NAME, if ``source`` is "@NAME"."""
    return source[1:] if isinstance(source, str) and source.startswith("@") else None


def label(source: Any) -> str:
    return name_of(source) if isinstance(source, str | PathLike) else "a matrix in memory"


def _is_file(source: Any) -> bool:
    if is_remote(source):
        raise InputError(f"{source} is in S3: multiply it on a stack (--stack), or download it first")
    if stored_name(source) is not None:
        raise InputError(
            f"{source} is encoded already; here a file is needed (write ./{source} for one so named)"
        )
    return isinstance(source, str | PathLike)


def matrix_shards(source: Any, reader: Reader) -> list[tuple[str, Callable[[], CSC]]]:
    """The name of each column shard, and a function that reads it. Most matrices are one shard."""

    def read(file: Any) -> CSC:
        return as_matrix(reader.matrix(file))

    if not _is_file(source):
        return [("A", partial(as_matrix, source))]
    files = [source]
    if source and (folder := Path(source)).is_dir():
        _, folders, names = next(os.walk(folder), ("", [], []))
        files = [folder / name for name in in_order(names, folders, str(folder))]
    return [(label(file), partial(read, file)) for file in files]


def vectors(source: Any, reader: Reader) -> Array:
    return reader.vectors(source) if _is_file(source) else as_vectors(source)
