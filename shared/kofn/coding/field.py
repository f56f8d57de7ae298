"""Arithmetic modulo the Mersenne prime P = 2⁶¹ − 1, on int64 arrays of residues.

2⁶¹ is 1 in this field, so reducing is a mask and an add, and multiplying by a power of two is a
rotation of the 61 bits.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from kofn._types import CSC, CSR, Array, Matrix

BITS = 61
P = (1 << BITS) - 1

DIGIT_BITS = 13
"""A digit is signed, and at most 2¹² in magnitude."""

_HALF_DIGIT = 1 << (DIGIT_BITS - 1)
_IN_CACHE = 1 << 14
_MOST_TERMS = 1 << 20  # So many terms below 2⁷³ are summed in doubles with an error below 2⁶¹.


def reduce(a: Array) -> Array:
    """The residues of any int64 values."""
    r: Array = (a & P) + (a >> BITS)
    r += (r >> 63) & P
    r -= P
    r += (r >> 63) & P
    return r


def signed(a: Array) -> Array:
    """The integers of least magnitude that have these residues."""
    return np.where(a > P // 2, a - P, a)


def rotate(a: Array, bits: int) -> Array:
    """``a · 2**bits``."""
    bits %= BITS
    return np.asarray(((a << bits) & P) | (a >> (BITS - bits)))


def multiply(a: Array, b: Array | int) -> Array:
    """``a · b``, entry by entry, from halves whose products fit in 62 bits."""
    a_high, a_low, b_high, b_low = a >> 31, a & 0x7FFFFFFF, b >> 31, b & 0x7FFFFFFF
    middle = a_high * b_low + a_low * b_high
    low = a_low * b_low
    return reduce(
        2 * a_high * b_high + (middle >> 30) + ((middle & 0x3FFFFFFF) << 31) + (low & P) + (low >> BITS)
    )


def add_multiple(total: Array, a: Array, factor: int) -> None:
    """``total += a · factor`` for contiguous arrays, in pieces whose temporaries stay in cache."""
    flat, source = total.reshape(-1), a.reshape(-1)
    for start in range(0, flat.size, _IN_CACHE):
        piece = slice(start, start + _IN_CACHE)
        flat[piece] = reduce(flat[piece] + multiply(source[piece], factor))


def _are_digits(integers: Array) -> bool:
    return max(int(integers.max(initial=0)), -int(integers.min(initial=0))) <= _HALF_DIGIT


def digits(integers: Array) -> list[Array]:
    """As few arrays of digits as sum to ``integers``, the least significant first."""
    found = []
    while not _are_digits(integers):
        rest = (integers + _HALF_DIGIT) >> DIGIT_BITS
        found.append(integers - (rest << DIGIT_BITS))
        integers = rest
    return [*found, integers]


def multiplier(M: Matrix) -> Callable[[Array], Array]:
    """A function from any int64 matrix X to the residues of ``M @ X``, for a matrix M of residues.

    X is split into digits, and their product with M is computed twice at the machine's full speed:
    in wrapping integers, which give its low 64 bits, and in doubles, which tell how often it wrapped.
    """
    if M.shape[1] > _MOST_TERMS:
        half = M.shape[1] // 2
        left, right = multiplier(M[:, :half]), multiplier(M[:, half:])
        return lambda X: reduce(left(X[:half]) + right(X[half:]))
    both_ways = partial(_dense_both_ways, M) if isinstance(M, np.ndarray) else _sparse_both_ways(M)

    def times(X: Array) -> Array:
        places = [X] if _are_digits(X) else digits(signed(reduce(X)))
        wrapped, rough = both_ways(np.hstack(places))
        wraps = np.rint((rough - wrapped) / 2.0**64).astype(np.int64)
        total, *higher = np.hsplit(reduce(reduce(wrapped) + 8 * wraps), len(places))  # 2⁶⁴ is 8.
        for place, product in enumerate(higher, 1):
            total = reduce(total + rotate(product, DIGIT_BITS * place))
        return total

    return times


def _sparse_both_ways(M: CSR | CSC) -> Callable[[Array], tuple[Array, Array]]:
    # Unsigned, because C++ does not define what a signed overflow gives.
    wrapping, rounding = (
        type(M)((values, M.indices, M.indptr), shape=M.shape)
        for values in (M.data.view(np.uint64), M.data.astype(float))
    )
    return lambda X: ((wrapping @ X.view(np.uint64)).view(np.int64), rounding @ X.astype(float))


def _dense_both_ways(M: Array, X: Array) -> tuple[Array, Array]:
    # A dense block is large, so it is converted a few rows at a time, and no copy is kept.
    wrapped, rough = np.empty((len(M), X.shape[1]), np.uint64), np.empty((len(M), X.shape[1]))
    integers, doubles = np.ascontiguousarray(X.T).view(np.uint64), X.astype(float)
    step = max(1, 4 * _IN_CACHE // max(1, M.shape[1]))
    for start in range(0, len(M), step):
        rows = slice(start, start + step)
        wrapped[rows] = np.einsum("ij,kj->ik", M[rows].view(np.uint64), integers)
        rough[rows] = M[rows].astype(float) @ doubles
    return wrapped.view(np.int64), rough


def left_inverse(G: Array) -> Array:
    """Find L with ``L @ G = I`` modulo P, by Gauss-Jordan elimination. G must have full column rank."""
    rows, columns = G.shape
    work = np.hstack([G, np.eye(rows, dtype=np.int64)])
    for j in range(columns):
        if not work[j:, j].any():
            raise np.linalg.LinAlgError("the matrix is singular in the field")
        pivot = j + int(np.argmax(work[j:, j] != 0))
        work[[j, pivot]] = work[[pivot, j]]
        work[j] = multiply(work[j], pow(int(work[j, j]), -1, P))
        others = np.setdiff1d(np.flatnonzero(work[:, j]), j)
        work[others] = reduce(work[others] - multiply(work[others, j, None], work[j]))
    return work[:columns, columns:]
