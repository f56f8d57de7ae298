"""Matrices and vectors as callers give them: in memory, as a file, or as a directory of shards."""

from collections.abc import Callable
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from kofn._types import CSC, Array
from kofn.errors import InputError
from kofn.formats.arrays import as_matrix, as_vectors
from kofn.formats.matrices import read_matrix
from kofn.formats.shards import in_order
from kofn.formats.vectors import read_vector


def is_remote(source: Any) -> bool:
    return isinstance(source, str) and source.startswith("s3://")


def stored_name(source: Any) -> str | None:
    """NAME, if ``source`` is "@NAME"."""
    return source[1:] if isinstance(source, str) and source.startswith("@") else None


def label(source: Any) -> str:
    return fspath(source) if isinstance(source, str | PathLike) else "a matrix in memory"


def _path(source: Any) -> Path | None:
    if is_remote(source):
        raise InputError(f"{source} is in S3: multiply it on a stack (--stack), or download it first")
    return Path(source) if isinstance(source, str | PathLike) else None


def matrix_shards(source: Any) -> list[tuple[str, Callable[[], CSC]]]:
    """The name of each column shard, and a function that reads it. Most matrices are one shard."""
    if (path := _path(source)) is None:
        return [("A", partial(as_matrix, source))]
    files = [path]
    if path.is_dir():
        names = (file.name for file in path.iterdir() if not file.is_dir())
        files = [path / name for name in in_order(names, str(path))]
    return [(str(file), partial(read_matrix, file)) for file in files]


def vectors(source: Any) -> Array:
    path = _path(source)
    return as_vectors(source) if path is None else read_vector(path)
