"""Filtering the cells and genes of a staged matrix, with scanpy's definitions and in its tutorial's order.

A cell is a row and a gene a column. One pass over the rows counts the genes' cells, if ``min_cells`` asks for
that. A second measures the cells, and sums what the choice of variable genes needs.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import translate

import numpy as np
import scipy.sparse as sp
from msgspec import Struct
from msgspec.structs import replace

from kofn._types import CSR, Array
from kofn.backends.inputs.samples import Batches, Tables, batches_of, with_samples, with_unique_names
from kofn.backends.journal import Journal
from kofn.errors import WARNING, InputError
from kofn.formats.annotated.tables import Table, chosen, column_names, numbered, whole_column, with_columns
from kofn.formats.counts import are_counts
from kofn.linalg.genes import GeneMoments, GeneSums
from kofn.pipeline.encode.selection import Selection
from kofn.pipeline.encode.staged_stripes import Staged
from kofn.pipeline.encode.stored_labels import batch_key
from kofn.pipeline.encode.transforms import require_transformable
from kofn.pipeline.model.settings import Settings
from kofn.storage import records
from kofn.storage.store import Store

MITO_GENES = "MT-*"

_IN_MEMORY = re.compile(r"shard [\d,]+")


def prepared(
    staged: Staged, store: Store, folder: str, settings: Settings, most_nnz: int, journal: Journal
) -> tuple[Staged, list[str]]:
    """Settle what is encoded of a staged matrix, and the labels of that.

    Args:
        staged: The matrix.
        store: Where it lies.
        folder: Where new labels go. If it is the encoding's own folder for labels, they need not be copied.
        settings: They have the filters.
        most_nnz: About the most nonzeros to read at a time.
        journal: Makes each pass.

    Returns:
        The matrix with its selection and its new labels, and notes of what was done.
    """
    notes, labels = list[str](), staged.labels(store)
    tables: list[Tables] = [own.tables for own in labels]
    if len(staged.samples) > 1 and not any(_IN_MEMORY.fullmatch(name) for name, _ in staged.samples):
        tables[0] = with_samples(tables[0], staged.samples, staged.annotations, notes)
    elif not settings.selects:
        return staged, notes
    label_keys = list(staged.label_keys)
    if not settings.selects:
        new = [tables[0]()]
    else:
        filters = _Filters(staged, store, settings, most_nnz, journal, tables)
        staged = replace(staged, selection=filters.run())
        # Among all rows, so that a name does not depend on the filters.
        new = [filters.labels(0, with_unique_names(tables[0], notes)()), filters.labels(1, tables[1]())]
        notes += [f"the matrix{note}" for note in filters.notes]
    for axis, own in enumerate(new):
        label_keys[axis] = []
        for number, table in enumerate(own):
            label_keys[axis].append(batch_key(folder, axis, number))
            records.save(store, label_keys[axis][-1], table)
    return replace(staged, label_keys=(label_keys[0], label_keys[1])), notes


class _Counted(Struct, frozen=True):
    """For each gene, the cells of some rows that have it, of those that ``min_genes`` keeps."""

    counts: Array


class _Measured(Struct, frozen=True):
    """What some consecutive cells have shown."""

    cells: dict[str, Array]
    counts: Array
    """As in ``_Counted``."""
    sums: GeneSums
    are_whole: bool


def _together(parts: Iterable[_Measured], moments: GeneMoments) -> _Measured:
    """Join the measures of consecutive cells. Their sums are added to ``moments``."""
    cells, counts, are_whole = [], np.zeros(1, np.int64), True
    for part in parts:
        moments.add(part.sums)
        cells.append(part.cells)
        counts, are_whole = counts + part.counts, are_whole and part.are_whole
    joined = {name: np.concatenate([own[name] for own in cells]) for name in cells[0]}
    return _Measured(joined, counts, moments.sums, are_whole)


class _Filters:
    """One filtering. ``tables`` gives the labels of the rows and of the columns."""

    def __init__(
        self,
        staged: Staged,
        store: Store,
        settings: Settings,
        most_nnz: int,
        journal: Journal,
        tables: list[Tables],
    ) -> None:
        if staged.info.is_complex:
            raise InputError("the matrix is complex, and filters are for counts: leave them out")
        if 0 in staged.info.shape:
            raise InputError(f"the matrix has the shape {staged.info.shape}, so there is nothing to filter")
        self.notes: list[str] = []
        self._staged, self._store, self._settings, self._journal = staged, store, settings, journal
        self._ranges, self._tables, self._shape = staged.row_ranges(most_nnz), tables, staged.info.shape
        self._kept = [
            np.ones(length, bool) if own is None else own.copy()
            for own, length in zip(staged.in_all, self._shape, strict=True)
        ]
        self._in_all = self._kept[1].astype(float)
        self._mito = _mitochondrial(list(tables[1]()), settings)
        self._batches = journal.once(
            "batches", Batches, lambda: batches_of(tables[0], settings.batch_key, self._shape[0])
        )
        self._measures: list[dict[str, Array]] = [{}, {}]

    def run(self) -> Selection:
        settings, (cells, genes) = self._settings, self._kept
        for kept, what in ((cells, "rows"), (genes, "genes")):
            if not kept.any():
                raise InputError(f"the shards have no {what} in common: set join (--join) to union")
            if not kept.all():
                self.notes.append(f": kept the {kept.sum():,} of {len(kept):,} {what} that all shards have")
        left, moments = self._frequent_genes().astype(float), self._no_moments()

        def measure(numbers: range) -> _Measured:
            return _together((self._measure(left, *self._rows(i)) for i in numbers), self._no_moments())

        found = _together(
            self._journal.each("measuring cells", _Measured, measure, len(self._ranges)), moments
        )
        measures, counts, are_whole = found.cells, found.counts, found.are_whole
        self._drop(0, measures["n_genes"], "min_genes", "with fewer than {} genes", "genes")
        self._drop(1, counts, "min_cells", "in fewer than {} cells", "cells")
        self._drop(
            0, measures.get("pct_counts_mt"), "max_mito", "with {:g}% or more mitochondrial counts", "%"
        )
        self._measures = [measures, {"n_cells": counts, "n_cells_by_counts": counts}]
        if self._mito is not None:
            self._measures[1]["mt"] = self._mito
        filled = self._choose_genes(moments, are_whole) if settings.variable_genes else genes
        return Selection(cells, genes, filled, measures["total_counts"], int(counts[filled].sum()))

    def labels(self, axis: int, tables: Iterator[Table]) -> Iterator[Table]:
        """Give the labels of what is left along an axis, with its measures. Positions stand in for names."""
        kept = self._kept[axis]
        tables = tables if kept.all() else numbered(tables, len(kept))
        return chosen(with_columns(tables, len(kept), self._measures[axis]), kept)

    def _rows(self, number: int) -> tuple[slice, CSR]:
        return slice(*self._ranges[number]), self._staged.rows(self._store, self._ranges[number])

    def _no_moments(self) -> GeneMoments:
        return GeneMoments(self._batches.count * bool(self._settings.variable_genes), self._shape[1])

    def _frequent_genes(self) -> Array:
        """Mark the genes that ``min_cells`` keeps."""
        if not self._settings.min_cells:
            return self._kept[1]

        def count(numbers: range) -> _Counted:
            return _Counted(np.asarray(sum(self._count(*self._rows(i))[1] for i in numbers)))

        def total() -> _Counted:
            parts = self._journal.each("counting cells", _Counted, count, len(self._ranges))
            return _Counted(np.asarray(sum(part.counts for part in parts)))

        counts = self._journal.once("cells of each gene", _Counted, total).counts
        return np.asarray(self._kept[1] & (counts >= self._settings.min_cells))

    def _count(self, rows: slice, A: CSR) -> tuple[Array, Array]:
        """Count each cell's genes, and for each gene the cells that have it and enough others."""
        pattern = _pattern(A)
        genes = np.diff(A.indptr) if self._in_all.all() else pattern @ self._in_all
        passing = self._kept[0][rows] & (genes >= (self._settings.min_genes or 0))
        return genes.astype(np.int64), (pattern.T @ passing.astype(float)).astype(np.int64)

    def _measure(self, genes: Array, rows: slice, A: CSR) -> _Measured:
        """Measure some cells over the ``genes`` that are left, which are marked with 1."""
        settings, (all_genes, counts), totals = self._settings, self._count(rows, A), A @ genes
        if settings.changes_values:
            require_transformable(A, (rows.start, 0), totals if settings.normalize else None, settings)
        by_counts = all_genes if genes.all() else (_pattern(A) @ genes).astype(np.int64)
        cells = {"n_genes": all_genes, "n_genes_by_counts": by_counts, "total_counts": totals}
        passing = self._kept[0][rows] & (all_genes >= (settings.min_genes or 0))
        if self._mito is not None:
            cells["total_counts_mt"] = A @ (genes * self._mito)
            with np.errstate(invalid="ignore", divide="ignore"):
                cells["pct_counts_mt"] = 100 * cells["total_counts_mt"] / totals
            passing &= settings.max_mito is None or cells["pct_counts_mt"] < settings.max_mito
        if not settings.variable_genes:
            return _Measured(cells, counts, GeneSums(), False)
        are_whole = not settings.log1p and (bool(settings.normalize) or are_counts(A.data[:1000]))
        if settings.normalize:
            A.data *= np.repeat(settings.normalize / np.where(totals > 0, totals, 1), np.diff(A.indptr))
        if not settings.log1p:  # Then the values are taken to be logarithms already.
            with np.errstate(over="ignore"):
                np.expm1(A.data, out=A.data)
        moments = self._no_moments()
        moments.add_rows(A, np.where(passing, self._batches.of_rows[rows], -1))
        return _Measured(cells, counts, moments.sums, are_whole)

    def _drop(self, axis: int, measure: Array | None, setting: str, rule: str, unit: str) -> None:
        """Apply one filter to the cells (``axis`` 0) or the genes, and note what it has dropped."""
        if (limit := getattr(self._settings, setting)) is None or measure is None:
            return
        kept, what = self._kept[axis], ("cells", "genes")[axis]
        met = measure[kept]
        kept &= measure < limit if setting == "max_mito" else measure >= limit
        if not kept.any():
            known = met[~np.isnan(met)] if not np.isnan(met).all() else np.zeros(1)
            least, *quartiles, most = (f"{own:.4g}" for own in np.quantile(known, [0, 0.25, 0.5, 0.75, 1]))
            hint = ". If the cells are the columns, add transpose (--transpose)" * (setting != "max_mito")
            raise InputError(
                f"{setting} (--{setting.replace('_', '-')}) is {limit:g}, which leaves none of the "
                f"{len(met):,} {what}: they have from {least} to {most} {unit}, with the quartiles "
                f"{', '.join(quartiles)}{hint}"
            )
        dropped = len(met) - int(kept.sum())
        self.notes.append(f": dropped {dropped:,} of {len(met):,} {what}, {rule.format(limit)}")

    def _choose_genes(self, moments: GeneMoments, are_unlogged: bool) -> Array:
        settings, (cells, genes) = self._settings, self._kept
        assert settings.variable_genes is not None
        names = None
        if settings.batch_key:
            names = [name for table in chosen(self._tables[1](), genes) for name in table.names]
        for name, values in moments.choose(
            settings.variable_genes, self._batches.of_rows[cells], genes, names
        ).items():
            self._measures[1][name] = np.zeros(len(genes), values.dtype)
            self._measures[1][name][genes] = values
        filled = self._measures[1]["highly_variable"]
        by_batch = f", by {settings.batch_key}" * bool(settings.batch_key)
        self.notes.append(f": chose {filled.sum():,} of {genes.sum():,} genes as highly variable{by_batch}")
        if are_unlogged:
            self.notes.append(f"{WARNING}{UNLOGGED}")
        return filled


