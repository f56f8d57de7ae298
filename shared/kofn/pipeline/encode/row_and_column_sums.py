"""A matrix's diagonal, and its sums and counts by row and column. They are kept as it is encoded.

Each stripe keeps its own part, and sealing adds the parts up. All of it is for the decoder alone.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import CSC, Array
from kofn.coding.sparse import major_sums
from kofn.pipeline.encode.freivalds_vectors import load_secret
from kofn.pipeline.encode.stripes import StripeData
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.storage import records
from kofn.storage.packed import narrowed
from kofn.storage.store import Store

_NAME = "margins"


class Margins(NamedTuple):
    """The sums and counts of all A's rows and columns, and its diagonal."""

    row_sums: Array
    column_sums: Array
    diagonal: Array
    row_counts: Array
    column_counts: Array
    """The nonzeros of each, from which the size of a sparse product is estimated."""


class Segment(Struct, frozen=True):
    """Some entries of a vector, from ``start`` on: at ``places`` after it, or else one after another."""

    start: int
    values: Array
    places: Array | None = None

    @classmethod
    def of(cls, start: int, values: Array) -> "Segment":
        """Without the zeros, where they are most of it."""
        values = narrowed(values)
        if 2 * np.count_nonzero(values) >= len(values):
            return cls(start, values)
        places = np.flatnonzero(values)
        return cls(start, values[places], places)

    def add_to(self, total: Array) -> None:
        places = slice(len(self.values)) if self.places is None else self.places
        with np.errstate(over="ignore", invalid="ignore"):
            total[self.start :][places] += self.values


class MarginsPart(Struct, frozen=True):
    """What a stripe, or all of them together, adds to the margins of A."""

    row_sums: Segment
    column_sums: Segment
    diagonal: Segment
    row_counts: Segment
    column_counts: Segment


def keep_part(store: Store, encoding: Encoding, label: str, stripe: StripeData) -> None:
    """Store a stripe's part."""
    product, outputs_start, columns, inputs_start = stripe
    if product != encoding.settings.products[0]:  # The stripes of either product cover the matrix.
        return
    with np.errstate(over="ignore", invalid="ignore"):  # A sum may overflow where no product does.
        sums = _row_sums(columns, inputs_start), Segment.of(outputs_start, major_sums(columns, columns.data))
    diagonal = Segment.of(max(inputs_start, outputs_start), columns.diagonal(inputs_start - outputs_start))
    ones = sp.csc_array((np.ones(columns.nnz), columns.indices, columns.indptr), shape=columns.shape)
    counts = _row_sums(ones, inputs_start), Segment.of(outputs_start, np.diff(columns.indptr))
    part = MarginsPart(*product.oriented(sums), diagonal, *product.oriented(counts))
    records.save(store, encoding.secret(label, _NAME), part)


def add_up(store: Store, manifest: Manifest) -> None:
    """Store the sum of the stripes' parts, unless there is only one. Safe to repeat."""
    parts = _part_keys(manifest)
    if len(parts) == 1:
        return
    total = _zeros(manifest)
    for key in parts:
        _add(load_secret(store, key, MarginsPart), total)
    whole = MarginsPart(*(Segment.of(0, vector) for vector in total))
    records.save(store, manifest.encoding.secret(_NAME), whole)


def find_margins(store: Store, manifest: Manifest) -> Margins | None:
    """None if the matrix was encoded without them, or has been removed."""
    parts = _part_keys(manifest)
    key = parts[0] if len(parts) == 1 else manifest.encoding.secret(_NAME)
    if (whole := records.find(store, key, MarginsPart)) is None:
        return None
    total = _zeros(manifest)
    _add(whole, total)
    return total


def _part_keys(manifest: Manifest) -> list[str]:
    encoding = manifest.encoding
    return [encoding.secret(s.label, _NAME) for s in manifest.stripes_for(encoding.settings.products[0])]


def _zeros(manifest: Manifest) -> Margins:
    rows, columns = manifest.shape
    dtype = complex if manifest.is_complex else float
    sums = (np.zeros(length, dtype) for length in (rows, columns, min(rows, columns)))
    return Margins._make([*sums, np.zeros(rows), np.zeros(columns)])


def _add(part: MarginsPart, total: Margins) -> None:
    for name in Margins._fields:
        getattr(part, name).add_to(getattr(total, name))


def _row_sums(A: CSC, start: int) -> Segment:
    if A.shape[0] <= 8 * A.nnz:
        return Segment.of(start, A @ np.ones(A.shape[1]))
    # Nearly all rows are empty, and thousands of such stripes must not each pay for them.
    places, which = np.unique(A.indices[: A.nnz], return_inverse=True)
    sums = np.zeros(len(places), np.result_type(A.dtype, float))
    np.add.at(sums, which, A.data[: A.nnz])
    return Segment(start, sums, places)
