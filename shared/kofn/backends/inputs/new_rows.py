"""New rows for components that have been found: matching their columns, and preparing their values."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array
from kofn.backends.inputs import matrices
from kofn.backends.inputs.filters import prepared
from kofn.backends.inputs.intake import stage
from kofn.backends.inputs.samples import Tables, with_unique_names
from kofn.backends.inputs.vectors import first_few
from kofn.backends.journal import Journal
from kofn.backends.progress import Progress
from kofn.errors import WARNING, InputError
from kofn.formats.annotated.tables import Table, column_names, whole_column
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.encode.staging import Stager, run_nnz
from kofn.pipeline.encode.transforms import transformed
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.model.stripe_data import STRIPE_NNZ
from kofn.storage.directory import DirectoryStore

_MOST_NNZ = STRIPE_NNZ // 3
_TRANSPOSE = "If the new cells are the columns, set transpose (--transpose)"


class Genes(NamedTuple):
    """The columns that the components were found on."""

    tables: Sequence[Table]
    used: Array
    """Marks those that the components involve."""
    dropped: Array | None
    """Marks the columns of the first input that are not among them."""


class NewRows(NamedTuple):
    """Rows that have been read, and that are prepared a range at a time."""

    length: int
    tables: Tables
    ranges: Callable[[], Iterator[CSR]]
    """Gives them in the old columns, normalised and log-transformed as the old rows were."""


@contextmanager
def new_rows(
    source: Any,
    mode: JoinMode | None,
    reader: Reader,
    genes: Genes,
    parameters: Mapping[str, Any],
    transpose: bool,
) -> Iterator[NewRows]:
    """Read a matrix into a temporary store, which lasts until the block ends. No row is filtered out."""
    matrix = matrices.open_matrix(source, mode, reader, run_nnz(_MOST_NNZ))
    is_joined = isinstance(matrix, matrices.Shards) and matrix.total != 1 and parameters["join"]
    changes = {name: parameters[name] for name in ("normalize", "log1p")}
    settings = Settings.of(
        workers=1, product="Ax", transpose=transpose, join="union" if is_joined else None, **changes
    )
    shards = matrix if isinstance(matrix, matrices.Shards) else matrices.as_shards(matrix, reader)
    with TemporaryDirectory(prefix="kofn-rows-") as folder:
        store = DirectoryStore(Path(folder))
        staged = stage(shards, reader, Stager(store, "runs/", settings, _MOST_NNZ), Progress())
        staged, notes = prepared(staged, store, "labels/", settings, _MOST_NNZ, Journal(Progress()))
        (length, width), (rows, columns) = staged.info.shape, staged.labels(store)
        places = _places(genes, list(columns.tables()), width, notes)
        tables = with_unique_names(rows.tables, notes)
        tables()  # This adds its note.
        reader.keep(notes)
        (found,) = np.nonzero(places >= 0)
        moving = sp.csr_array((np.ones(len(found)), (places[found], found)), (width, len(places)))

        def prepare(span: tuple[int, int]) -> CSR:
            A: CSR = staged.rows(store, span) @ moving
            if not settings.changes_values:
                return A
            sums = A.sum(axis=1) if settings.normalize else None
            return transformed(A, (span[0], 0), sums, settings, is_single=parameters["is_single"])

        yield NewRows(length, tables, lambda: map(prepare, staged.row_ranges(_MOST_NNZ) if length else []))


def _places(genes: Genes, new: list[Table], width: int, notes: list[str]) -> Array:
    """Give for each old column its place among the ``width`` new ones, or -1."""
    old_names, new_names = ([name for table in own for name in table.names] for own in (genes.tables, new))
    count = len(genes.used)
    in_input = np.arange(count) if genes.dropped is None else np.flatnonzero(~genes.dropped)
    input_width = count if genes.dropped is None else len(genes.dropped)
    # Names that are only positions, as anndata fills them in, say nothing.
    is_named = all(
        names not in ([], list(map(str, positions)))
        for names, positions in ((old_names, in_input), (new_names, range(width)))
    )
    if width == input_width and (not is_named or [new_names[i] for i in in_input] == old_names):
        return in_input
    if not is_named and width == count:
        return np.arange(count)
    if not is_named:
        widths = " or ".join(f"{own:,}" for own in dict.fromkeys((input_width, count)))
        raise InputError(
            f"the new rows have {width:,} columns, and the components need {widths}, since without names on "
            f"both sides they are matched by position. {_TRANSPOSE}"
        )
    places = _matched(old_names, new_names)
    if (places < 0).all():  # One side may have ids for names, and the other symbols.
        pairs = [(old_names, own) for own in _texts(new)] + [(own, new_names) for own in _texts(genes.tables)]
        places = max((_matched(*pair) for pair in pairs), key=lambda own: (own >= 0).sum(), default=places)
    lacking = [
        name for name, is_lacking in zip(old_names, genes.used & (places < 0), strict=True) if is_lacking
    ]
    if len(lacking) == genes.used.sum():
        raise InputError(
            f"the new rows have none of the components' genes, such as {first_few(lacking)}: their own are "
            f"named like {new_names[0]!r}. {_TRANSPOSE}"
        )
    if lacking:
        notes.append(
            f"the new rows{WARNING}they lack {len(lacking):,} of the components' {genes.used.sum():,} genes "
            f"({first_few(lacking)}), which are taken to be 0"
        )
    return places


def _matched(old: Sequence[str], new: Sequence[str]) -> Array:
    """Find each old name among the new. Names that repeat are paired in their order."""

    def numbered(names: Sequence[str]) -> Iterator[tuple[str, int]]:
        seen = Counter[str]()
        for name in names:
            seen[name] += 1
            yield name, seen[name]

    places = {name: place for place, name in enumerate(numbered(new)) if name[0]}
    return np.array([places.get(name, -1) for name in numbered(old)], np.int64)


def _texts(tables: Sequence[Table]) -> Iterator[list[str]]:
    for column in filter(None, (whole_column(tables, name) for name in column_names(tables))):
        yield np.array([*column.texts, ""], object)[column.values].tolist()
