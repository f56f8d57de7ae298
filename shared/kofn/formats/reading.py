"""Reading a matrix or a vector from a file, by handing it to the reader of its format."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from math import prod
from os import PathLike, fsdecode
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn._types import Array
from kofn.errors import InputError, TooLarge, notes_and_warnings, warn
from kofn.formats import unpack
from kofn.formats.arrays import as_vectors
from kofn.formats.chunk import NO_LABELS, Chunk, Guess, Labels
from kofn.formats.detect import format_of
from kofn.formats.dropping import warn_of_unmatched
from kofn.formats.entries import mirrored, shard_of, tidied
from kofn.formats.name_files import NameList, Role, labelled
from kofn.formats.options import Format, Options, Precedent
from kofn.formats.origin import ListFinder, files_in, fingerprints
from kofn.formats.snapshot import Snapshot
from kofn.formats.source import NoEntries, Source

_log = logging.getLogger(__name__)


_READERS: dict[Format, str] = {
    "mtx": "text.matrix_market.read",
    "hb": "text.harwell_boeing.read",
    "mat": "binary.matlab.read",
    "npy": "binary.npy.read_npy",
    "npz": "binary.npy.read_npz",
    "h5ad": "binary.hdf5.read",
    "10x": "binary.hdf5.read",
    "parquet": "binary.parquet.read",
    "petsc": "binary.petsc.read",
    "libsvm": "text.libsvm.read",
    "metis": "text.metis.read",
    "dimacs": "text.dimacs.read",
    "konect": "text.konect.read",
    "adjlist": "text.adjacency.read",
    "edges": "text.triplets.read",
    "triplets": "text.triplets.read",
    "table": "text.dense.read_table",
    "json": "text.dense.read_json",
}
"""The reader of each format, which is imported when a file needs it."""


def read_matrix(path: str | PathLike[str], **options: Any) -> Any:
    """Read a matrix as a scipy sparse array of doubles.

    The format and any compression are found from the content. Each guess is logged, and a doubtful
    one gives a ``KofnWarning``. Repeated entries add up; beyond four million entries they stay stored
    apart, as COO arrays allow.

    Args:
        path: The file, the folder of a Zarr store, or "-" for standard input.
        format: "mtx", "hb", "mat", "npy", "npz", "h5ad", "10x", "parquet", "petsc", "libsvm", "metis",
            "dimacs", "konect", "adjlist", "edges", "triplets", "table" or "json".
        variable: Which variable, layer, genome, archive member or column of values to read. In a list
            of entries, "none" gives each the value 1.
        base: Whether indices count from 0 or from 1.
        shape: The rows and columns, where the file does not give them.
        delimiter: ",", ";", "|", "tab" or "space".
        decimal: The decimal mark, "." or ",".
        skip: Lines to drop from the top of a table.
        index_column: Whether a table's first column is an index.
        empty: The value of an empty cell.
        ids: "labels" gives each id in a list of entries a row or a column, in sorted order, as is done
            anyway for words and for numbers too large to be indices. "indices" takes ids for positions.
        symmetric: Whether to add the reverse of each listed entry. By default the file decides.
        drop: What to leave out: a table's rows or columns, or a file's features by id, type or genome. Give
            a list of names, or one string with commas. A star stands for any text, and "none" keeps all.
        max_bytes: How far the file may inflate, and how much its shape may call for.

    Returns:
        A sparse array of shape (rows, columns), of real or complex doubles.

    >>> _ = Path("A.csv").write_text("row,col,value\\n1,1,5\\n2,3,0.5\\n")
    >>> read_matrix("A.csv").toarray()
    array([[5. , 0. , 0. ],
           [0. , 0. , 0.5]])
    """
    reader = Reader(matrix_options=Options.of(options))
    A = reader.matrix(path)
    reader.issue_warnings()
    return A


def read_vector(path: str | PathLike[str], **options: Any) -> Array:
    """Read one vector as doubles of shape (t,), or a batch of m vectors as doubles of shape (t, m).

    The path, the formats and the options are those of ``read_matrix``.

    >>> _ = Path("x.txt").write_text("load\\n1,5\\n2,5\\n")
    >>> read_vector("x.txt", decimal=",")
    array([1.5, 2.5])
    """
    reader = Reader(vector_options=Options.of(options))
    x = reader.vectors(path)
    reader.issue_warnings()
    return x


class Beside(NamedTuple):
    """What a folder or an archive has shown about one of its files."""

    lists: Mapping[Role, NameList]
    member: tuple[str, ...] = ()
    is_guess: bool = False
    """Whether the lists were merely found near the file, and may have nothing to do with it."""


class Reader:
    """The reader of one job's files, which keeps a note of each guess that it makes.

    In its methods, ``name`` is what messages call the file. Without ``beside``, the lists of names of a
    Matrix Market file are looked for in its folder.
    """

    def __init__(self, matrix_options: Options | None = None, vector_options: Options | None = None) -> None:
        self.matrix_options = matrix_options or Options()
        self.vector_options = vector_options or Options()
        self.notes: list[str] = []
        self.guess: Guess | None = None
        """How the last whole matrix came by its shape, if its file did not give it."""
        self.labels: Labels = NO_LABELS
        """The labels of the last whole matrix."""
        self.keyed = (False, False)
        """The axes of that matrix whose labels are ids that were turned into indices."""
        self.vector_labels: Sequence[str] | None = None
        """The ids of the last vector or batch, as written and in the order of its values, if it has any.

        They may merely number the values: ``kofn.formats.ids.numbering(labels)`` is then 0 or 1, and is
        otherwise None. A shuffled numbering is either put in order or warned of: see ``ids.label_table``.
        """
        self.precedent: Precedent | None = None
        """What the first shard with entries settled."""
        self.origin: set[str] = set()
        """The fingerprints of the files on this machine that the matrix came from."""
        self._noted: set[str] = set()
        self._finder = ListFinder()

    def matrix(self, path: str | PathLike[str], name: str | None = None, beside: Beside | None = None) -> Any:
        """Read a whole matrix as a sparse array. A list of entries takes no memory for its claimed shape."""
        source = Source(name or name_of(path), self.matrix_options)
        A = self._whole(source, path, beside or self._neighbours(path))
        self.guess, self.labels, self.keyed = source.guess, source.labels, source.keyed
        return A

    def right_side(self, path: str | PathLike[str], name: str) -> tuple[Any, Guess | None]:
        """Read the B of a sparse product. Return it with the guess at its shape, if one was made."""
        source = Source(name, self.vector_options, is_right_side=True)
        B = self._whole(source, path, None)
        self.vector_labels = source.labels[0]
        return B, source.guess

    def _neighbours(self, path: str | PathLike[str]) -> Beside:
        """Read the lists of names beside a Matrix Market file that was given by itself."""
        paths = self._finder.lists_beside(path)
        self.origin |= fingerprints(paths.values())
        with Snapshot(paths.values()).unchanged():
            options = self.matrix_options
            return Beside(
                {role: unpack.name_list(name_of(own), own, options) for role, own in paths.items()},
                is_guess=True,
            )

    def _whole(self, source: Source, path: str | PathLike[str], beside: Beside | None) -> Any:
        with _within_memory(source):
            A = _content(source, path, beside)
            if source.options.shape not in (None, A.shape):
                raise source.error(f"its shape is {A.shape}, not the {source.options.shape} that was given")
            A = tidied(source, A)
        _warn_of_idle_options(source)
        self.keep(source.notes)
        return A

    def shard(
        self, path: str | PathLike[str], name: str | None = None, beside: Beside | None = None
    ) -> Chunk | None:
        """Read one of a matrix's files, or return None if it is empty.

        Along an axis whose length the file does not give, the base and the length are settled later.
        """
        source = self.begin_shard(name or name_of(path))
        try:
            with _within_memory(source):
                A = tidied(source, _content(source, path, beside or self._neighbours(path)))
        except NoEntries:
            return None
        self.follow(source)
        return shard_of(source, A)

    def begin_shard(self, name: str) -> Source:
        options = replace(self.matrix_options, shape=None)
        return Source(name, options, is_shard=True, precedent=self.precedent or Precedent())

    def follow(self, source: Source) -> None:
        """Take the first shard for the precedent, and keep the notes that no earlier one has made."""
        if self.precedent is None:
            _warn_of_idle_options(source)
        self.precedent = self.precedent or source.settled
        for note in source.notes:
            kind = re.sub(r"\d[\d,]*|entr(y|ies)", "", note.removeprefix(source.name))
            if kind not in self._noted:
                self._noted.add(kind)
                self.keep([note])

    def vectors(self, path: str | PathLike[str], name: str | None = None, needed: int | None = None) -> Array:
        """A vector or a batch. One far longer than ``needed`` is refused before it is parsed."""
        source = Source(name or name_of(path), self.vector_options, is_vector=True, needed=needed)
        with _within_memory(source):
            x = _content(source, path)
            is_npy = source.settled.format == "npy"
            # A .npy file states its shape, so it can be the x of a matrix that has no rows.
            if 0 in (x.shape[1:] if is_npy else x.shape):
                raise source.error("it holds no values")
            source.require_length(x.shape)
            source.require_shape(x.shape, 0 if isinstance(x, np.ndarray) else prod(x.shape))
            x = as_vectors(x, source.name)
        if source.options.shape not in (None, (*x.shape, 1)[:2], (1, *x.shape)[-2:]):
            source.warn(f"its shape is {x.shape}, whatever {source.option('shape')} says")
        _warn_of_idle_options(source)
        self.keep(source.notes)
        is_row = x.ndim == 2 and x.shape[0] == 1 < x.shape[1]
        self.vector_labels = source.labels[1 if is_row else 0]
        # Only .npy can tell a vector from a batch of one, or from a batch for a matrix with one input.
        keeps_shape = is_npy and (x.shape[1:] == (1,) or needed == 1)
        return x.ravel() if 1 in x.shape and not keeps_shape else x

    def keep(self, notes: list[str]) -> None:
        for note in notes:
            _log.info("%s", note)
        self.notes += notes

    def issue_warnings(self) -> None:
        """Give a ``KofnWarning`` for each note that is one. A run's report does that for itself."""
        for warning in notes_and_warnings(self.notes)[1]:
            warn(warning)


