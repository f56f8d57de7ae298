"""Parts of long vectors, stored without their zeros."""

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.coding import field
from kofn.storage.packed import narrowed


class Segment(Struct, frozen=True):
    """Some entries of a vector, from ``start`` on: at ``places`` after it, or else one after another."""

    start: int
    values: Array
    places: Array | None = None


def segment(start: int, values: Array) -> Segment:
    """Entries from ``start`` on, in the narrowest type and without the zeros where those are most of them."""
    places = np.flatnonzero(values) if 2 * np.count_nonzero(values) < len(values) else None
    kept = values if places is None else values[places]
    return Segment(start, kept if values.dtype == np.int64 else narrowed(kept), places)


def add_segment(part: Segment, total: Array) -> None:
    """Add ``part`` to the vector ``total``."""
    own, places = total[part.start :], slice(len(part.values)) if part.places is None else part.places
    with np.errstate(over="ignore", invalid="ignore"):  # A sum may overflow where no product does.
        own[places] += part.values
    if total.dtype == np.int64:
        own[places] = field.reduce(own[places])
