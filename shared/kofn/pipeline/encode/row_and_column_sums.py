"""A matrix's *margins*: its diagonal, and the sums, counts and variances of its rows and columns.

Each stripe works out its own part as it is encoded, and sealing stores the whole. Workers never see them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import Array
from kofn.coding.sparse import major_sums
from kofn.pipeline.encode.partial_sums import MOMENTS
from kofn.pipeline.model.manifest import Manifest, missing
from kofn.pipeline.model.stripe_data import Segment, StripeData, add_segment, segment
from kofn.pipeline.schemes.choice import stored_scheme
from kofn.storage import keys, records
from kofn.storage.store import Store

_MOST_CANCELLED = 1e-3  # Of a sum of squares, before the deviations are summed one by one instead.


class Margins(NamedTuple):
    """The sums and counts of all A's rows and columns, and its diagonal."""

    row_sums: Array
    column_sums: Array
    diagonal: Array
    row_counts: Array
    column_counts: Array
    """The nonzeros of each, from which the size of a sparse product is estimated."""
    row_deviations: Array | None = None
    column_deviations: Array | None = None
    """The sum of the squared distances of each one's nonzeros from their mean. An earlier kofn kept none."""

    def over(self, axis: int) -> tuple[Array, Array, Any]:
        """Give the counts, the sums and the deviations of each column for axis 0, or of each row for 1."""
        if axis:
            return self.row_counts, self.row_sums, self.row_deviations
        return self.column_counts, self.column_sums, self.column_deviations


class StoredMargins(Struct, frozen=True):
    """The margins as a record."""

    STORED_AS = "MarginsPart"

    row_sums: Segment
    column_sums: Segment
    diagonal: Segment
    row_counts: Segment
    column_counts: Segment
    row_deviations: Segment | None = None
    column_deviations: Segment | None = None


def of_stripe(stripe: StripeData) -> dict[str, Segment]:
    """What a stripe adds to each of the margins."""
    A, top, left = stripe.columns, stripe.top, stripe.start
    places, row_counts = stripe.row_counts
    rows = A
    if places is not None:  # Its empty rows are left out.
        rows = sp.csc_array((A.data, np.searchsorted(places, A.indices), A.indptr), (len(places), A.shape[1]))
    with np.errstate(over="ignore", invalid="ignore"):  # A sum may overflow where no product does.
        squares = _squared(A.data)
        by_rows, by_columns = _moments(rows, squares, row_counts), _moments(A.T, squares, np.diff(A.indptr))
    parts = {"diagonal": segment(max(top, left), A.diagonal(top - left))}
    inputs, outputs = stripe.product.oriented(("row", "column"))
    for name, of_rows, of_columns in zip(MOMENTS, by_rows, by_columns, strict=True):
        parts[f"{inputs}_{name}"] = segment(top, of_rows) if places is None else Segment(top, of_rows, places)
        parts[f"{outputs}_{name}"] = segment(left, of_columns)
    return parts


def store_margins(store: Store, manifest: Manifest, totals: Mapping[str, Array]) -> None:
    """Store the sums of all the stripes' parts."""
    whole = (segment(0, totals[name][: len(own)]) for name, own in zeros(manifest.shape).items())
    records.save(store, manifest.encoding.secret(keys.MARGINS), StoredMargins(*whole))


def find_margins(store: Store, manifest: Manifest) -> Margins | None:
    """Load the margins, or give None if the matrix was encoded before kofn kept them."""
    scheme = stored_scheme(manifest)
    if (whole := records.find(store, key := scheme.margins_key(manifest), StoredMargins)) is None:
        if scheme.always_has_margins:
            raise missing(store, key)
        return None
    vectors = zeros(manifest.shape, manifest.is_complex)
    for name in Margins._fields:
        if part := getattr(whole, name):
            add_segment(part, vectors[name])
        else:
            del vectors[name]
    return Margins(**vectors)


def zeros(shape: tuple[int, int], is_complex: bool = False) -> dict[str, Array]:
    """Make the margins of an empty matrix, by name. They take no memory until they are written to."""
    lengths = {"row": shape[0], "column": shape[1], "diagonal": min(shape)}
    dtype = {"sums": complex, "diagonal": complex} if is_complex else {}
    words = {name: name.split("_") for name in Margins._fields}
    return {name: np.zeros(lengths[own[0]], dtype.get(own[-1], float)) for name, own in words.items()}


def _moments(A: Any, squares: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The ``MOMENTS`` of the nonzeros in each row of a CSR or CSC matrix, given the squares of its values."""
    sums, squared = _row_sums(A, A.data), _row_sums(A, squares)
    means = sums / np.maximum(counts, 1)
    deviations = np.maximum(0, squared - counts * _squared(means))
    # That subtraction can matter only in a row that is nearly full and nearly constant.
    doubtful = np.flatnonzero(~(squared - _squared(sums) / max(1, A.shape[1]) >= _MOST_CANCELLED * squared))
    if len(doubtful):
        own = sp.csr_array(A[doubtful])
        distances = own.data - np.repeat(means[doubtful], counts[doubtful])
        off_centre = _squared(major_sums(own, distances)) / counts[doubtful]  # The mean was rounded.
        deviations[doubtful] = np.maximum(0, major_sums(own, _squared(distances)) - off_centre)
    return counts.astype(float), sums, deviations


def _row_sums(A: Any, values: Array) -> Array:
    """Sum each row of the matrix that has A's pattern and these ``values``."""
    if A.format == "csr":
        return major_sums(A, values)
    return np.asarray(sp.csc_array((values, A.indices, A.indptr), A.shape) @ np.ones(A.shape[1]))


def _squared(values: Array) -> Array:
    return np.square(abs(values) if values.dtype.kind == "c" else values)
