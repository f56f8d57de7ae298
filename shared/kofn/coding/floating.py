"""The two floating-point arithmetics. ``Arithmetic`` describes their methods.

``Floating`` serves the schemes that add columns together, and scales the columns so that none drowns another.
``Plain`` serves the hedged scheme, which combines nothing: it leaves the doubles as they are, so that its
products have scipy's own bits.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._surroundings import Entropy
from kofn._types import CSR, Array, Matrix
from kofn.coding.arithmetic import Scaled
from kofn.coding.scaling import log_norms, peak_exponents, scale_rows, shift
from kofn.coding.sparse import selector

LEAST_EXPONENT = -900
"""Under ``Plain``, the check treats a column whose 1-norm is below 2 to this power as if it had that norm."""

_EPSILON = float(np.finfo(float).eps)
_SAFE_EXPONENT = 64  # A vector whose peak is within so many powers of two of 1 is sent as it is.

# BLAS keeps products of these sizes on one thread. Its other threads would spin on the workers' cores.
_SMALL_DOT = 4096
_SMALL_PRODUCT = 1 << 18

_SHORT_SEGMENT = 128  # A call of BLAS takes longer than the sum of so many terms.


def away_from_zero(length: int, rng: np.random.Generator) -> Array:
    """Draw magnitudes from 1/2 to 1 with random signs, which check all entries of a result about alike."""
    draw = rng.uniform(-0.5, 0.5, length)
    return np.asarray(draw + np.copysign(0.5, draw))


class Floating:
    """Floating point that scales each column to a 1-norm near 1, and rescales very large or small vectors."""

    norm_bits, scales_columns = 0, True

    def coarse_inputs(self, rows: CSR) -> None:
        return None

    def scale_block(self, block: CSR) -> tuple[CSR, Array]:
        exponents = np.rint(log_norms(block)).astype(np.int32)
        scaled = sp.csr_array((scale_rows(block, exponents), block.indices, block.indptr), shape=block.shape)
        return scaled, exponents

    def scale_vectors(self, x: Array) -> Scaled:
        peaks = peak_exponents(x)
        exponents = np.where(abs(peaks) <= _SAFE_EXPONENT, 0, peaks)
        scaled = shift(x, -exponents) if exponents.any() else x
        return Scaled(scaled, exponents, np.ldexp(1.0, peaks - exponents))

    def restore(self, decoded: Array, rows: Array, vectors: Array, split: bool) -> Array:
        restored = shift(decoded, rows[:, :, None] + vectors if vectors.any() else rows[:, :, None])
        restored += 0.0  # So that no zero is negative.
        return restored

    def admits(self, values: Array) -> bool:
        return True

    def mixes_by_columns(self, blocks: Sequence[Any]) -> bool:
        # Blocks are kept by columns, so that a batch's output stays in cache, unless the t column
        # pointers would be a noticeable share of a block.
        return bool(sum(block.nnz for block in blocks) >= len(blocks) * blocks[0].shape[1])

    def mixer(self, blocks: Sequence[Any]) -> Callable[[Array], Matrix]:
        # One sparse product with a selector is over twice as fast as a chain of additions.
        (height, t), by_columns = blocks[0].shape, self.mixes_by_columns(blocks)
        stack = sp.vstack([block.T.tocsr() for block in blocks] if by_columns else blocks, format="csr")

        def mix(rows: Array) -> Matrix:
            tasks: list[Any] = [selector(row, t if by_columns else height) @ stack for row in rows]
            if by_columns:
                tasks = [task.T for task in tasks]
            coded: Matrix = tasks[0] if len(tasks) == 1 else sp.vstack(tasks, format=tasks[0].format)
            return coded

        return mix

    def freivalds_vector(self, length: int, entropy: Entropy) -> Array:
        return away_from_zero(length, entropy.generator())

    def matmul(self, left: Matrix, right: Array) -> Array:
        if right.dtype.kind == "c" and left.dtype.kind != "c":
            # scipy would make a complex copy of the whole matrix.
            pairs = np.ascontiguousarray(right).view(float)
            return np.ascontiguousarray(self.matmul(left, pairs)).view(complex)
        if not isinstance(left, np.ndarray) or left.size * right.shape[1] <= _SMALL_PRODUCT:
            return np.asarray(left @ right)
        step = max(256, _SMALL_PRODUCT // left.size)
        product = np.empty((len(left), right.shape[1]), np.result_type(left, right))
        for start in range(0, right.shape[1], step):
            np.matmul(left, right[:, start : start + step], out=product[:, start : start + step])
        return product

    def add(self, left: Array, right: Array) -> Array:
        return np.asarray(left + right)

    def multiply(self, left: Array, right: Array) -> Array:
        return np.asarray(left * right)

    def total(self, rows: Array) -> Array:
        return np.asarray(rows.sum(axis=0, keepdims=True))

    def inner(self, vector: Array, matrices: Array) -> Array:
        count, height, width = matrices.shape
        whole = height - height % _SMALL_DOT if height * width > 2 * _SMALL_DOT else 0
        total: Array = vector[whole:] @ matrices[:, whole:]
        if whole:
            runs = matrices[:, :whole].reshape(count, -1, _SMALL_DOT, width)
            total += (vector[:whole].reshape(-1, 1, _SMALL_DOT) @ runs).sum(axis=(1, 2))
        return total

    def segments(self, weights: Array, cuts: Array) -> Callable[[Array], Array]:
        are_short = len(weights) <= max(_SMALL_DOT, _SHORT_SEGMENT * len(cuts))
        if are_short and (cuts[1:] > cuts[:-1]).all():
            column, starts = weights[:, None], cuts[:-1]
            return lambda rows: np.add.reduceat(column * rows, starts)
        # Each segment is taken in runs, of which even an empty segment has one.
        runs = [
            [
                slice(start, min(stop, start + _SMALL_DOT))
                for start in range(first, max(stop, first + 1), _SMALL_DOT)
            ]
            for first, stop in pairwise(cuts.tolist())
        ]
        first_runs = np.cumsum([0, *map(len, runs[:-1])])
        weighted_runs = [(weights[run], run) for segment in runs for run in segment]
        return lambda rows: np.add.reduceat(
            np.array([w.dot(rows[run]) for w, run in weighted_runs]), first_runs
        )

    def distance(self, left: Array, right: Array) -> Array:
        return np.asarray(abs(left - right))

    def invert(self, rows: Array) -> tuple[Array, float]:
        if (np.count_nonzero(rows, axis=1) == 1).all():  # An SVD's rounding would mix what the code does not.
            squares = np.square(rows).sum(axis=0)
            return rows.T / squares[:, None], math.sqrt(squares.max() / squares.min())
        U, sigma, Vt = np.linalg.svd(rows, full_matrices=False)
        sigma = np.maximum(sigma, sigma[0] * _EPSILON**2)
        return (Vt.T / sigma) @ U.T, float(sigma[0] / sigma[-1])

    def slack(self, counts: Array, inputs: int) -> float:
        # A sum of c terms is off by at most about c roundings; the Freivalds vector's random signs add such
        # errors in quadrature. The second term is for the two long sums of the check itself.
        height = len(counts)
        squares = float(np.square(counts, dtype=float).sum())
        return 4 * _EPSILON * math.sqrt(squares + height * (height + min(inputs, int(counts.sum()))) + 16)

    def error(self, condition: float, residual: float, longest: int) -> float:
        return max(_EPSILON * (condition + math.sqrt(longest)), 3 * residual)


class Plain(Floating):
    """Floating point that scales no column. The 1-norms must lie in [2**smallest, 2**largest]."""

    scales_columns = False

    def __init__(self, smallest: int, largest: int) -> None:
        self._lowest_peak = max(-900, -970 - smallest)
        self._highest_peak = min(900, 1000 - largest)

    def scale_vectors(self, x: Array) -> Scaled:
        """x stays as it is, unless the product or its check would overflow or underflow."""
        peaks = peak_exponents(x)
        scaled_peaks = np.minimum(np.maximum(peaks, self._lowest_peak), self._highest_peak)
        exponents = peaks - scaled_peaks
        return Scaled(shift(x, -exponents) if exponents.any() else x, exponents, np.ldexp(1.0, scaled_peaks))
