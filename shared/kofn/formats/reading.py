"""Reading a matrix or a vector from a file in any format."""

import logging
from collections.abc import Callable
from math import prod
from os import PathLike, fsdecode
from pathlib import Path
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats import binary, boeing, dense, libsvm, market, matlab, triplets, unpack
from kofn.formats.arrays import as_matrix, as_vectors
from kofn.formats.detect import format_of
from kofn.formats.entries import positions
from kofn.formats.options import Options
from kofn.formats.source import Source

_log = logging.getLogger(__name__)

_MOST_SORTED = 1 << 22  # Looking for repeats among more entries would add half to the time of reading.


def read_matrix(path: str | PathLike[str], **options: Any) -> Any:
    """Read a matrix as a scipy sparse array of doubles.

    The format and any compression are found from the content. Each guess is logged. Repeated
    entries add up; beyond four million entries they stay stored apart, as COO arrays allow.

    Args:
        path: The file, or "-" for standard input.
        format: "mtx", "hb", "mat", "npy", "npz", "libsvm", "edges", "triplets", "table" or "json".
        variable: Which variable, archive member or column of values to read.
        base: Whether indices count from 0 or from 1.
        shape: The rows and columns, where the file does not give them.
        delimiter: ",", ";", "|", "tab" or "space".
        decimal: The decimal mark, "." or ",".
        skip: Lines to drop from the top of a table.
        index_column: Whether a table's first column is an index.
        empty: The value of an empty cell.
        max_bytes: How far the file may inflate, and how much its shape may call for.
    """
    return Reader(matrix_options=Options.of(options)).matrix(path)


def read_vector(path: str | PathLike[str], **options: Any) -> Array:
    """Read one vector, of shape (t,), or a batch, of shape (t, m). The options are ``read_matrix``'s."""
    return Reader(vector_options=Options.of(options)).vectors(path)


class Reader:
    """Reads the files of one job, and keeps a note of each guess. Messages call a file ``name``."""

    def __init__(self, matrix_options: Options | None = None, vector_options: Options | None = None) -> None:
        self.matrix_options = matrix_options or Options()
        self.vector_options = vector_options or Options()
        self.notes: list[str] = []

    def matrix(self, path: str | PathLike[str], name: str | None = None) -> Any:
        source = Source(name or name_of(path), self.matrix_options)
        A = _content(source, path)
        if source.options.shape not in (None, A.shape):
            raise source.error(f"its shape is {A.shape}, not the {source.options.shape} that was given")
        if not (getattr(A, "format", None) == "coo" and _is_tidy(source, A)):
            A = as_matrix(A[:, None] if A.ndim == 1 else A, source.name)
        self._keep(source)
        return A

    def vectors(self, path: str | PathLike[str], name: str | None = None) -> Array:
        source = Source(name or name_of(path), self.vector_options, is_vector=True)
        x = _content(source, path)
        if not prod(x.shape):
            raise source.error("it holds no values")
        source.require_shape(x.shape, 0 if isinstance(x, np.ndarray) else prod(x.shape))
        x = as_vectors(x, source.name)
        self._keep(source)
        # Only .npy can tell a vector from a batch of one.
        keeps_shape = source.data[:6] == np.lib.format.MAGIC_PREFIX and x.shape[1:] == (1,)
        return x.ravel() if 1 in x.shape and not keeps_shape else x

    def _keep(self, source: Source) -> None:
        for note in source.notes:
            _log.info("%s", note)
        self.notes += source.notes


def name_of(path: str | PathLike[str]) -> str:
    if not isinstance(path, str | bytes | PathLike):
        raise InputError(f"a file is given by its path, not as a {type(path).__name__}")
    return "standard input" if path == "-" else fsdecode(path).encode(errors="backslashreplace").decode()


def _content(source: Source, path: str | PathLike[str]) -> Any:
    readers: dict[str, Callable[[Source], Any]] = {
        "mtx": market.read,
        "hb": boeing.read,
        "mat": matlab.read,
        "npy": binary.read_npy,
        "npz": binary.read_npz,
        "libsvm": libsvm.read,
        "edges": triplets.read,
        "triplets": triplets.read,
        "table": dense.read_table,
        "json": dense.read_json,
    }
    unpack.load(source, Path(fsdecode(path)))
    return readers[format_of(source)](source)


def _is_tidy(source: Source, A: Any) -> bool:
    """Whether a COO array can be returned as it is. Compressing it would take as long as reading did."""
    if A.ndim != 2:
        return False
    if A.nnz <= _MOST_SORTED:
        places = np.sort(positions(A.row, A.col, A.shape))
        if repeats := int(np.count_nonzero(places[1:] == places[:-1])):
            source.assume(f"added up {repeats:,} repeated entr{'y' if repeats == 1 else 'ies'}")
            return False
    return bool(A.dtype in (float, complex) and A.data.all() and np.isfinite(A.data).all())
