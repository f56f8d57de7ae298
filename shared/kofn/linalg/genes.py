"""Highly variable genes, by the default flavour ("seurat") of scanpy's ``highly_variable_genes``.

A gene's dispersion is log(variance ÷ mean) of its values before the logarithm was taken. It is standardised
among the genes of similar mean, and the highest are chosen.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.errors import InputError

BINS = 20

_MOST_SUMS = 1 << 28


class GeneSums(Struct, frozen=True):
    """For each batch that some cells are of, the sums of each gene's values and of their squares."""

    by_batch: dict[int, Array] = {}


class GeneMoments:
    """The sums of so many genes over the cells of each batch, to which parts of a matrix are added."""

    def __init__(self, batches: int, genes: int) -> None:
        if batches * genes > _MOST_SUMS:
            raise InputError(
                f"{batches:,} batches are too many for {genes:,} genes: choose another batch_key"
            )
        self._batches = batches
        self._by_batch = defaultdict[int, Array](lambda: np.zeros((2, genes)))

    def add_rows(self, A: Any, batches: Array, first_gene: int = 0) -> None:
        """Add some cells, whose values may be changed. A cell of batch -1 is in none."""
        present = np.unique(batches[batches >= 0]).tolist()
        A = A.tocsr() if len(present) > 1 else A
        for batch in present:
            is_own = batches == batch
            own, weights = (A, is_own * 1.0) if len(present) == 1 else (A[is_own], np.ones(is_own.sum()))
            sums, squares = self._by_batch[batch][:, first_gene : first_gene + A.shape[1]]
            sums += own.T @ weights
            with np.errstate(over="ignore"):
                np.square(own.data, out=own.data)
            squares += own.T @ weights

    def add(self, other: GeneSums) -> None:
        for batch, sums in other.by_batch.items():
            self._by_batch[batch] += sums

    @property
    def sums(self) -> GeneSums:
        return GeneSums(dict(self._by_batch))

    def choose(
        self, count: int, batches: Array, kept: Array, names: Iterable[str] | None
    ) -> dict[str, Array]:
        """Choose ``count`` genes, and give the mask and the statistics under scanpy's names.

        Args:
            count: Without batches, genes that tie with the last are chosen too.
            batches: The batch of each cell that was added.
            kept: Marks the genes to choose among. The result has an entry for each.
            names: With batches, those genes' names, which settle ties. None stands for no batches.
        """
        sums = np.array([self._by_batch[batch][:, kept] for batch in range(self._batches)])
        sizes = np.bincount(batches[batches >= 0], minlength=self._batches)
        if not np.isfinite(sums).all():
            raise InputError(
                "variable genes are chosen on the logarithms of counts, and these values are too large to be "
                "such: add log1p (--log1p)"
            )
        if names is None:
            found = _of_one_batch(sums[0], int(sizes[0]), count)
        else:
            # One cell has no variance, so a batch of one takes no part.
            each = [
                _of_expressed(own, int(size), count)
                for own, size in zip(sums, sizes, strict=True)
                if size > 1
            ]
            if not each:
                raise InputError("no batch has more than one cell: choose another batch_key (--batch-key)")
            found = _over_batches(each, count, list(names))
        if not found["highly_variable"].any():
            raise InputError(f"no gene varies among the {len(batches):,} cells, so none can be chosen")
        return found | {"dispersions_norm": found["dispersions_norm"].astype(np.float32)}


def _of_one_batch(sums: Array, cells: int, count: int) -> dict[str, Array]:
    means, mean_squares = sums / cells
    variances = mean_squares - np.square(means)
    variances[variances <= 8 * np.finfo(float).eps * mean_squares] = np.nan  # A constant has no dispersion.
    means[means == 0] = 1e-12
    with np.errstate(all="ignore"):
        dispersions, means = np.log(variances * cells / max(1, cells - 1) / means), np.log1p(means)
        standardised = _standardised(dispersions, _bins(means))
    ranked = np.sort(standardised[~np.isnan(standardised)])
    least = ranked[-min(count, len(ranked))] if len(ranked) else np.nan
    found = {"means": means, "dispersions": dispersions, "dispersions_norm": standardised}
    return {"highly_variable": standardised >= least} | found


def _bins(means: Array) -> Array:
    """Give each gene's bin, of those of equal width that span the means. A bin includes its upper end."""
    finite = means[np.isfinite(means)]
    edges = np.linspace(finite.min(), finite.max(), BINS + 1) if len(finite) else np.zeros(BINS + 1)
    return np.asarray(np.searchsorted(edges[1:-1], means))


def _standardised(dispersions: Array, bins: Array) -> Array:
    """Standardise within each bin. A gene that is alone in its bin gets 1."""
    result = np.full(len(bins), np.nan)
    for number in range(BINS):
        own = (bins == number) & ~np.isnan(dispersions)
        values = dispersions[own]
        result[own] = (values - values.mean()) / values.std(ddof=1) if len(values) > 1 else values / values
        if len(values) == 2:  # Every such bin gives ±√½, and rounding is not to break these ties.
            result[own] = np.sign(result[own]) * np.sqrt(0.5)
    return result


def _of_expressed(sums: Array, cells: int, count: int) -> dict[str, Array]:
    """Judge one of several batches. A gene that it does not express takes no part, and counts as 0."""
    is_expressed, found = sums[1] > 0, {}
    for name, values in _of_one_batch(sums[:, is_expressed], cells, count).items():
        found[name] = np.zeros(len(is_expressed), values.dtype)
        found[name][is_expressed] = values
    return found


def _over_batches(each: Sequence[dict[str, Array]], count: int, names: list[str]) -> dict[str, Array]:
    """Rank the genes by the number of batches that chose them, and then by their mean dispersion."""
    found = {}
    for name in ("means", "dispersions", "dispersions_norm"):
        values = np.array([own[name] for own in each])
        with np.errstate(invalid="ignore"):
            found[name] = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)
    votes = np.sum([own["highly_variable"] for own in each], axis=0)
    ties = np.array(names, object).argsort(kind="stable").argsort() if names else np.arange(len(votes))
    chosen = np.zeros(len(votes), bool)
    chosen[np.lexsort((ties, -found["dispersions_norm"], -votes))[:count]] = votes.any()
    counts = {"highly_variable_nbatches": votes, "highly_variable_intersection": votes == len(each)}
    return {"highly_variable": chosen} | found | counts
