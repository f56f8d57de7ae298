"""The result of a PCA: its scores, those of new rows, and its files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from kofn._types import Array
from kofn.api.matrix import CodedMatrix
from kofn.backends.inputs.new_rows import Genes, new_rows
from kofn.backends.inputs.samples import Tables
from kofn.errors import InputError, notes_and_warnings
from kofn.formats import pca_files
from kofn.formats.options import Options
from kofn.formats.output_files import Output
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JOIN_MODES, JoinMode
from kofn.linalg.pca import clipped, clipped_zeros, scoring
from kofn.pipeline.model.arguments import one_of, whole, yes_or_no

T = TypeVar("T")

_ARRAYS = ("components", "explained_variance", "explained_variance_ratio", "singular_values")
_OF_THE_MATRIX = ("shape", "nnz", "workers", "transpose", "normalize", "log1p")
_ARRAYS_BY_COLUMN = ("mean", "scale", "columns")


class Scorer(Protocol):
    """Passes the scores on the first ``count`` components to ``take``, a range of rows at a time."""

    def __call__(self, count: int, take: Callable[[Iterator[Array]], T]) -> T: ...


class ScoredRows(NamedTuple):
    """Some rows with their labels, and the way to their scores."""

    length: int
    tables: Tables
    score: Scorer
    are_filtered: bool = False
    by_stripe: Sequence[Callable[[], Array]] = ()
    """If the rows lie plainly in the store, functions that each score a stripe of them with no worker."""


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    """The first k principal components of a t × r matrix A, as ``kofn.pca`` and ``kofn.read_pca`` give them.

    Attributes:
        matrix: The encoded matrix, which must stay open until the scores have been taken. It is None for a
            result that was read from a file.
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
        notes: Its other remarks.
        parameters: How the rows were prepared and the components found, as JSON values.
        offset: With ``max_value``, the mean of each column after clipping, which was subtracted in turn.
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
    notes: list[str] = field(repr=False)
    parameters: dict[str, Any] = field(repr=False)
    offset: Array | None = field(repr=False)
    _rows: ScoredRows = field(repr=False)
    _genes: Genes = field(repr=False)

    @cached_property
    def scores(self) -> Array:
        """The rows' t × k coordinates, computed at the first use.

        They are ``(A - mean) / scale @ components.T``. With ``max_value``, the quotient is first clipped, and
        ``offset`` is subtracted from it.
        """
        return self.sample_scores(max(1, self._rows.length))

    @property
    def rows(self) -> int:
        """The number of rows, t."""
        return self._rows.length

    @property
    def column_labels(self) -> list[str] | None:
        """The names of the r columns, if they have any."""
        return [name for table in self._genes.tables for name in table.names] or None

    def summary(self) -> dict[str, Any]:
        """Describe the result as JSON values: its spectrum, its columns, its passes and its warnings.

        >>> p = kofn.pca(cluster.encode([[0], [4]], scheme="hedged", product="Ax"), 1)
        >>> p.summary()["shape"], p.summary()["converged"]
        ([2, 1], True)
        """
        found = {name: getattr(self, name).tolist() for name in _ARRAYS[1:]}
        found |= {"columns": int(self.columns.sum()), "passes": self.passes, "converged": self.converged}
        found |= {"notes": list(self.notes), "warnings": list(self.warnings)}
        if self.matrix is None:
            return found
        encoded = self.matrix.summary()
        remarks = {name: encoded[name] + found[name] for name in ("notes", "warnings")}
        return {name: encoded[name] for name in _OF_THE_MATRIX} | found | remarks

    def sample_scores(self, most: int, components: int | None = None) -> Array:
        """Compute the scores of evenly spaced rows, in one product, without holding those of the others.

        The result has no more rows than ``most``: the first, and every so many after it. ``components`` says
        how many of the first components to give, which is by default all.

        >>> M = cluster.encode([[0], [1], [2], [5]], scheme="hedged", product="Ax")
        >>> kofn.pca(M, 1).sample_scores(2).ravel()
        array([-2.,  0.])
        """
        step = -(-self._rows.length // whole("most", most, 1))
        return self._every(step, self._rows, len(self.components[:components]))

    def transform(
        self,
        rows: Any,
        *,
        transpose: bool | None = None,
        shards: str | None = None,
        matrix_options: Mapping[str, Any] | None = None,
    ) -> Array:
        """Give the scores of new rows, which are prepared as the old ones were. It needs no cluster.

        Their columns are matched by name, or by position if either side has no names. Those that the filters
        dropped are left out, and missing ones count as 0. No row is filtered out.

        Args:
            rows: An array, a file or shards, as ``Cluster.encode`` takes them. They may exceed the memory.
            transpose: Whether they are the input's columns. By default a file is read as the old input was,
                and an array as it stands.
            shards, matrix_options: As for ``Cluster.encode``.

        Returns:
            An array with k scores for each row.

        >>> p = kofn.pca(cluster.encode([[0], [4]], scheme="hedged", product="Ax"), 1)
        >>> p.transform([[3], [7]])
        array([[1.],
               [5.]])
        """
        with self._new(rows, transpose, shards, matrix_options) as (new, _):
            return self._every(1, new, len(self.components))

    def write(self, path: str | PathLike[str]) -> None:
        """Write the result with the input's labels, a range of rows at a time, whole or not at all.

        ``path`` is an .h5ad file for scanpy, an .npz file for numpy, or a .csv file for the scores alone.

        >>> kofn.pca(cluster.encode([[0], [4]], scheme="hedged", product="Ax"), 1).write("pca.csv")
        >>> print(open("pca.csv").read(), end="")
        PC1
        -2.0
        2.0
        """
        Output.for_pca(path, inputs=[self.matrix] if self.matrix is not None else [])
        self._write(path, self._rows)

    def write_transformed(self, path: str | PathLike[str], rows: Any, **reading: Any) -> list[str]:
        """Write the result as ``write`` does, but with the scores and the labels of new rows.

        ``rows`` and ``reading`` are the arguments of ``transform``. Gives the notes on reading the rows.

        >>> p = kofn.pca(cluster.encode([[0], [4]], scheme="hedged", product="Ax"), 1)
        >>> notes = p.write_transformed("new.csv", [[7]])
        >>> open("new.csv").read().split()
        ['PC1', '5.0']
        """
        inputs = [own for own in (self.matrix, rows) if isinstance(own, CodedMatrix | str | PathLike)]
        Output.for_pca(path, inputs=inputs)
        with self._new(rows, **reading) as (new, notes):
            self._write(path, new)
        return notes

    def _write(self, path: str | PathLike[str], rows: ScoredRows) -> None:
        def take(ranges: Iterator[Array]) -> bool:
            pca_files.write(path, self._contents(rows, ranges))
            return True

        rows.score(len(self.components), take)

    def _contents(self, rows: ScoredRows, ranges: Iterator[Array]) -> pca_files.Contents:
        arrays = {name: getattr(self, name) for name in (*_ARRAYS, *_ARRAYS_BY_COLUMN)}
        more = {"offset": self.offset, "dropped_columns": self._genes.dropped}
        arrays |= {name: array for name, array in more.items() if array is not None}
        tables = rows.tables, lambda: iter(self._genes.tables)
        parameters = self.parameters | {"passes": self.passes, "converged": self.converged}
        return pca_files.Contents(rows.length, ranges, arrays, tables, parameters, rows.are_filtered)

    def _every(self, step: int, rows: ScoredRows, count: int) -> Array:
        """Gather the first ``count`` scores of the first row, and of every so many after it."""

        def take(ranges: Iterator[Array]) -> Array:
            sample, start = np.empty((-(-rows.length // step), count), self.components.dtype), 0
            for scores in ranges:
                own = scores[-start % step :: step]
                if own.dtype.kind == "c" and sample.dtype.kind != "c":
                    raise InputError("the new rows are complex, and the components are of real ones")
                sample[-(-start // step) :][: len(own)], start = own, start + len(scores)
            return sample

        return rows.score(count, take)

    @contextmanager
    def _new(
        self,
        source: Any,
        transpose: bool | None = None,
        shards: str | None = None,
        matrix_options: Mapping[str, Any] | None = None,
    ) -> Iterator[tuple[ScoredRows, list[str]]]:
        """Read new rows. Gives them, and the notes on how they were read."""
        reader, limit = Reader(Options.of(matrix_options)), self.parameters["max_value"]
        first = source[0] if isinstance(source, list | tuple) and source else source
        if transpose is None:
            transpose = self.parameters["transpose"] and isinstance(first, str | PathLike)
        mode = None if shards is None else cast("JoinMode", one_of("shards", shards, JOIN_MODES))
        used = np.flatnonzero(self.columns)
        components, mean, scale = self.components[:, used], self.mean[used], self.scale[used]

        def scores(A: Any, count: int) -> Array:
            A = A if self.columns.all() else A[:, used]
            if self.offset is None:
                weights, shift = scoring(components[:count], mean, scale)
            else:
                A = clipped(A, mean, scale, limit, center=self.is_centered)
                zeros = clipped_zeros(mean, scale, limit, center=self.is_centered)
                weights, shift = scoring(components[:count], self.offset[used] - zeros, np.ones(len(used)))
            return np.asarray(A @ weights - shift)

        with new_rows(
            source, mode, reader, self._genes, self.parameters, yes_or_no("transpose", transpose)
        ) as new:

            def score(count: int, take: Callable[[Iterator[Array]], T]) -> T:
                return take(scores(A, count) for A in new.ranges())

            reader.issue_warnings()
            yield ScoredRows(new.length, new.tables, score), notes_and_warnings(reader.notes)[0]


def read_pca(path: str | PathLike[str]) -> PrincipalComponents:
    """Read a result that was written as .h5ad or .npz. It has its scores, and transforms with no cluster.

    >>> kofn.pca(cluster.encode([[0], [4]], scheme="hedged", product="Ax"), 1).write("pca.h5ad")
    >>> kofn.read_pca("pca.h5ad").transform([[3]])
    array([[1.]])
    """
    scores, arrays, (rows, genes), parameters = pca_files.read(path)

    def score(count: int, take: Callable[[Iterator[Array]], T]) -> T:
        return take(iter([scores[:, :count]]))

    passes, converged = parameters.pop("passes"), parameters.pop("converged")
    return PrincipalComponents(
        matrix=cast("CodedMatrix", None),
        **{name: arrays[name] for name in (*_ARRAYS, *_ARRAYS_BY_COLUMN)},
        is_centered=parameters["center"],
        passes=passes,
        converged=converged,
        warnings=[],
        notes=[],
        parameters=parameters,
        offset=arrays.get("offset"),
        _rows=ScoredRows(len(scores), lambda: iter(rows), score),
        _genes=Genes(genes, arrays["columns"], arrays.get("dropped_columns")),
    )
