"""Exact arithmetic, in fixed point modulo a few primes. ``Arithmetic`` describes each method.

A column is scaled to integers with a 1-norm below 2⁴⁸. Four primes then leave room for entries of x up to
2⁶⁶, so that no product wraps around. A wider x is sent as digits of that size, each a vector of its own.
A complex block is its real rows above its imaginary rows; a complex vector is two real ones.

One Freivalds vector misses a lie in a single prime with odds of 2⁻²⁹, so there are three. An element of the
type ``CHECK`` holds a number for each, and all that the check computes has that type.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._surroundings import Entropy
from kofn._types import CSC, CSR, Array
from kofn.coding import digits, field
from kofn.coding.arithmetic import AnyMatrix, Scaled
from kofn.coding.masks import secret_residues
from kofn.coding.scaling import ZERO, log_norms, scale_rows
from kofn.kernels.dense import cores
from kofn.kernels.residues import BITS, NUMBER, ResidueMatrix, Residues, from_lanes, lanes

COLUMN_BITS = 48
CHECKS = 3
CHECK = np.dtype(f"V{CHECKS * NUMBER.itemsize}")

_COARSE = 2.0**20  # A rounded entry below this has kept six digits at most.
_HEADROOM = 1e-6  # In log₂ of a norm: room for rounding 3·10⁸ entries upward.


def _units(rows: CSR) -> Array:
    """The power of two that the last bit of each row counts."""
    logs = log_norms(rows)
    return np.where(logs == ZERO, ZERO, np.ceil(logs + _HEADROOM) - COLUMN_BITS).astype(np.int32)


class Exact:
    """Arithmetic modulo 4 ``primes``, or 2, so that a product has the same bits whichever workers answer.

    Two primes halve the bytes of a block, and leave room only for digits of 9 bits. That suits dense blocks.
    With ``hides_x``, every x is sent in the same number of digits.
    """

    norm_bits, scales_columns = COLUMN_BITS, True

    def __init__(self, primes: int = 4, *, hides_x: bool = False) -> None:
        self.residues, self._hides_x = Residues(primes), hides_x
        self.field_bits = BITS * primes
        self.digit_bits = self.field_bits - COLUMN_BITS - 1
        """With its sign. One bit is spared for the two terms of a complex product."""

    @property
    def number_bits(self) -> int:
        """The bits of an entry of x that each number carries."""
        return self.digit_bits * (4 // self.residues.primes)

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
            sp.csr_array((plane.astype(np.int64), block.indices, block.indptr), shape=block.shape)
            for plane in ([values.real, values.imag] if values.dtype.kind == "c" else [values])
        ]
        return planes[0] if len(planes) == 1 else sp.vstack(planes, format="csr"), exponents

    def scale_vectors(self, x: Array) -> Scaled:
        plan = digits.plan(x, self.number_bits, is_hidden=self._hides_x)
        parts = 1 + (x.dtype.kind == "c")
        real = np.ascontiguousarray(x).view(float) if parts == 2 else x
        numbers = self.residues.split(real, plan.units.repeat(parts), plan.digits, self.digit_bits)
        width = plan.digits * real.shape[1]
        return Scaled(numbers.reshape(len(x), width), plan.units, np.ones(width), plan.spans)

    def restore(self, decoded: Array, rows: Array, vectors: Array, split: bool) -> Array:
        (blocks, height), m, residues = rows.shape, len(vectors), self.residues
        planes, count = decoded.shape[1] // height, decoded.shape[2] // (m * (1 + split))
        # Axes: block, real or imaginary part of A, row, digit, vector, real or imaginary part of x.
        terms = decoded.reshape(blocks, planes, height, count, m, 1 + split)
        if planes == 1:
            parts = terms[:, 0]
        elif not split:
            parts = np.moveaxis(terms[..., 0], 1, -1)
        else:
            (ac, ad), (bc, bd) = np.moveaxis(terms, (1, 5), (0, 1))
            parts = np.stack([residues.add(ac, residues.negative(bd)), residues.add(ad, bc)], axis=-1)
        each = parts.shape[-1]
        products = parts.reshape(rows.size, count, m * each)
        y = residues.join(products, rows.ravel(), vectors.repeat(each), self.digit_bits)
        return y.view(complex if each == 2 else float).reshape(blocks, height, m)

    def admits(self, values: Array) -> bool:
        return not int(lanes(values).max(initial=0)) >> BITS

    def mixes_by_columns(self, blocks: Sequence[AnyMatrix]) -> bool:
        return False

    def mixer(self, blocks: Sequence[Any]) -> Callable[[Array], AnyMatrix]:
        (height, t), residues = blocks[0].shape, self.residues
        is_dense = any(isinstance(block, np.ndarray) for block in blocks)

        def dense(rows: Array) -> Array:
            coded = np.zeros((len(rows) * height, t), residues.entry)
            for task, q in np.argwhere(rows).tolist():
                block, total = blocks[q], coded[task * height : (task + 1) * height]
                if isinstance(block, np.ndarray):
                    residues.add_multiple(total, block, rows[task, q])
                else:
                    places = np.repeat(t * np.arange(height), np.diff(block.indptr)) + block.indices
                    residues.add_multiple(total, block.data, rows[task, q], places)
            return coded

        def sparse(rows: Array) -> ResidueMatrix:
            # Sorted indices do not tell a worker which entries come from a mask alone.
            chosen = [np.flatnonzero(row).tolist() for row in rows]
            patterns = {q: _pattern(blocks[q]) for own in chosen for q in own}
            empty = sp.csr_array((height, t), dtype=bool)
            unions = [sum((patterns[q] for q in own), empty) for own in chosen]
            whole = unions[0] if len(unions) == 1 else sp.vstack(unions, format="csr")
            values, start = np.zeros(whole.nnz, residues.entry), 0
            for row, own, union in zip(rows, chosen, unions, strict=True):
                numbered = ResidueMatrix.of(union).with_values(
                    np.arange(1, union.nnz + 1, dtype=union.indptr.dtype)
                )
                for q in own:
                    places = numbered.multiply(patterns[q]).data.astype(np.int64) + (start - 1)
                    residues.add_multiple(values, blocks[q].data, row[q], places)
                start += union.nnz
            return ResidueMatrix.of(whole)._replace(data=values)

        return dense if is_dense else sparse

    def freivalds_vector(self, length: int, entropy: Entropy) -> Array:
        return secret_residues(length, CHECK, self.residues, entropy)

    def matmul(self, left: Any, right: Array) -> Array:
        is_dense = isinstance(left, np.ndarray)
        left = left if is_dense else ResidueMatrix.of(left)
        values = left if is_dense else left.data
        if values.dtype != CHECK:  # To such a matrix, the checks are three vectors.
            numbers = np.ascontiguousarray(right).view(NUMBER)
            return self.residues.matmul(left, numbers, threads=cores()).view(right.dtype)
        products = []
        for check, own in enumerate(_by_check(values)):
            vectors = _by_check(right)[check] if right.dtype == CHECK else right
            products.append(self.residues.matmul(own if is_dense else left._replace(data=own), vectors))
        return np.stack(products, axis=-1).view(CHECK)[..., 0]

    def add(self, left: Array, right: Array) -> Array:
        return self.residues.add(left, right)

    def multiply(self, left: Array, right: Array) -> Array:
        return self.residues.multiply(left, np.asarray(right))

    def total(self, rows: Array) -> Array:
        sums = lanes(rows).sum(axis=0, dtype=np.uint64, keepdims=True)
        return from_lanes(sums % self.residues.moduli_of(rows.dtype))

    def inner(self, vector: Array, matrices: Array) -> Array:
        checks = vector[:, None].view(NUMBER)
        return np.stack([self.residues.matmul(M.T, checks) for M in matrices]).view(CHECK)[..., 0]

    def segments(self, weights: Array, cuts: Array) -> Callable[[Array], Array]:
        parts = [slice(*ends) for ends in pairwise(cuts.tolist())]
        return lambda rows: np.concatenate([self.inner(weights[own], rows[None, own]) for own in parts])

    def distance(self, left: Array, right: Array) -> Array:
        return np.asarray(left != right, float)

    def invert(self, rows: Array) -> tuple[Array, float]:
        primes = self.residues.moduli.tolist()
        inverses = {p: field.eliminate(lanes(rows)[..., primes.index(p)], p)[0] for p in set(primes)}
        return from_lanes(np.stack([inverses[p] for p in primes], axis=-1)), 1.0

    def slack(self, counts: Array, inputs: int) -> float:
        return 0.0

    def error(self, condition: float, residual: float, longest: int) -> float:
        return longest * 2.0**-COLUMN_BITS + 2.0**-digits.ENTRY_BITS


def in_fixed_point(A: CSC) -> tuple[CSR, Array, bool]:
    """Give A's columns as rows of integers, the powers of two that they are scaled by, and whether they are.

    Integers within the range stay as they are, so that counts can be stored in a byte. A complex column gives
    two neighbouring rows, so that a range of columns is still a range of rows.
    """
    if A.dtype.kind != "c" and digits.is_whole(A.data) and (exponents := _units(A.T)).max(initial=0) <= 0:
        return sp.csr_array((A.data.astype(np.int64), A.indices, A.indptr), A.shape[::-1]), exponents, False
    rows, exponents = Exact().scale_block(A.T)
    if A.dtype.kind == "c":
        rows = sp.csr_array(rows[np.arange(rows.shape[0]).reshape(2, -1).T.ravel()])
    return rows, exponents, True


def _by_check(values: Array) -> Array:
    """The numbers of each of the three checks, along a new first axis."""
    return np.moveaxis(np.ascontiguousarray(values)[..., None].view(NUMBER), -1, 0)


def _pattern(block: CSR | ResidueMatrix) -> Any:
    """True wherever a block stores a value, even one that is 0."""
    return ResidueMatrix.of(block).with_values(np.ones(len(block.data), bool))
