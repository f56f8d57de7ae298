"""``pca``: its arguments are checked here, and the matrix's products go to ``linalg``."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.api import sums
from kofn.api.columns import mask_of, require_matrix
from kofn.api.components import PrincipalComponents, ScoredRows
from kofn.api.matrix import CodedMatrix
from kofn.backends.inputs.matrices import Shards
from kofn.backends.inputs.new_rows import Genes
from kofn.backends.inputs.samples import with_unique_names
from kofn.backends.stored_entries import Rectangle, rectangles
from kofn.errors import InputError, TooManyFailures, warn
from kofn.formats.annotated.tables import column_names, with_columns
from kofn.formats.arrays import as_vectors
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.reading import Reader
from kofn.linalg.pca import clipped, decompose, scoring
from kofn.linalg.scatter import Moments, Products, Search
from kofn.pipeline.encode.selection import spread
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import SELECTION, InjectedFaults, number, whole, yes_or_no

T = TypeVar("T")

_ATTEMPTS = 8


def _outlasting_losses(product: Callable[[], T]) -> T:
    """Repeat a product that has lost too many workers. They are replaced, so a long job can go on."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(TooManyFailures):
            return product()
    return product()


def pca(
    M: CodedMatrix,
    k: int = 50,
    *,
    center: bool = True,
    scale: bool = False,
    columns: Any = None,
    seed: int = 0,
    tolerance: float = 2e-5,
    most_passes: int = 500,
    max_value: float | None = None,
) -> PrincipalComponents:
    """Find the first k principal components of a t × r matrix of samples, with their variances and scores.

    Each row is a sample. Definitions and signs are scikit-learn's. The dense, centred matrix is never formed.

    Args:
        M: The matrix, encoded so that it gives ``M.gram``. Hedged for ``product="Ax"`` is fastest.
        k: How many components.
        center: Whether to subtract each column's mean. Without that, this is a truncated SVD.
        scale: Whether to divide each column by its standard deviation, as ``StandardScaler`` does.
        columns: The columns to use, as a mask, as indices or as labels. By default all. A mask may have zeros
            and ones, and one that is a pandas Series is matched by its labels.
        seed: Picks the first vectors. On a hedged matrix, the same seed gives the same bits under any faults.
        tolerance: The search ends when each residual is at most this share of its eigenvalue.
        most_passes: It also ends after about so many products, with a warning, and keeps what it has.
        max_value: With ``scale``, clip the scaled values at ± this, and centre them again, as scanpy's
            ``scale`` and ``pca`` do. The deviations then have scanpy's divisor, t − 1. The caller reads the
            matrix once, and encodes the clipped columns as a matrix of their own.

    >>> M = cluster.encode([[0, 0], [3, 4], [6, 8]], scheme="hedged", product="Ax")
    >>> p = kofn.pca(M, 1)
    >>> p.components, p.explained_variance, p.scores.round(9).ravel() + 0
    (array([[0.6, 0.8]]), array([25.]), array([-5.,  0.,  5.]))
    """
    require_matrix(M, "pca")
    center, scale, mask = yes_or_no("center", center), yes_or_no("scale", scale), mask_of(M, columns)
    if max_value is not None and not (number("max_value", max_value) and scale and M.dtype == float):
        raise InputError(
            "max_value (--max-value) clips real, scaled values: give one above 0, with scale (--scale)"
        )
    rows, limit = M.shape[0], min(M.shape[0], int(mask.sum()))
    if rows < 2 and center:
        raise InputError(f"a variance takes at least 2 rows, and the matrix has {rows}; is it transposed?")
    if whole("k", k, 1) > limit:
        raise InputError(
            f"{rows:,} rows and {mask.sum():,} columns have at most {limit:,} components: lower k"
        )
    M._handle.require_open()  # After a fork, this is what gives the matrix a session in the new process.
    search = Search(
        rng=np.random.default_rng(whole("seed", seed, 0)),
        tolerance=number("tolerance", tolerance, 1),
        most_passes=whole("most_passes", most_passes, 1),
        entropy=M._session.backend.entropy,
        progress=partial(M._session.progress.stage, "finding components"),
    )
    worked, offset = M, None
    if max_value is not None:
        mean, deviations = _standardising(M, center)
        worked, zeros = _clipped(M, mask, mean, deviations, float(max_value), center)
    found = decompose(
        _products(worked), _moments(worked), mask, k, search, center=center, scale=scale and worked is M
    )
    notes, scored = list[str](), found
    if max_value is not None:
        found, offset = found._replace(mean=mean, scale=deviations), np.where(mask, found.mean + zeros, 0)
    for caveat in found.warnings:
        warn(caveat)

    def score(count: int, take: Callable[[Iterator[Array]], T]) -> T:
        M._handle.require_open()
        return _with_scores(worked, *scoring(scored.components[:count], scored.mean, scored.scale), take)

    settings, handle = M._manifest.encoding.settings, M._handle
    parameters = {name: getattr(settings, name) for name in ("transpose", *SELECTION, "normalize", "log1p")}
    parameters |= {"is_single": M._manifest.is_single, "center": center, "scale": scale, "seed": int(seed)}
    parameters["max_value"] = None if max_value is None else float(max_value)
    genes, tables = handle.tables(1), partial(handle.tables, 0)
    if (choice := handle.gene_choice) and np.array_equal(choice.statistics["highly_variable"], mask):
        genes = with_columns(genes, len(mask), choice.statistics)
        parameters |= {"variable_genes": choice.genes, "batch_key": choice.batch_key}
    is_of_samples = not {"sample", "sample_file"}.isdisjoint(column_names(islice(tables(), 1)))
    labelled = with_unique_names(tables, notes) if is_of_samples and not settings.selects else tables
    return PrincipalComponents(
        M,
        **found._asdict(),
        notes=notes,
        parameters=parameters,
        offset=offset,
        _rows=ScoredRows(rows, labelled, score, settings.selects),
        _genes=Genes(list(genes), mask, M._manifest.dropped_columns),
    )


