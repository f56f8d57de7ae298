"""Rows that come from several files: which sample each is of, and telling apart names that repeat."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.annotated.tables import Column, Table, column_names, whole_column, with_columns

Tables = Callable[[], Iterator[Table]]
"""Gives all the tables of an axis, each time that it is called."""

_SUFFIXES = re.compile(r"(\.[A-Za-z]\w*)?(\.(gz|bz2|xz|zip))?$")
# What 10x's and other tools call every sample's files and folders.
_COMMON = re.compile(
    r"[._-]?((raw|filtered)_)?((feature|gene|peak)_bc_matri(x|ces)|matrix|cells_x_genes)$|^outs$"
)


def with_samples(
    tables: Tables, samples: Sequence[tuple[str, int]], taken: list[str], notes: list[str]
) -> Tables:
    """Add the column "sample" to the rows of these files, each of which is given with its number of rows.

    ``taken`` are the columns that they have already.
    """
    (paths, lengths), name = zip(*samples, strict=True), "sample"
    codes = np.repeat(np.arange(len(paths), dtype=np.min_scalar_type(-len(paths))), lengths)
    if name in taken:
        name = "sample_file"
        notes.append(f"the matrix: its files have their own column 'sample', so their names are in {name!r}")
    return lambda: with_columns(tables(), len(codes), {name: Column("category", codes, sample_names(paths))})


def with_unique_names(tables: Tables, notes: list[str]) -> Tables:
    """Tell apart the names that repeat, as anndata's ``obs_names_make_unique`` does.

    Nothing is read or noted until the tables are first asked for.
    """

    @cache
    def hashes() -> tuple[Array, Array] | None:
        every = np.fromiter(chain.from_iterable(map(hash, table.names) for table in tables()), np.int64)
        distinct, counts = np.unique(every, return_counts=True)
        if not (repeats := len(every) - len(distinct)):
            return None
        notes.append(
            f"the matrix: {repeats:,} names of rows repeat earlier ones, and got -1, -2 and so on added"
        )
        return distinct, distinct[counts > 1]

    return lambda: _told_apart(tables(), *found) if (found := hashes()) else tables()


def sample_names(paths: Sequence[str]) -> list[str]:
    """Name each sample by its file, without the suffix. Where that is too little, its folders are added."""
    parts = []
    for path in paths:
        *folders, file = re.split(r"[/\\]|: ", path)
        stem = _SUFFIXES.sub("", file) or file
        parts.append([own for name in (*folders, stem) if (own := _COMMON.sub("", name))] or [stem])
    for depth in range(1, 1 + max(map(len, parts))):
        for names in (
            [own[-min(depth, len(own))] for own in parts],
            ["/".join(own[-depth:]) for own in parts],
        ):
            if len(set(names)) == len(names):
                return names
    return [f"{own[-1]}-{number}" for number, own in enumerate(parts)]


def _told_apart(tables: Iterator[Table], taken: Array, repeated: Array) -> Iterator[Table]:
    """Number the repeats of each name, given the sorted hashes of all names and of those that repeat."""
    seen, made = Counter[str](), set[str]()

    def unique(name: str) -> str:
        new = name
        while seen[name] and (new in made or taken[np.searchsorted(taken[:-1], hash(new))] == hash(new)):
            new = f"{name}-{seen[name]}"
            seen[name] += 1
        made.add(new)
        seen[name] = max(1, seen[name])
        return new

    for table in tables:
        names = list(table.names)
        for place in np.flatnonzero(np.isin(np.fromiter(map(hash, names), np.int64), repeated)).tolist():
            names[place] = unique(names[place])
        yield Table(names, table.columns)


class Batches(Struct, frozen=True):
    """Each row's batch, or -1 where that is missing; and the number of batches."""

    of_rows: Array
    count: int


def batches_of(tables: Tables, key: str | None, rows: int) -> Batches:
    """Give the rows' batches by the annotation ``key``. None puts all in one."""
    if key is None:
        return Batches(np.zeros(rows, np.int8), 1)
    if (column := whole_column(tables(), key)) is None:
        known = ", ".join(column_names(tables())) or "none"
        hint = '. Only the rows of several files get a column "sample"' * (key == "sample")
        raise InputError(f"batch_key (--batch-key) is {key!r}, but the rows' annotations are: {known}{hint}")
    if (column.values < 0).all():
        raise InputError(f"every value of the annotation {key!r} is missing: choose another batch_key")
    return Batches(column.values.astype(np.min_scalar_type(-len(column.texts))), len(column.texts))
