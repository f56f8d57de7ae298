"""``pca`` and its result. The arguments are checked here, and the matrix's products go to ``linalg``."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from os import PathLike
from typing import Any, TypeVar

import numpy as np

from kofn._types import Array
from kofn.api import sums
from kofn.api.matrix import CodedMatrix
from kofn.backends.inputs.vectors import first_few, in_order
from kofn.errors import InputError, TooManyFailures, warn
from kofn.formats import pca_files
from kofn.formats.arrays import as_vectors, labels_of
from kofn.formats.counts import way_to_counts
from kofn.formats.output_files import Output
from kofn.linalg.pca import decompose, most_dispersed, scoring, standardised
from kofn.linalg.scatter import Moments, Products, Search
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import InjectedFaults, number, whole, yes_or_no

T = TypeVar("T")

_ATTEMPTS = 8


def _outlasting_losses(product: Callable[[], T]) -> T:
    """Repeat a product that has lost too many workers. They are replaced, so a long job can go on."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(TooManyFailures):
            return product()
    return product()


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    """The first k principal components of a t × r matrix A, as ``kofn.pca`` gives them.

    Attributes:
        matrix: The encoded matrix, which must stay open until the scores have been taken.
        components: A k × r array with a unit vector in each row, which is zero outside ``columns``.
        explained_variance: The variance of each component's scores.
        explained_variance_ratio: Its share of the variance of all the columns that were used.
        singular_values: The singular values of the centred and scaled matrix.
        mean: What was subtracted from each of the r columns: zeros, with ``center=False``.
        scale: What each was then divided by: ones, unless ``scale=True``.
        columns: A mask of the columns that were used.
        is_centered: Whether the means were subtracted.
        passes: The products that it took, without the scores.
        converged: Whether every residual is within the tolerance.
        warnings: The warnings that ``pca`` issued.
    """

    matrix: CodedMatrix
    components: Array = field(repr=False)
    explained_variance: Array = field(repr=False)
    explained_variance_ratio: Array = field(repr=False)
    singular_values: Array = field(repr=False)
    mean: Array = field(repr=False)
    scale: Array = field(repr=False)
    columns: Array = field(repr=False)
    is_centered: bool
    passes: int
    converged: bool
    warnings: list[str] = field(repr=False)

    @cached_property
    def scores(self) -> Array:
        """The rows' t × k coordinates, ``(A - mean) / scale @ components.T``, computed at the first use."""
        return self.sample_scores(max(1, self.matrix.shape[0]))

    def sample_scores(self, most: int, components: int | None = None) -> Array:
        """Compute the scores of evenly spaced rows, in one product, without holding those of the others.

        The result has no more rows than ``most``: the first, and every so many after it. ``components`` says
        how many of the first components to give, which is by default all.

        >>> M = cluster.encode([[0], [1], [2], [5]], scheme="hedged", product="Ax")
        >>> kofn.pca(M, 1).sample_scores(2).ravel()
        array([-2.,  0.])
        """
        chosen, rows = self.components[:components], self.matrix.shape[0]
        step = -(-rows // whole("most", most, 1))

        def take(ranges: Iterator[Array]) -> Array:
            sample, start = np.empty((-(-rows // step), len(chosen)), chosen.dtype), 0
            for scores in ranges:
                own = scores[-start % step :: step]
                sample[-(-start // step) :][: len(own)], start = own, start + len(scores)
            return sample

        return self._with_scores(chosen, take)

    def write(self, path: str | PathLike[str]) -> None:
        """Write the result with the input's labels, a range of rows at a time, whole or not at all.

        ``path`` is an .h5ad file for scanpy, an .npz file for numpy, or a .csv file for the scores alone.

        >>> kofn.pca(cluster.encode([[0], [4]], scheme="hedged", product="Ax"), 1).write("pca.csv")
        >>> print(open("pca.csv").read(), end="")
        PC1
        -2.0
        2.0
        """
        handle = self.matrix._handle
        Output.for_pca(path, inputs=[self.matrix])
        names = ("components", "explained_variance", "explained_variance_ratio", "singular_values")
        arrays = {name: getattr(self, name) for name in (*names, "mean", "scale", "columns")}

        def take(ranges: Iterator[Array]) -> bool:
            labels = handle.labels(0), handle.labels(1)
            contents = pca_files.Contents(self.matrix.shape[0], ranges, arrays, labels, self.is_centered)
            pca_files.write(path, contents)
            return True

        self._with_scores(self.components, take)

    def _with_scores(self, components: Array, take: Callable[[Iterator[Array]], T]) -> T:
        M, (weights, shift) = self.matrix, scoring(components, self.mean, self.scale)
        M._handle.require_open()
        M._session.progress.stage("scoring")

        def shifted(ranges: Iterator[Array]) -> T:
            return take(np.subtract(own, shift, out=own) for own in ranges)

        return _outlasting_losses(lambda: M._session.in_rows(M._manifest, weights, M.timeout, shifted))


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

    >>> M = cluster.encode([[0, 0], [3, 4], [6, 8]], scheme="hedged", product="Ax")
    >>> p = kofn.pca(M, 1)
    >>> p.components, p.explained_variance, p.scores.round(9).ravel() + 0
    (array([[0.6, 0.8]]), array([25.]), array([-5.,  0.,  5.]))
    """
    if not isinstance(M, CodedMatrix):
        raise InputError(
            "pca takes a matrix that cluster.encode or cluster.open gave, and not its transpose or an array: "
            'write cluster.encode(A, scheme="hedged", product="Ax"), with transpose=True if need be'
        )
    center, scale, mask = yes_or_no("center", center), yes_or_no("scale", scale), _mask_of(M, columns)
    rows, limit = M.shape[0], min(M.shape[0], int(mask.sum()))
    if rows < 2 and center:
        raise InputError(f"a variance takes at least 2 rows, and the matrix has {rows}; is it transposed?")
    if whole("k", k, 1) > limit:
        raise InputError(
            f"{rows:,} rows and {mask.sum():,} columns have at most {limit:,} components: lower k"
        )
    A = _products(M)
    search = Search(
        rng=np.random.default_rng(whole("seed", seed, 0)),
        tolerance=number("tolerance", tolerance, 1),
        most_passes=whole("most_passes", most_passes, 1),
        entropy=M._session.backend.entropy,
        progress=partial(M._session.progress.stage, "finding components"),
    )
    found = decompose(A, _moments(M), mask, k, search, center=center, scale=scale)
    for caveat in found.warnings:
        warn(caveat)
    return PrincipalComponents(M, **found._asdict())


def _products(M: CodedMatrix) -> Products:
    """Give M's products as functions, or refuse a matrix that was not encoded for them."""
    M._handle.require_open()  # After a fork, this is what gives the matrix a session in the new process.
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


def _mask_of(M: CodedMatrix, columns: Any) -> Array:
    """Which of M's columns a mask, some indices or some labels name. None names all."""
    length = M.shape[1]
    if columns is None:
        return np.ones(length, bool)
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
