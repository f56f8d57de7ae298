"""``PrincipalComponents`` is what ``pca`` finds, and gives the scores of the matrix's rows."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TypeVar

import numpy as np

from kofn._types import Array
from kofn.api.matrix import CodedMatrix
from kofn.errors import TooManyFailures
from kofn.formats import pca_files
from kofn.formats.output_files import Output
from kofn.linalg.pca import scoring
from kofn.pipeline.model.settings import whole

T = TypeVar("T")

_ATTEMPTS = 8


def outlasting_losses(product: Callable[[], T]) -> T:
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
        singular_values: Those of the centred and scaled matrix.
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

        Args:
            most: The most rows to give.
            components: How many of the first components to give. By default all.

        Returns:
            An array with a row for the first row, and for every so many after it.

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

        Args:
            path: An .h5ad file for scanpy, an .npz file for numpy, or a .csv file for the scores alone.

        >>> kofn.pca(cluster.encode([[0], [4]], scheme="hedged", product="Ax"), 1).write("pca.csv")
        >>> print(open("pca.csv").read(), end="")
        PC1
        -2.0
        2.0
        """
        handle = self.matrix._handle
        Output.for_pca(path)
        names = ("components", "explained_variance", "explained_variance_ratio", "singular_values")
        arrays = {name: getattr(self, name) for name in (*names, "mean", "scale", "columns")}

        def take(ranges: Iterator[Array]) -> bool:
            labels = handle.labels(0), handle.labels(1)
            pca_files.write(
                path, pca_files.Contents(self.matrix.shape[0], ranges, arrays, labels, self.is_centered)
            )
            return True

        self._with_scores(self.components, take)

    def _with_scores(self, components: Array, take: Callable[[Iterator[Array]], T]) -> T:
        M, (weights, shift) = self.matrix, scoring(components, self.mean, self.scale)
        M._handle.require_open()
        M._session.progress.stage("scoring")

        def shifted(ranges: Iterator[Array]) -> T:
            return take(np.subtract(own, shift, out=own) for own in ranges)

        return outlasting_losses(lambda: M._session.in_rows(M._manifest, weights, M.timeout, shifted))
