"""A matrix's *margins*: its diagonal, and its sums and counts by row and column.

Each stripe works out its own part as it is encoded, and sealing stores the whole. Workers never see them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.coding.sparse import major_sums
from kofn.pipeline.encode.partial_sums import add_segment, segment
from kofn.pipeline.encode.stripes import StripeData
from kofn.pipeline.model.manifest import Manifest, Segment
from kofn.storage import records
from kofn.storage.store import Store

NAME = "margins"


class Margins(NamedTuple):
    """The sums and counts of all A's rows and columns, and its diagonal."""

    row_sums: Array
    column_sums: Array
    diagonal: Array
    row_counts: Array
    column_counts: Array
    """The nonzeros of each, from which the size of a sparse product is estimated."""


class StoredMargins(Struct, frozen=True):
    """The margins as a record."""

    STORED_AS = "MarginsPart"

    row_sums: Segment
    column_sums: Segment
    diagonal: Segment
    row_counts: Segment
    column_counts: Segment


def of_stripe(stripe: StripeData) -> dict[str, Segment]:
    """What a stripe adds to each of the margins."""
    A, top, left = stripe.columns, stripe.top, stripe.start
    with np.errstate(over="ignore", invalid="ignore"):  # A sum may overflow where no product does.
        row_sums, row_counts = _by_rows(stripe)
        sums = row_sums, segment(left, major_sums(A, A.data))
    counts = row_counts, segment(left, np.diff(A.indptr).astype(float))
    diagonal = segment(max(top, left), A.diagonal(top - left))
    parts = *stripe.product.oriented(sums), diagonal, *stripe.product.oriented(counts)
    return dict(zip(Margins._fields, parts, strict=True))


def store_margins(store: Store, manifest: Manifest, totals: Mapping[str, Array]) -> None:
    """Store the sums of all the stripes' parts."""
    own = zip(Margins._fields, _zeros(manifest), strict=True)
    whole = StoredMargins(*(segment(0, totals[name][: len(zeros)]) for name, zeros in own))
    records.save(store, manifest.encoding.secret(NAME), whole)


def find_margins(store: Store, manifest: Manifest) -> Margins | None:
    """None if the matrix was encoded without them, or has been removed."""
    encoding, key = manifest.encoding, manifest.encoding.secret(NAME)
    if manifest.version < 3 and len(stripes := manifest.stripes_for(encoding.settings.products[0])) == 1:
        key = encoding.secret(stripes[0].label, NAME)
    if (whole := records.find(store, key, StoredMargins)) is None:
        return None
    margins = _zeros(manifest)
    for name, vector in margins._asdict().items():
        add_segment(getattr(whole, name), vector)
    return margins


def _zeros(manifest: Manifest) -> Margins:
    rows, columns = manifest.shape
    dtype = complex if manifest.is_complex else float
    sums = (np.zeros(length, dtype) for length in (rows, columns, min(rows, columns)))
    return Margins._make([*sums, np.zeros(rows), np.zeros(columns)])


def _by_rows(stripe: StripeData) -> tuple[Segment, Segment]:
    """The sums and the counts of a stripe's rows."""
    A, start, (places, counts) = stripe.columns, stripe.top, stripe.row_counts
    if places is None:
        return segment(start, A @ np.ones(A.shape[1])), segment(start, counts.astype(float))
    sums = np.zeros(len(places), np.result_type(A.dtype, float))
    np.add.at(sums, np.searchsorted(places, A.indices[: A.nnz]), A.data[: A.nnz])
    return Segment(start, sums, places), Segment(start, counts.astype(float), places)
