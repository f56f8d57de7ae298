"""How many bits of a vector exact arithmetic keeps, and which values are whole numbers."""

from typing import NamedTuple

import numpy as np

from kofn._types import Array
from kofn.coding.scaling import ZERO, peak_exponents
from kofn.kernels import dense

ENTRY_BITS = 40
"""The bits that every nonzero entry of x keeps."""
WIDEST_SPAN = 167
"""An entry that is more powers of two than this below the largest keeps fewer bits."""
USUAL_BITS = 64
"""The bits that a Gaussian x needs."""
HIDDEN_BITS = 67
"""The bits in which every entry of a hidden x is sent, with its sign."""
WHOLE_BITS = 53
"""Doubles hold every integer below 2⁵³."""

_IN_CACHE = 1 << 15  # Values.


def is_whole(values: Array, axis: int | None = None) -> Array:
    """Whether all values are whole, or with ``axis=0`` those of each column. The first few often tell."""
    if len(values) > 32 and not (first := is_whole(values[:32], axis)).any():
        return first
    return np.asarray((np.rint(values) == values).all(axis=axis))


def largest_integer(values: Array) -> float | None:
    """Give the largest magnitude if all ``values`` could be integers of 64 bits, and None otherwise.

    The first few values rule out most floats. Every larger double is whole too, so it proves nothing.
    """
    flat, largest = values.reshape(-1), 0.0
    if flat.dtype.kind == "c" or not is_whole(flat[:32]):
        return None
    for start in range(0, len(flat), _IN_CACHE):
        part = flat[start : start + _IN_CACHE]
        largest = max(largest, float(part.max()), -float(part.min()))
        if largest > 2.0**64 or not is_whole(part):
            return None
    return largest


class FixedPoint(NamedTuple):
    """The format of a batch of vectors. The arrays have an entry for each vector."""

    units: Array
    """The power of two that the last bit counts."""
    digits: int
    """The most digits that a vector needs."""
    spans: Array
    """The powers of two from the smallest nonzero entry to the largest."""


def plan(x: Array, digit_bits: int, *, is_hidden: bool = False) -> FixedPoint:
    """Choose a fixed-point format for each vector of a t × m batch, in signed digits of so many bits.

    No column's rounding depends on the others, so a vector gives the same bits in any batch. The number of
    digits would tell of x, so for a hidden one it is always the same.
    """
    peaks = peak_exponents(x)
    spans = np.where(peaks == ZERO, 0, peaks - np.frexp(dense.least_magnitudes(x))[1])
    whole = is_whole(x, axis=0) & (peaks <= WHOLE_BITS)
    if is_hidden:
        units = np.where(whole, 0, peaks + 1 - HIDDEN_BITS)
        return FixedPoint(units.astype(np.int32), -(-HIDDEN_BITS // digit_bits), spans)
    bits = np.where(whole, np.maximum(peaks, 0), np.minimum(spans, WIDEST_SPAN) + ENTRY_BITS)
    counts = bits // digit_bits + 1  # One bit goes to the sign.
    units = np.where(whole, 0, peaks + 1 - digit_bits * counts)
    return FixedPoint(units.astype(np.int32), int(counts.max()), spans)
