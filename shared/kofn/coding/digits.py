"""Doubles are split into signed 13-bit digits and joined again, so that each digit is multiplied exactly."""

import numpy as np

from kofn._types import Array
from kofn.coding.field import DIGIT_BITS
from kofn.coding.scaling import ZERO, peak_exponents

ENTRY_BITS = 40
"""The bits that every nonzero entry of x keeps."""
MOST_DIGITS = 16
WIDEST_SPAN = DIGIT_BITS * MOST_DIGITS - 1 - ENTRY_BITS
"""An entry that is more powers of two than this below the largest keeps fewer bits."""
USUAL_DIGITS = 5
"""The number of digits that a Gaussian x needs."""
WHOLE_BITS = 53
"""Doubles hold every integer below 2⁵³."""

_IN_CACHE = 1 << 15  # Values.


def is_whole(values: Array, axis: int | None = None) -> Array:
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


def spans(x: Array) -> Array:
    """For each column of ``x``, the powers of two from its smallest nonzero entry to its largest."""
    sizes, peaks = np.maximum(abs(x.real), abs(x.imag)), peak_exponents(x)
    least = sizes.min(axis=0, where=sizes > 0, initial=np.finfo(float).max)
    return np.where(peaks == ZERO, 0, peaks - np.frexp(least)[1])


def plan(x: Array) -> tuple[Array, int]:
    """Choose a fixed-point format for each vector of a t × m batch.

    No column's rounding depends on the others, so a vector gives the same bits in any batch.

    Returns:
        The m exponents of two that the columns' last digits count, and the most digits that a column needs.
    """
    peaks = peak_exponents(x)
    whole = is_whole(x, axis=0) & (peaks <= WHOLE_BITS)
    bits = np.where(whole, np.maximum(peaks, 0), np.minimum(spans(x), WIDEST_SPAN) + ENTRY_BITS)
    counts = bits // DIGIT_BITS + 1  # One bit goes to the sign.
    units = np.where(whole, 0, peaks + 1 - DIGIT_BITS * counts)
    return units.astype(np.int32), int(counts.max())


def split(integers: Array, count: int) -> Array:
    """Split whole doubles of shape (t, m) into digits of shape (t, count · m), least significant first."""
    digits = np.empty((len(integers), count, integers.shape[1]), np.int64)
    for place in reversed(range(count)):
        unit = 2.0 ** (DIGIT_BITS * place)
        digits[:, place] = digit = np.rint(integers / unit)
        integers = integers - digit * unit
    return digits.reshape(len(integers), count * integers.shape[1])


def joined(products: Array) -> Array:
    """Σ products[:, :, d] · 2**(13 d) as doubles, exactly wherever a double can hold the sum.

    The sum may have hundreds of bits and may cancel, so the carries are made in integers first.
    """
    lower, high = [], products[:, :, 0]
    for place in range(1, products.shape[2]):
        carry = (high + (1 << (DIGIT_BITS - 1))) >> DIGIT_BITS
        lower.append(high - (carry << DIGIT_BITS))
        high = carry + products[:, :, place]
    total = high.astype(float)
    for digit in reversed(lower):
        total *= 2.0**DIGIT_BITS
        total += digit
    return total