def _with_scores(M: CodedMatrix, weights: Array, shift: Array, take: Callable[[Iterator[Array]], T]) -> T:
    """Pass ``M @ weights - shift`` to ``take``, a range of rows at a time."""
    M._session.progress.stage("scoring")

    def shifted(ranges: Iterator[Array]) -> T:
        return take(np.subtract(own, shift, out=own) for own in ranges)

    return _outlasting_losses(lambda: M._session.in_rows(M._manifest, weights, M.timeout, shifted))


def _standardising(M: CodedMatrix, center: bool) -> tuple[Array, Array]:
    """Give what scanpy subtracts from each column, and what it divides it by."""
    means, variances, _ = _moments(M)
    if not np.isfinite(variances).all():
        raise InputError("the squares of the matrix's values overflow: scale it down")
    deviations = np.sqrt(variances * M.shape[0] / max(1, M.shape[0] - 1))
    is_constant = deviations <= 4 * np.finfo(float).eps * abs(means)
    return means * center, np.where(is_constant, 1.0, deviations)


def _clipped(
    M: CodedMatrix, mask: Array, mean: Array, deviations: Array, limit: float, center: bool
) -> tuple[CodedMatrix, Array]:
    """Encode what ``clipped`` makes of the columns in ``mask``, with as much hidden as M has.

    Gives that matrix, whose other columns are not to be used, and what a zero becomes in each column.
    """
    session, manifest, zeros = M._session, M._manifest, np.zeros(len(mask))
    settings = replace(manifest.encoding.settings.as_it_stands(), product="both")
    if not (settings.hide or settings.privacy):
        settings = replace(settings, scheme="hedged", exact=False, product=Product.AX.value)
    # The pattern of hidden values must show neither which columns were chosen nor which values were clipped.
    keeps_pattern = settings.hide == "values"

    def chunk(part: Rectangle) -> tuple[int, Chunk]:
        own = mask[part.columns] | keeps_pattern
        chosen = part.column + np.flatnonzero(own)
        A = part.matrix if own.all() else part.matrix[:, np.flatnonzero(own)]
        A, zeros[chosen] = clipped(A, mean[chosen], deviations[chosen], limit, center=center)
        if keeps_pattern:
            A.data[A.data == 0] = np.finfo(float).tiny
        return 0, Chunk(spread(A, own), Extent(manifest.label, manifest.shape), (part.row, part.column))

    shards = Shards(manifest.label, map(chunk, rectangles(session, manifest, M.timeout)[1]), 1, "entries")
    derived = CodedMatrix(session, session.backend.encode(shards, None, settings, Reader(), session.progress))
    derived.timeout = M.timeout
    return derived, zeros


def _products(M: CodedMatrix) -> Products:
    """Give M's products as functions, or refuse a matrix that was not encoded for them."""
    manifest, session, errors = M._manifest, M._session, [0.0]
    passes = len(manifest.steps(manifest.choose(Product.GRAM)))

    def times(product: Product, X: Array) -> Array:
        arguments = manifest, product, as_vectors(X), InjectedFaults(), M.timeout
        Y, report = _outlasting_losses(lambda: session.multiply(*arguments, recorded=False))
        if M.code.exact or M.code.weight > 1:
            errors.append(report.error_estimate or 0.0)
        return np.asarray(Y)

    def triangle(mask: Array, checked: bool) -> Array:
        return _outlasting_losses(lambda: session.gram_matrix(manifest, mask, M.timeout, checked=checked))

    return Products(
        rows=M.shape[0],
        dtype=M.dtype,
        forward=partial(times, Product.AX),
        adjoint=lambda Y: times(Product.ATX, Y.conj()).conj(),
        gram=partial(times, Product.GRAM),
        gram_passes=passes,
        triangle=triangle if passes == 1 and not manifest.is_complex else None,
        coding_error=lambda: max(errors),
    )


def _moments(M: CodedMatrix) -> Moments:
    with np.errstate(over="ignore", invalid="ignore"):  # What has overflowed is refused later, in one line.
        return Moments(M.mean(axis=0), M.var(axis=0), sums.column_counts(M._handle))
