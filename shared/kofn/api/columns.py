"""Choosing the columns of a PCA: by their dispersion, as scanpy's variable genes, or from a list."""

from collections import Counter
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.api.handle import GeneChoice
from kofn.api.matrix import CodedMatrix
from kofn.backends.inputs.filters import UNLOGGED
from kofn.backends.inputs.samples import batches_of
from kofn.backends.inputs.vectors import first_few, in_order
from kofn.backends.progress import steps
from kofn.backends.stored_entries import rectangles
from kofn.errors import InputError, warn
from kofn.formats.arrays import labels_of
from kofn.formats.counts import way_to_counts
from kofn.linalg.genes import GeneMoments, sums_by_batch
from kofn.linalg.pca import most_dispersed, standardised
from kofn.pipeline.model.settings import whole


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
        return _filled(M)
    if handle.manifest.is_complex or not (rows and genes):
        raise InputError(
            f"variable genes are chosen among real counts, and the matrix is {M.dtype} {M.shape}"
        )
    batches, batch_count = batches_of(lambda: handle.tables(0), batch_key, rows)
    moments = GeneMoments(batch_count, genes)
    total, parts = rectangles(M._session, M._manifest, M.timeout)
    for part in steps(M._session.progress, "measuring genes", parts, total):
        with np.errstate(over="ignore"):
            np.expm1(part.matrix.data, out=part.matrix.data)
        moments.add(sums_by_batch(part.matrix, batches[part.rows]), part.column)
    names = None if batch_key is None else list(handle.labels(1) or ())
    statistics = moments.choose(count, batches, np.ones(genes, bool), names)
    are_whole = all(stripe.largest_integer is not None for stripe in handle.manifest.stripes)
    if not settings.log1p and (settings.normalize or are_whole):
        warn(UNLOGGED)
    handle.gene_choice = GeneChoice(*asked, statistics)
    return statistics["highly_variable"].copy()


def _filled(M: CodedMatrix) -> Array:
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


def mask_of(M: CodedMatrix, columns: Any) -> Array:
    """Which of M's columns a mask, some indices or some labels name. None names all that have values."""
    length = M.shape[1]
    if columns is None:
        return _filled(M)
    given = np.asarray(sorted(columns) if isinstance(columns, set | frozenset) else columns)
    if given.dtype == object:
        given = np.array(given.tolist())
    if given.ndim == 1 and _is_mask(given, length, has_labels=bool(labels_of(columns)[0])):
        if hasattr(columns, "iloc"):
            given = np.asarray(in_order(columns, M._handle.labels, 1, "columns"))
        given = given.astype(int).astype(bool)
    if given.ndim != 1 or not len(given) or given.dtype.kind not in "biuUT":
        raise InputError("columns must be a mask, or a list of at least one index or label")
    if given.dtype == bool:
        if len(given) != length or not given.any():
            raise InputError(f"as a mask, columns must have {length:,} entries, and some must be True")
        return given.copy()
    if given.dtype.kind in "UT":
        return _labelled(M, given.tolist())
    if outside := given[(given < -length) | (given >= length)].tolist():
        raise InputError(f"there is no column {outside[0]}: they are 0 to {length - 1}")
    mask = np.zeros(length, bool)
    mask[given] = True
    return mask


def _is_mask(given: Array, length: int, *, has_labels: bool) -> bool:
    """Tell whether these are truth values, or are zeros and ones that cannot be meant as indices."""
    if given.dtype.kind not in "iufUT":
        return bool(given.dtype == bool)
    is_binary = np.isin(given, ("0", "1") if given.dtype.kind in "UT" else (0, 1)).all()
    repeats = len(set(given.tolist())) < len(given)
    return bool(is_binary and (len(given) > 2 or (len(given) == length and (repeats or has_labels))))


def _labelled(M: CodedMatrix, names: list[str]) -> Array:
    if (labels := M.labels(1)) is None:
        raise InputError(f"the matrix's columns have no labels, so {names[0]!r} names none: give indices")
    counts = Counter(labels)
    for problem, count in (("no", 0), ("more than one", 2)):
        if found := [name for name in names if min(counts[name], 2) == count]:
            raise InputError(
                f"the matrix has {problem} column named {first_few(found)}; "
                f"leave these out, or give indices. Its first column is named {labels[0]!r}"
            )
    wanted = set(names)
    return np.array([label in wanted for label in labels])
