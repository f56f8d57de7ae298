"""Vectors to which every stripe adds a part: the row and column sums, and those of Freivalds's check.

Each stripe stores its parts. They are added up in a tree, so that no step has to read those of all stripes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.pipeline.model.manifest import Encoding, load_secret
from kofn.pipeline.model.stripe_data import Segment, add_segment, segment
from kofn.storage import keys, records
from kofn.storage.parallel import READERS, in_parallel
from kofn.storage.store import Store

MOMENTS = ("counts", "sums", "deviations")
"""What is kept of the nonzeros of each row and column. Deviations do not simply add up: see ``_pool``."""

_READ_AT_ONCE = 1 << 23  # Entries of one vector, over all the records that are being read.


class PartialSums(Struct, frozen=True):
    """What one stripe or several add to each vector, by its name."""

    vectors: dict[str, Segment]


def save(store: Store, encoding: Encoding, name: str, vectors: Mapping[str, Segment]) -> None:
    """Store partial sums under ``name``, which is a stripe's label or that of a node of the tree."""
    records.save(store, keys.secret(f"{folder(encoding)}{name}/"), PartialSums(dict(vectors)))


def folder(encoding: Encoding) -> str:
    """Where partial sums lie until the encoding is sealed."""
    return encoding.folder("partial")


def total(store: Store, encoding: Encoding, shape: tuple[int, int], names: Sequence[str]) -> dict[str, Array]:
    """The sums of the partial sums with these ``names``. Each is padded to the longer side of ``shape``."""
    totals: dict[str, Array] = {}
    found = in_parallel(
        lambda name: load_secret(store, keys.secret(f"{folder(encoding)}{name}/"), PartialSums),
        names,
        min(READERS, _READ_AT_ONCE // max(1, min(shape))),
    )
    for sums in found:
        for name, part in sums.vectors.items():
            dtype = part.values.dtype if part.values.dtype.kind in "cV" else float
            if name not in totals:
                totals[name] = np.zeros(max(shape), dtype)  # Only the pages that are written take memory.
        for side in ("row", "column"):
            if f"{side}_deviations" in sums.vectors:
                _pool(*([own[f"{side}_{name}"] for name in MOMENTS] for own in (totals, sums.vectors)))
        for name, part in sums.vectors.items():
            add_segment(part, totals[name], encoding.code.primes)
    return totals


def _pool(totals: Sequence[Any], parts: Sequence[Any]) -> None:
    """Add to the deviations what the gap between two groups' means brings, by the rule of Chan et al."""
    (counts, sums, deviations), (more_counts, more_sums, _) = totals, parts
    places = np.flatnonzero(more_counts.values) if more_counts.places is None else more_counts.places
    places = places[counts[more_counts.start + places] > 0] + more_counts.start
    before, added = counts[places], _at(more_counts, places)
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = abs(sums[places] / before - _at(more_sums, places) / added)
        deviations[places] += np.square(gaps) * (before * added / (before + added))


def _at(part: Segment, places: Array) -> Array:
    """The entries of a segment at these places of the whole vector."""
    values, wanted = part.values.astype(np.result_type(part.values, float)), places - part.start
    if part.places is None:
        return np.asarray(values[wanted])
    found = np.searchsorted(part.places, wanted)
    return np.where(np.append(part.places, -1)[found] == wanted, np.append(values, 0)[found], 0)


def merge(store: Store, encoding: Encoding, shape: tuple[int, int], names: Sequence[str], name: str) -> None:
    """Add up some partial sums, and store the result as the partial sums ``name``. It is safe to repeat."""
    totals = total(store, encoding, shape, names)
    save(store, encoding, name, {vector: segment(0, values) for vector, values in totals.items()})