UNLOGGED = "variable genes are chosen on logarithms, and these values are not such: add log1p (--log1p)"


def _pattern(A: CSR) -> CSR:
    return sp.csr_array((np.ones(len(A.data)), A.indices, A.indptr), A.shape)


def _mitochondrial(genes: Sequence[Table], settings: Settings) -> Array | None:
    """Mark the mitochondrial genes, by their names or else by the first annotation that has any."""
    patterns = [own.strip() for own in (settings.mito_genes or MITO_GENES).split(",")]
    wanted = re.compile(
        "|".join(translate(re.sub(r"[?[]", r"[\g<0>]", own)) for own in patterns), re.IGNORECASE
    )
    names = [name for table in genes for name in table.names]
    if any(marks := [bool(wanted.match(name)) for name in names]):
        return np.array(marks)
    texts = [name for name in column_names(genes) if all(_is_text(table, name) for table in genes)]
    for column in filter(None, (whole_column(genes, name) for name in texts)):
        if (
            found := np.array([*(bool(wanted.match(text)) for text in column.texts), False])[column.values]
        ).any():
            return np.asarray(found)
    if settings.max_mito is None:
        return None
    looked = f"among their names, such as {names[0]!r}" if names else "since the columns have no names"
    raise InputError(
        f"max_mito (--max-mito) found no gene like {' or '.join(patterns)} {looked}"
        f"{f', nor in their annotations {texts}' * bool(texts)}. Name the mitochondrial genes with "
        "mito_genes, as in --mito-genes 'mt:*' or --mito-genes ENSG00000198888,ENSG00000198763. If the genes "
        "are the rows, add transpose (--transpose)"
    )


def _is_text(table: Table, name: str) -> bool:
    return name not in table.columns or table.columns[name].kind != "number"
