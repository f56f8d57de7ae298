"""Whether a matrix holds counts or their logarithms, and where else in its file the counts lie."""

from collections.abc import Iterable, Iterator
from math import log
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.formats.source import Source

_MARKED = "scanpy has marked X as log-transformed"
_ELSEWHERE = "for counts, set "
_SAMPLED = 10_000  # Values.
_LINES = 50
_LARGEST_LOG = 30  # A billion, to the base 2.
_BASES = (1.0, log(2), log(10))
_ALIKE = 0.005  # The relative spread of sums that were equal before their terms were rounded.
_NEAR = 0.05


def are_counts(values: Array) -> bool:
    """Tell whether all these values are whole numbers from 0 up."""
    return values.dtype.kind in "biuf" and bool(((values >= 0) & (values == np.floor(values * 1.0))).all())


def note_origin(source: Source, holders: list[str], *, is_marked: bool) -> None:
    """Note that a matrix which holds no counts is marked as logarithms, and which arrays do hold counts."""
    if is_marked:
        source.assume(_MARKED)
    if holders:
        source.assume(f"{_ELSEWHERE}{source.option('variable')} to {' or '.join(holders)}")


def way_to_counts(notes: Iterable[str]) -> str:
    """Say how to get the counts, given the notes that were made as the matrix was read."""
    named = (note[note.rindex(_ELSEWHERE) :] for note in notes if _ELSEWHERE in note)
    return next(named, "for counts, give the file that has them")


def sign_of_logarithms(A: Any, notes: Iterable[str]) -> str | None:
    """Say what shows that a sparse array holds log(1 + v) of counts, if anything does.

    Small fractions alone show nothing: weights and estimated counts have them too.
    """
    if any(note.endswith(_MARKED) for note in notes):
        return _MARKED
    if A.format not in ("coo", "csr", "csc"):
        A = A.tocoo()
    sample = A.data[:: max(1, A.nnz // _SAMPLED)]
    if (
        are_counts(sample)
        or sample.dtype.kind == "c"
        or not 0 <= A.data.min() <= A.data.max() <= _LARGEST_LOG
    ):
        return None
    entries = A.tocoo()
    for axis, side in enumerate(("row", "column")):
        lines = list(_some_lines(entries, axis))
        for base in _BASES:
            undone = [np.expm1(line * base) for line in lines]
            if len(lines) > 2 and _spread(undone) < min(_ALIKE, _spread(lines) / 10):
                return f"every {side} has the same sum once the logarithm is undone"
            if _share_of_multiples(undone) > 1 / 2 > _share_of_multiples(lines):
                return f"its {side}s are multiples of counts once the logarithm is undone"
    return None


def _some_lines(entries: Any, axis: int) -> Iterator[Array]:
    """Yield the nonzeros of a few rows (axis 0) or columns of a COO array."""
    places = entries.coords[axis]
    chosen = np.unique(places[np.linspace(0, len(places) - 1, 2 * _LINES, dtype=int)])[:_LINES]
    is_chosen = np.isin(places, chosen) & (entries.data > 0)
    places, values = places[is_chosen], entries.data[is_chosen].astype(float)
    return (values[places == place] for place in np.unique(places))


def _spread(lines: list[Array]) -> float:
    sums = np.array([line.sum() for line in lines])
    return float((sums / sums.max()).std())


def _share_of_multiples(lines: list[Array]) -> float:
    """Give the share of lines whose smallest distinct values are small multiples of their least."""
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = [own[1:4] / own[0] for own in map(np.unique, lines) if len(own) > 2]
        fits = [((abs(own - own.round()) < _NEAR) & (own > 1.5) & (own < 100)).all() for own in ratios]
    return float(np.mean(fits)) if len(fits) > 2 else 0.0
