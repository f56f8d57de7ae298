"""Exact arithmetic codes in fixed point, in the prime field. ``Arithmetic`` describes each method.

A column is scaled to integers with a 1-norm below 2⁴⁸, and x is sent as digits of at most 2¹², each
digit a vector of its own. So every product is below 2⁶⁰ and cannot wrap around, whatever x is.
A complex block is its real rows above its imaginary rows; a complex vector is two real ones.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._surroundings import Entropy
from kofn._types import CSR, Array, Matrix
from kofn.coding import digits, field
from kofn.coding.arithmetic import Scaled
from kofn.coding.masks import secret_residues
from kofn.coding.scaling import ZERO, log_norms, scale_rows, shift
from kofn.coding.sparse import segment_sums

COLUMN_BITS = 48

_COARSE = 2.0**20  # A rounded entry below this has kept six digits at most.
_HEADROOM = 1e-6  # In log₂ of a norm: room for rounding 3·10⁸ entries upward.


def _units(rows: CSR) -> Array:
    """The power of two that the last bit of each row counts."""
    logs = log_norms(rows)
    return np.where(logs == ZERO, ZERO, np.ceil(logs + _HEADROOM) - COLUMN_BITS).astype(np.int32)


class Exact:
    """Arithmetic modulo 2⁶¹ − 1, so a product has the same bits whichever workers answer."""

    norm_bits, scales_columns = COLUMN_BITS, True

    def coarse_inputs(self, rows: CSR) -> Array:
        values, coarse = scale_rows(rows, _units(rows)), np.zeros(rows.shape[1], bool)
        small = np.flatnonzero(abs(values) < _COARSE)
        rounded = (np.rint(values[small]) != values[small]) | (values[small] == 0)
        coarse[rows.indices[small[rounded]]] = True
        return np.packbits(coarse)

    def scale_block(self, block: CSR) -> tuple[CSR, Array]:
        exponents = _units(block)
        values = np.rint(scale_rows(block, exponents))
        planes = [
            sp.csr_array(
                (field.reduce(plane.astype(np.int64)), block.indices, block.indptr), shape=block.shape
            )
            for plane in ([values.real, values.imag] if values.dtype.kind == "c" else [values])
        ]
        return sp.vstack(planes, format="csr"), exponents

    def scale_vectors(self, x: Array) -> Scaled:
        exponents, count = digits.plan(x)
        integers = np.rint(shift(x, -exponents))
        if x.dtype.kind == "c":
            integers = np.hstack([integers.real, integers.imag])
        sent = digits.split(integers, count)
        return Scaled(sent, exponents, np.ones(sent.shape[1]))

    def restore(self, decoded: Array, rows: Array, vectors: Array, split: bool) -> Array:
        blocks, height = rows.shape
        # Axes: block, real or imaginary part of A, row, digit, real or imaginary part of x, vector.
        terms = field.signed(decoded).reshape(
            blocks, decoded.shape[1] // height, height, -1, 1 + split, len(vectors)
        )
        if terms.shape[1] == terms.shape[4] == 1:
            return shift(digits.joined(terms[:, 0, :, :, 0]), rows[:, :, None] + vectors)
        missing = [(0, 0), (0, 2 - terms.shape[1]), (0, 0), (0, 0), (0, 1 - split), (0, 0)]
        (ac, ad), (bc, bd) = np.pad(terms, missing).transpose(1, 4, 0, 2, 3, 5)
        return shift(digits.joined(ac - bd) + 1j * digits.joined(ad + bc), rows[:, :, None] + vectors)

    def mixes_by_columns(self, blocks: Sequence[Matrix]) -> bool:
        return False

    def mixer(self, blocks: Sequence[Matrix]) -> Callable[[Array], Matrix]:
        def combine(coefficients: Array) -> Matrix:
            sparse: CSR = sp.csr_array(blocks[0].shape, dtype=np.int64)
            dense = None
            for q in np.flatnonzero(coefficients).tolist():
                block = blocks[q]
                if isinstance(block, np.ndarray):
                    dense = np.zeros_like(block) if dense is None else dense
                    field.add_multiple(dense, block, int(coefficients[q]))
                else:
                    term = sp.csr_array(
                        (np.zeros_like(block.data), block.indices, block.indptr), shape=block.shape
                    )
                    field.add_multiple(term.data, block.data, int(coefficients[q]))
                    sparse = sparse + term
                    sparse.data = field.reduce(sparse.data)
            if dense is None:
                return sparse
            places = sparse.tocoo().coords
            dense[places] = self.add(dense[places], sparse.data)
            return dense

        def mix(rows: Array) -> Matrix:
            tasks: list[Any] = [combine(row) for row in rows]
            if isinstance(tasks[0], np.ndarray):
                return np.vstack(tasks)
            coded: CSR = sp.vstack(tasks, format="csr")
            return coded.tocsc() if coded.nnz >= 4 * coded.shape[1] else coded

        return mix

    def freivalds_vector(self, length: int, entropy: Entropy) -> Array:
        return secret_residues(length, entropy)

    def matmul(self, left: Matrix, right: Array) -> Array:
        return field.multiplier(left)(right)

    def add(self, left: Array, right: Array) -> Array:
        return field.reduce(left + right)

    def multiply(self, left: Array, right: Array) -> Array:
        return field.multiply(left, right)

    def inner(self, vector: Array, matrices: Array) -> Array:
        count, height, width = matrices.shape
        side_by_side = matrices.transpose(1, 0, 2).reshape(height, count * width)
        return self.matmul(vector[None], side_by_side).reshape(count, width)

    def segments(self, weights: Array, cuts: Array) -> Callable[[Array], Array]:
        return lambda rows: self.matmul(segment_sums(weights, cuts), rows)

    def distance(self, left: Array, right: Array) -> Array:
        return np.asarray(left != right, float)

    def invert(self, rows: Array) -> tuple[Array, float]:
        return field.left_inverse(rows), 1.0

    def slack(self, counts: Array, inputs: int) -> float:
        return 0.0

    def error(self, condition: float, residual: float, longest: int) -> float:
        return longest * 2.0**-COLUMN_BITS + 2.0**-digits.ENTRY_BITS
