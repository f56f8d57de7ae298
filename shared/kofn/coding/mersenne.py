"""Exact arithmetic modulo P = 2⁶¹ − 1, for multiplying matrices that format versions 1 to 3 stored."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.coding import field
from kofn.coding.arithmetic import Scaled
from kofn.coding.exact import Exact
from kofn.coding.sparse import segment_sums
from kofn.kernels.residues import BITS, PRIMES, lanes

P = (1 << 61) - 1

_DIGIT_BITS = 13
_MOST_TERMS = 1 << 20  # So many terms below 2⁷⁴ are summed in doubles with an error below 2⁶².
_IN_CACHE = 1 << 16  # Entries.


class Mersenne(Exact):
    """Residues as 64-bit integers, with x in digits of 13 bits. ``Arithmetic`` describes each method."""

    def __init__(self) -> None:
        super().__init__()
        self.digit_bits, self.field_bits = _DIGIT_BITS, 61

    def scale_vectors(self, x: Array) -> Scaled:
        scaled = super().scale_vectors(x)
        residues = lanes(scaled.x)[..., 0].astype(np.int64)
        return scaled._replace(x=residues - (residues >> (BITS - 1)) * PRIMES[0])

    def restore(self, decoded: Array, rows: Array, vectors: Array, split: bool) -> Array:
        return super().restore(self.residues.of((decoded % P + P // 2) % P - P // 2), rows, vectors, split)

    def admits(self, values: Array) -> bool:
        return True

    def freivalds_vector(self, length: int, entropy: Entropy) -> Array:
        return np.array([entropy.bits(128) % P for _ in range(length)], np.int64)

    def matmul(self, left: Any, right: Array) -> Array:
        if (half := len(right) // 2) > _MOST_TERMS // 2:
            return self.add(
                self.matmul(left[:, :half], right[:half]), self.matmul(left[:, half:], right[half:])
            )
        if isinstance(left, np.ndarray) and len(left) > (step := max(64, _IN_CACHE // max(1, len(right)))):
            return np.vstack([self.matmul(left[i : i + step], right) for i in range(0, len(left), step)])
        if not -1 << _DIGIT_BITS <= right.min(initial=0) <= right.max(initial=0) < 1 << _DIGIT_BITS:
            high, low = (self.matmul(left, part) for part in np.divmod(right, 1 << _DIGIT_BITS))
            return self.add(self.multiply(high, np.array(1 << _DIGIT_BITS)), low)
        # Wrapping integers give the low 64 bits, and doubles tell how often they wrapped. 2⁶⁴ is 8 modulo P.
        wrapped = np.asarray(left.astype(np.uint64) @ right.astype(np.uint64)).view(np.int64)
        wraps = np.rint((left.astype(float) @ right.astype(float) - wrapped) / 2.0**64).astype(np.int64)
        return self.add(wrapped % P, 8 * wraps)

    def add(self, left: Array, right: Array) -> Array:
        return np.asarray((left + right) % P)

    def multiply(self, left: Array, right: Array) -> Array:
        (a, b), (c, d) = np.divmod(left, 1 << 31), np.divmod(right, 1 << 31)
        high, low = np.divmod(a * d + b * c, 1 << 30)
        return self.add(2 * a * c + high + (low << 31), b * d % P)

    def total(self, rows: Array) -> Array:
        return np.asarray(rows.astype(object).sum(axis=0, keepdims=True) % P, np.int64)

    def inner(self, vector: Array, matrices: Array) -> Array:
        side_by_side = np.hstack(list(matrices))
        return self.matmul(vector[None], side_by_side).reshape(len(matrices), -1)

    def segments(self, weights: Array, cuts: Array) -> Callable[[Array], Array]:
        return lambda rows: self.matmul(segment_sums(weights, cuts), rows)

    def invert(self, rows: Array) -> tuple[Array, float]:
        return field.eliminate(rows, P)[0], 1.0
