"""``pca``: its arguments are checked here, and the matrix's products go to ``linalg``."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import xxhash
from msgspec import Struct
from msgspec.structs import asdict, replace

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.api import sums
from kofn.api.clipping import Clipping, clipped_matrix
from kofn.api.columns import filled_columns, require_matrix
from kofn.api.components import PrincipalComponents, ScoredRows
from kofn.api.matrix import CodedMatrix
from kofn.backends.inputs.chosen_columns import mask_of
from kofn.backends.inputs.new_rows import Genes
from kofn.backends.inputs.samples import with_unique_names
from kofn.backends.session import Session
from kofn.backends.stored_entries import has_plain_rows, rectangles
from kofn.errors import InputError, TooManyFailures, warn
from kofn.formats.annotated.tables import column_names, with_columns
from kofn.formats.arrays import as_vectors
from kofn.kernels.compressed import Compressed
from kofn.kernels.dense import cores
from kofn.linalg.pca import Decomposition, clipped_zeros, decompose, scoring
from kofn.linalg.scatter import FEW_COLUMNS, Moments, Products, Search
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import SELECTION
from kofn.pipeline.schedule.adding import workers_for_gram_matrix
from kofn.storage.records import bytes_of

T = TypeVar("T")

_ATTEMPTS = 8
_MANY_COLUMNS = 500  # From here on, a Gram matrix takes a megabyte.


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
        columns: The columns to use, as a mask, as indices or as labels, or the ``Path`` of a file with one
            on each line. By default all. A mask may have zeros and ones,
            and one that is a pandas Series is matched by its labels.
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
    options = PcaOptions(k, center, scale, max_value, seed=seed, tolerance=tolerance, most_passes=most_passes)
    options, rows = options.checked(), M.shape[0]
    center, scale, max_value = options.center, options.scale, options.max_value
    mask = filled_columns(M) if columns is None else mask_of(columns, M.shape[1], M._handle.labels)
    options.require_fit(rows, int(mask.sum()), is_complex=M._manifest.is_complex)
    M._handle.require_open()  # After a fork, this is what gives the matrix a session in the new process.
    worked, moments, offset = M, _moments(M, "moments"), None
    if max_value is not None:
        clipping = Clipping(mask, *_standardising(moments, rows, center), max_value, center)
        worked = clipped_matrix(M, clipping, int(moments.counts[mask].sum()))
        moments = _moments(worked, "clipped moments")
    found = scored = _decomposed(worked, moments, mask, options, scale=scale and worked is M)
    if max_value is not None:
        zeros = clipped_zeros(clipping.mean, clipping.deviations, max_value, center=center)
        offset = np.where(mask, found.mean + zeros, 0)
        found = replace(found, mean=clipping.mean, scale=clipping.deviations)
    for caveat in found.warnings:
        warn(caveat)

    def score(count: int, take: Callable[[Iterator[Array]], T]) -> T:
        M._handle.require_open()
        return _with_scores(worked, *scoring(scored.components[:count], scored.mean, scored.scale), take)

    notes = list[str]()
    settings, handle = M._manifest.encoding.settings, M._handle
    parameters = {name: getattr(settings, name) for name in ("transpose", *SELECTION, "normalize", "log1p")}
    parameters |= {"is_single": M._manifest.is_single, "center": center, "scale": scale}
    parameters["seed"] = options.seed if options.seed < 2**63 else str(options.seed)  # h5ad has 64 bits.
    parameters["max_value"] = max_value
    genes, tables = handle.tables(1), partial(handle.tables, 0)
    if (choice := handle.gene_choice) and np.array_equal(choice.statistics["highly_variable"], mask):
        genes = with_columns(genes, len(mask), choice.statistics)
        parameters |= {"variable_genes": choice.genes, "batch_key": choice.batch_key}
    is_of_samples = not {"sample", "sample_file"}.isdisjoint(column_names(islice(tables(), 1)))
    labelled = with_unique_names(tables, notes) if is_of_samples and not settings.selects else tables
    return PrincipalComponents(
        M,
        **asdict(found),
        notes=notes,
        parameters=parameters,
        offset=offset,
        _rows=ScoredRows(rows, labelled, score, settings.selects, _stripe_scores(worked, scored)),
        _genes=Genes(list(genes), mask, M._manifest.dropped_columns),
    )


class _Seed(Struct, frozen=True):
    """The secret from which the vector of one check is drawn."""

    secret: bytes


class _RecordedSecrets(Entropy):
    """Keeps the seed of each check in the journal, so that a resumed PCA repeats no pass."""

    def __init__(self, session: Session) -> None:
        self._session, self._drawn = session, 0

    def generator(self) -> np.random.Generator:
        self._drawn += 1
        journal, entropy = self._session.journal, self._session.backend.entropy
        seed = journal.once(f"check {self._drawn}", _Seed, lambda: _Seed(entropy.read(16)))
        return np.random.default_rng(int.from_bytes(seed.secret))


def _decomposed(
    M: CodedMatrix, moments: Moments, mask: Array, options: PcaOptions, *, scale: bool
) -> Decomposition:
    session = M._session

    def tell(passes: int, converged: int, components: int) -> None:
        session.progress.stage("finding components", converged, components)
        session.progress.passed(passes, converged, components)

    rng = np.random.default_rng(options.seed)
    search = Search(options.tolerance, options.most_passes, rng, _RecordedSecrets(session), tell)
    find = partial(
        decompose,
        _products(M, int(mask.sum())),
        moments,
        mask,
        options.k,
        search,
        center=options.center,
        scale=scale,
    )
    return session.journal.once("components", Decomposition, find)


def _stripe_scores(M: CodedMatrix, found: Decomposition) -> list[Callable[[], Array]]:
    """Give the ``by_stripe`` of ``ScoredRows``."""
    if not has_plain_rows(M._manifest):
        return []
    count, read = rectangles(M._session, M._manifest, M.timeout)
    of_all_stripes = cache(partial(scoring, found.components, found.mean, found.scale))

    def score(number: int) -> Array:
        A, (weights, shift) = read(number).matrix, of_all_stripes()
        rows = Compressed(A.shape, "csr", A.data, A.indices, A.indptr)
        return np.asarray(rows.times(weights, threads=cores()) - shift)

    return [partial(score, number) for number in range(count)]


def _with_scores(M: CodedMatrix, weights: Array, shift: Array, take: Callable[[Iterator[Array]], T]) -> T:
    """Pass ``M @ weights - shift`` to ``take``, a range of rows at a time."""
    M._session.progress.stage("scoring")

    def shifted(ranges: Iterator[Array]) -> T:
        return take(np.subtract(own, shift, out=own) for own in ranges)

    return _outlasting_losses(lambda: M._session.in_rows(M._manifest, weights, M.timeout, shifted))


def _standardising(moments: Moments, rows: int, center: bool) -> tuple[Array, Array]:
    """Give what scanpy subtracts from each column, and what it divides it by."""
    means, variances = moments.means, moments.variances
    if not np.isfinite(variances).all():
        raise InputError("the squares of the matrix's values overflow: scale it down")
    deviations = np.sqrt(variances * rows / max(1, rows - 1))
    is_constant = deviations <= 4 * np.finfo(float).eps * abs(means)
    return means * center, np.where(is_constant, 1.0, deviations)


class _Pass(Struct, frozen=True):
    """The outcome of one product, with its estimated error."""

    y: Array
    error: float = 0.0


def _products(M: CodedMatrix, columns: int) -> Products:
    """Give M's products as functions, or refuse a matrix that was not encoded for them."""
    manifest, session, errors = M._manifest, M._session, [0.0]
    passes = len(manifest.steps(manifest.choose(Product.GRAM)))
    has_triangle = passes == 1 and not manifest.is_complex
    if has_triangle and _MANY_COLUMNS <= columns <= FEW_COLUMNS:
        manifest = manifest.for_workers(workers_for_gram_matrix(M.nnz, M.code.workers, M.code.stragglers))

    def made(what: str, X: Array, multiply: Callable[[], _Pass]) -> Array:
        """A pass is named by its operand, so it is never taken for another."""
        name = f"passes/{what}-{xxhash.xxh3_128_hexdigest(bytes_of(X))}"
        found = session.journal.once(name, _Pass, partial(_outlasting_losses, multiply))
        if M.code.exact or M.code.weight > 1:
            errors.append(found.error)
        return np.require(found.y, requirements="W")

    def times(product: Product, X: Array) -> Array:
        def multiply() -> _Pass:
            Y, report = session.multiply(
                manifest, product, as_vectors(X), session.faults, M.timeout, recorded=False
            )
            return _Pass(np.asarray(Y), report.error_estimate or 0.0)

        return made(product, X, multiply)

    def triangle(mask: Array, checked: bool) -> Array:
        what = "checked triangle" if checked else "triangle"
        return made(
            what, mask, lambda: _Pass(session.gram_matrix(manifest, mask, M.timeout, checked=checked))
        )

    return Products(
        rows=M.shape[0],
        dtype=M.dtype,
        forward=partial(times, Product.AX),
        adjoint=lambda Y: times(Product.ATX, Y.conj()).conj(),
        gram=partial(times, Product.GRAM),
        gram_passes=passes,
        triangle=triangle if has_triangle else None,
        coding_error=lambda: max(errors),
    )


def _moments(M: CodedMatrix, step: str) -> Moments:
    with np.errstate(over="ignore", invalid="ignore"):  # What has overflowed is refused later, in one line.
        return M._session.journal.once(step, Moments, partial(sums.column_moments, M._handle))
