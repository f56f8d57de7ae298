"""Choosing the columns of a PCA: by their dispersion, as scanpy's variable genes, or from a list."""

import re
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.api.handle import GeneChoice
from kofn.api.matrix import CodedMatrix
from kofn.backends.inputs.filters import UNLOGGED
from kofn.backends.inputs.samples import Batches, batches_of
from kofn.backends.stored_entries import rectangles
from kofn.errors import InputError, warn
from kofn.formats.counts import way_to_counts
from kofn.linalg.genes import GeneMoments, GeneSums
from kofn.linalg.pca import most_dispersed, standardised
from kofn.pipeline.model.arguments import whole

_BARCODE = re.compile(r"[ACGT]{12,}")


def require_matrix(M: Any, function: str) -> None:
    if not isinstance(M, CodedMatrix):
        raise InputError(
            f"{function} takes a matrix that cluster.encode or cluster.open gave, and not its transpose or "
            'an array: write cluster.encode(A, scheme="hedged", product="Ax"), with transpose=True if need be'
        )


def variable_genes(M: CodedMatrix, count: int = 2000, *, batch_key: str | None = None) -> Array:
    """Choose the most variable genes, as scanpy's ``highly_variable_genes`` does with its default flavour.

    The caller reads the matrix once for this. Workers take part only if it is coded, and then see no more
    than they do of any product.

    Args:
        M: Cells × genes, with the logarithms of normalised counts, as ``normalize`` and ``log1p`` give them.
        count: How many genes. Without batches, those that tie with the last are chosen too.
        batch_key: An annotation of the rows, such as "sample". Genes are then chosen in each batch, and are
            ranked first by the number of batches that chose them. A row that has no batch is left out.

    Returns:
        A mask, for the argument ``columns`` of ``pca``.

    >>> counts = [[1, 0, 4, 2], [1, 9, 5, 2], [2, 0, 4, 3]]
    >>> int(kofn.variable_genes(cluster.encode(counts, scheme="hedged", log1p=True), 4).sum())
    4
    """
    require_matrix(M, "variable_genes")
    handle, asked = M._handle, (whole("the number of variable genes", count, 1), batch_key)
    settings, (rows, genes) = handle.manifest.encoding.settings, M.shape
    if settings.variable_genes:
        if asked != (settings.variable_genes, settings.batch_key):
            raise InputError(
                f"{handle.manifest.label} has only the values of the genes that variable_genes="
                f"{settings.variable_genes} and batch_key={settings.batch_key!r} chose: give the same, or "
                "encode it again without them"
            )
        return filled_columns(M)
    if handle.manifest.is_complex or not (rows and genes):
        raise InputError(
            f"variable genes are chosen among real counts, and the matrix is {M.dtype} {M.shape}"
        )
    session = M._session
    batches = session.journal.once(
        "batches", Batches, lambda: batches_of(lambda: handle.tables(0), batch_key, rows)
    )
    count_of_parts, read = rectangles(session, M._manifest, M.timeout)

    def measure(numbers: range) -> GeneSums:
        own = GeneMoments(batches.count, genes)
        for part in map(read, numbers):
            with np.errstate(over="ignore"):
                np.expm1(part.matrix.data, out=part.matrix.data)
            own.add_rows(part.matrix, batches.of_rows[part.rows], part.column)
        return own.sums

    moments = GeneMoments(batches.count, genes)
    for sums in session.journal.each("measuring genes", GeneSums, measure, count_of_parts):
        moments.add(sums)
    names = None if batch_key is None else list(handle.labels(1) or ())
    statistics = moments.choose(count, batches.of_rows, np.ones(genes, bool), names)
    are_whole = all(stripe.largest_integer is not None for stripe in handle.manifest.stripes)
    if not settings.log1p and (settings.normalize or are_whole):
        warn(UNLOGGED)
    handle.gene_choice = GeneChoice(*asked, statistics)
    return statistics["highly_variable"].copy()


def filled_columns(M: CodedMatrix) -> Array:
    """Mark the columns whose values were kept when the matrix was encoded."""
    if not M._manifest.encoding.settings.variable_genes:
        return np.ones(M.shape[1], bool)
    return np.concatenate([table.columns["highly_variable"].values for table in M._handle.tables(1)])


def top_columns(M: CodedMatrix, count: int) -> Array:
    """Choose the columns of highest dispersion, which is the variance ÷ the mean's magnitude.

    It takes no product. The values are those that were encoded, after ``normalize`` and ``log1p``. Of equals,
    the earlier is chosen.

    The result is a mask, for the argument ``columns`` of ``pca``. A matrix that has no more than ``count``
    columns gives them all. Columns that are centred or scaled already give a ``KofnWarning``.

    >>> kofn.top_columns(cluster.encode([[1, 0, 4], [1, 9, 5]]), 2)
    array([False,  True,  True])
    """
    count, means, variances = whole("the number of top columns", count, 1), M.mean(axis=0), M.var(axis=0)
    if count < M.shape[1] and (done := standardised(means, variances, M.shape[0])):
        warn(
            f"the columns seem to be {done} already, so their dispersion (variance ÷ mean) means nothing, "
            "and top_columns (--top-columns) picks noise: choose the columns on the unscaled values and pass "
            f"them as columns (--columns), keep all columns or, {way_to_counts(M._assumed)}"
        )
    return most_dispersed(means, variances, count)


def seems_transposed(M: CodedMatrix) -> str | None:
    """Say why M's rows may not be the samples that a PCA needs, or give None.

    10x writes a column for each cell. Elsewhere, samples usually outnumber features.

    >>> kofn.seems_transposed(cluster.encode(np.ones((2, 5))))[:47]
    'the matrix has fewer rows (2) than columns (5).'
    """
    rows, columns = M.shape
    row, column = (next(iter(M._handle.labels(axis) or ()), "") for axis in (0, 1))
    fix = "The rows must be the samples, such as cells: if they are not, add --transpose"
    if _BARCODE.search(column):
        return f"the columns are named like cells' barcodes. {fix}"
    if rows < columns and not _BARCODE.search(row):
        return f"the matrix has fewer rows ({rows:,}) than columns ({columns:,}). {fix}"
    return None