def _warn_of_idle_options(source: Source) -> None:
    heeded = {"format", "shape", "max_bytes", *source.heeded}
    for name in Options.__struct_fields__:
        if name not in heeded and getattr(source.options, name) is not None:
            source.warn(f"{source.option(name)} has no effect on this file; leave it out")
    warn_of_unmatched(source)


def name_of(path: str | PathLike[str]) -> str:
    if not isinstance(path, str | bytes | PathLike):
        raise InputError(f"a file is given by its path, not as a {type(path).__name__}")
    return "standard input" if path == "-" else fsdecode(path).encode(errors="backslashreplace").decode()


@contextmanager
def _within_memory(source: Source) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        fix = "use a smaller batch" if source.is_vector else "give the matrix as shards"
        cause = f"there is not enough memory to read it ({str(error) or 'an allocation failed'})"
        raise TooLarge(
            f"{source.name}: {cause}; check the size that it claims, free memory, or {fix}"
        ) from None


def _content(source: Source, path: str | PathLike[str], beside: Beside | None = None) -> Any:
    lists, member, is_guess = beside or Beside({})
    with Snapshot(files_in(path)).unchanged():
        lists = unpack.load(source, Path(fsdecode(path)), member) or lists
        found = format_of(source)
        source.settle(format=found)
        module, function = _READERS[found].rsplit(".", 1)
        A = getattr(import_module(f"kofn.formats.{module}"), function)(source)
    if lists and A.ndim == 2:
        A = labelled(source, A, lists, is_guess=is_guess)
    if source.options.symmetric and "symmetric" not in source.heeded and not source.is_shard:
        return mirrored(source, sp.coo_array(A))
    return A
