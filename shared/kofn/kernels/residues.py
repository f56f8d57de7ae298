"""Exact arithmetic modulo four primes of 29 bits: in residues.c, or else in numpy with the same results.

A *number* is four residues, one for each prime, and is one element of an array of the type ``NUMBER``. So
such arrays have the shapes that arrays of doubles would. Together the primes tell an integer of 116 bits.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, CSR, Array
from kofn.kernels import dense
from kofn.kernels.native import TYPES, call, residue_kernel

BITS = 29
PRIMES = tuple((1 << BITS) - c for c in (3, 33, 43, 63))

NUMBER = np.dtype("V16")
PAIR = np.dtype("V8")
"""The residues of a matrix's entry modulo the first two primes alone."""

MOST_DIGITS = 32
"""The most that ``join`` takes."""

_LEAST_TERMS = 1 << 18  # For each thread. Fewer are multiplied in less time than it takes to start one.
_TERMS_AT_ONCE = 1 << 19  # So many products of 44 bits add up within 63.
_WIDENED_AT_ONCE = 1 << 18  # Entries of a dense matrix, each of which takes 32 bytes then.


def lanes(numbers: Array) -> Array:
    """The residues of each element, along a new last axis. A contiguous array is not copied."""
    shape = (*numbers.shape, numbers.itemsize // 4)
    return np.ascontiguousarray(numbers).reshape(-1).view(np.uint32).reshape(shape)


def from_lanes(residues: Array) -> Array:
    """The elements that have these residues along the last axis."""
    return np.ascontiguousarray(residues, np.uint32).view(f"V{4 * residues.shape[-1]}")[..., 0]


class ResidueMatrix(NamedTuple):
    """A CSR or CSC matrix whose values are residues, which scipy cannot hold, or integers up to 2⁴⁸.

    Its indices are trusted, so one that was stored must have passed ``require_well_formed``.
    """

    shape: tuple[int, int]
    layout: Literal["csr", "csc"]
    data: Array
    indices: Array
    indptr: Array

    @classmethod
    def of(cls, M: "CSR | CSC | ResidueMatrix") -> "ResidueMatrix":
        if isinstance(M, ResidueMatrix):
            return M
        return cls(M.shape, "csr" if M.format == "csr" else "csc", M.data, M.indices, M.indptr)

    @property
    def T(self) -> "ResidueMatrix":
        return self._replace(shape=self.shape[::-1], layout="csc" if self.layout == "csr" else "csr")

    @property
    def size(self) -> int:
        """The number of stored values, as in scipy."""
        return len(self.data)

    def with_values(self, values: Array) -> CSR | CSC:
        """A scipy matrix of the same pattern."""
        kind = sp.csr_array if self.layout == "csr" else sp.csc_array
        return kind((values, self.indices, self.indptr), shape=self.shape)


class Residues:
    """The operations on numbers, for the first 2 or all 4 ``primes``.

    With two, a matrix's entries take half the bytes, as ``PAIR``. A number then holds two digits of a vector
    side by side, and an entry multiplies both.
    """

    def __init__(self, primes: int = 4) -> None:
        self.primes = primes
        self.entry = PAIR if primes == 2 else NUMBER
        """The type of a coded matrix's entries."""
        self.moduli = np.resize(np.array(PRIMES[:primes], np.uint32), 4)
        """The prime of each lane."""

    def moduli_of(self, dtype: np.dtype[Any]) -> Array:
        """The prime of each lane of an element, which may be a pair, a number or several numbers."""
        return np.tile(self.moduli, 3)[: dtype.itemsize // 4]

    def of(self, integers: Array) -> Array:
        """The numbers that stand for these 64-bit integers."""
        return from_lanes(integers[..., None] % self.moduli.astype(np.int64))

    def add(self, left: Array, right: Array) -> Array:
        """The sums, entry by entry."""
        total = lanes(left) + lanes(right)
        return from_lanes(np.minimum(total, total - self.moduli_of(left.dtype)))  # Too small a sum wraps.

    def negative(self, numbers: Array) -> Array:
        return self.multiply(numbers, self.of(np.array(-1)))

    def multiply(self, left: Array, right: Array) -> Array:
        """The products, entry by entry."""
        return from_lanes(lanes(left).astype(np.uint64) * lanes(right) % self.moduli_of(left.dtype))

    def add_multiple(self, total: Array, values: Array, factor: Array, places: Array | None = None) -> None:
        """Add the number ``factor`` times ``values`` to ``total``: to all of it, or at distinct ``places``.

        The values are residues or integers up to 2⁴⁸, and the places count in the flattened ``total``.
        """
        values, factor = _ready(values).reshape(-1), _ready(np.asarray(factor))
        if not (total.dtype in (PAIR, NUMBER) and total.flags.carray and factor.dtype == NUMBER):
            raise ValueError("multiples are added to a writable array of residues, stored by rows")
        total = total.reshape(-1)
        if places is None:
            fits = len(values) == len(total)
        else:
            places = _ready(places.astype(np.int64, copy=False))
            fits = places.shape == values.shape and not ((places < 0) | (places >= len(total))).any()
        if not fits:
            raise ValueError(f"{len(values)} values have no places among {len(total)}")
        if (kernel := residue_kernel()) == "scipy":
            where, width = slice(None) if places is None else places, total.itemsize // 4
            terms = self._lanes_of(values)[:, :width] * lanes(factor).reshape(4)[:width]
            total[where] = from_lanes((lanes(total[where]) + terms) % self.moduli[:width])
            return
        added = values, TYPES[values.dtype], len(values)
        call(kernel, "add_multiple", total, TYPES[total.dtype], places, *added, factor, self.primes)

    def matmul(self, M: ResidueMatrix | Array, X: Array, out: Array | None = None, threads: int = 1) -> Array:
        """The product of a matrix with the numbers ``X``, which has a vector in each column.

        Args:
            M: A sparse matrix, or an array of residues. A transposed array is not copied.
            X: As many rows as M has columns.
            out: An array for the product, stored by rows. By default a new one.
            threads: The most that may share the rows of M.
        """
        X, shape = _ready(X), (M.shape[0], *X.shape[1:])
        out = np.empty(shape, NUMBER) if out is None else out
        if X.ndim != 2 or len(X) != M.shape[1] or X.dtype != NUMBER:
            raise ValueError(f"a matrix of shape {M.shape} cannot multiply {X.dtype} of shape {X.shape}")
        if not (out.shape == shape and out.dtype == NUMBER and out.flags.carray):
            raise ValueError(
                f"the product needs a writable array of numbers of shape {shape}, stored by rows"
            )
        threads = max(1, min(threads, M.size * X.shape[1] // _LEAST_TERMS))
        if (kernel := residue_kernel()) == "scipy":
            out[:] = self._matmul_in_numpy(M, X)
        elif isinstance(M, ResidueMatrix):
            self._sparse(kernel, M, X, out, threads)
        else:
            self._dense(kernel, M, X, out, threads)
        return out

    def split(self, x: Array, exponents: Array, count: int, bits: int) -> Array:
        """Round real vectors to integers, and split those into signed digits of at most 67 ``bits``.

        Args:
            x: Doubles of shape (rows, m).
            exponents: The power of two that each vector is divided by. The quotients must fit the digits.
            count: How many numbers hold the digits of one entry.
            bits: The width of a digit, with its sign.

        Returns:
            Numbers of shape (rows, count, m), with the least significant digits first.
        """
        x, exponents = _ready(x.astype(float, copy=False)), _ready(exponents.astype(np.int32, copy=False))
        (rows, width), each = x.shape, 4 // self.primes
        if exponents.shape != (width,) or not 0 < each * count <= MOST_DIGITS:
            raise ValueError(
                f"vectors of shape {x.shape} cannot be split into {count} numbers by {exponents}"
            )
        out = np.empty((rows, count, width), NUMBER)
        if (kernel := residue_kernel()) != "scipy":

            def convert(part: slice) -> None:
                own = x[part]
                call(kernel, "split", own, *own.shape, exponents, count, bits, out[part], self.primes)

            dense.by_rows(convert, out)
            return out
        with np.errstate(under="ignore"):
            rest = np.rint(np.ldexp(x, -exponents))
        digits = lanes(out).reshape(rows, count, width, each, self.primes)
        for place in reversed(range(each * count)):
            digit = np.rint(rest / 2.0 ** (bits * place))
            digits[:, place // each, :, place % each] = digit[..., None] % self.moduli[: self.primes]
            rest -= digit * 2.0 ** (bits * place)
        return out

    def join(self, products: Array, rows: Array, vectors: Array, bits: int) -> Array:
        """Add up the products of a matrix with digits, and give the nearest doubles.

        Args:
            products: Numbers of shape (rows, count, m). None may exceed 0.49 of the primes' product.
            rows: The power of two by which each row is multiplied.
            vectors: The same for each of the m vectors.
            bits: The width of a digit.
        """
        products, (height, count, width), each = _ready(products), products.shape, 4 // self.primes
        rows, vectors = (_ready(own.astype(np.int32, copy=False)) for own in (rows, vectors))
        y = np.empty((height, width))
        fits = y.shape == (*rows.shape, *vectors.shape) and 0 < each * count <= MOST_DIGITS
        if not (fits and products.dtype == NUMBER):
            raise ValueError(f"{products.dtype} of shape {products.shape} cannot be joined into {y.shape}")
        if (kernel := residue_kernel()) != "scipy":

            def convert(part: slice) -> None:
                own, scales = y[part], (rows[part], vectors)
                call(kernel, "join", products[part], *own.shape, *scales, count, bits, own, self.primes)

            dense.by_rows(convert, products)
            return y
        terms = integers(lanes(products).reshape(height, count, width, each, self.primes))
        total = sum(terms[:, place // each, :, place % each] << bits * place for place in range(each * count))
        with np.errstate(over="ignore", under="ignore"):
            np.ldexp(np.asarray(total).astype(float), rows[:, None] + vectors, out=y)
        return y

    def _sparse(self, kernel: str, M: ResidueMatrix, X: Array, Y: Array, threads: int) -> None:
        """Threads take ranges of rows with equal nonzeros."""
        values, indices, pointers = arrays = [_ready(array) for array in (M.data, M.indices, M.indptr)]
        types, cuts = [TYPES[array.dtype] for array in arrays], [0, len(pointers) - 1]
        if M.layout == "csc":
            lanes(Y).fill(0)
        elif threads > 1:
            cuts[1:1] = np.searchsorted(pointers, np.arange(1, threads) * len(values) // threads).tolist()

        def multiply(first: int, stop: int) -> None:
            own = values, indices, pointers[first : stop + 1]
            call(kernel, M.layout, *own, *types, stop - first, X, Y[first:], X.shape[1], self.primes)

        _side_by_side(multiply, cuts)

    def _dense(self, kernel: str, M: Array, X: Array, Y: Array, threads: int) -> None:
        if M.dtype not in (PAIR, NUMBER):
            raise ValueError(f"a dense matrix must hold residues, not {M.dtype}")
        (rows, columns), is_transposed = M.shape, not M.flags.c_contiguous and M.flags.f_contiguous
        flat = _ready(M.T if is_transposed else M).reshape(-1)
        steps = (1, rows) if is_transposed else (columns, 1)
        lanes(Y).fill(0)

        def multiply(first: int, stop: int) -> None:
            sizes = TYPES[M.dtype], *steps, stop - first, columns
            call(kernel, "dense", flat[first * steps[0] :], *sizes, X, Y[first:], X.shape[1], self.primes)

        _side_by_side(multiply, [rows * i // threads for i in range(threads + 1)])

    def _lanes_of(self, values: Array) -> Array:
        """The four residues that each stored value stands for, as 64-bit integers."""
        if values.dtype.kind != "V":
            values = self.of(values.astype(np.int64))
        return np.tile(lanes(values), NUMBER.itemsize // values.itemsize).astype(np.int64)

    def _matmul_in_numpy(self, M: ResidueMatrix | Array, X: Array) -> Array:
        """Multiply for each prime in turn, by the two halves of X's residues, so that no sum overflows."""
        if isinstance(M, np.ndarray) and len(M) > 1 and M.size > _WIDENED_AT_ONCE:
            return np.concatenate([self._matmul_in_numpy(half, X) for half in np.array_split(M, 2)])
        values = self._lanes_of(M if isinstance(M, np.ndarray) else M.data)
        product = np.zeros((M.shape[0], X.shape[1], 4), np.int64)
        for lane, prime in enumerate(self.moduli.tolist()):
            own = np.ascontiguousarray(values[..., lane])
            left: Any = own if isinstance(M, np.ndarray) else M.with_values(own)
            halves = np.hstack(np.divmod(lanes(X)[..., lane].astype(np.int64), 1 << 15))
            for start in range(0, len(X), _TERMS_AT_ONCE):
                terms = slice(start, start + _TERMS_AT_ONCE)
                part = left if len(X) <= _TERMS_AT_ONCE else left[:, terms]
                high, low = np.hsplit(part @ halves[terms] % prime, 2)
                product[..., lane] = (product[..., lane] + (high << 15) + low) % prime
        return from_lanes(product)


def integers(residues: Array) -> Array:
    """The Python integers nearest 0 that have these residues modulo the first primes, in the last axis."""
    primes = PRIMES[: residues.shape[-1]]
    M = math.prod(primes)
    weights = np.array([M // p * pow(M // p, -1, p) for p in primes], object)
    return np.asarray((residues.astype(object) @ weights + M // 2) % M - M // 2, object)


def as_int64(values: Array) -> Array:
    """Stored integers as they are, and residues modulo the product of the first two primes."""
    if values.dtype.kind != "V":
        return values.astype(np.int64)
    (p, q, *_), (a, b, *_) = PRIMES, np.moveaxis(lanes(values), -1, 0).astype(np.int64)
    return np.asarray(a + p * ((b - a) * pow(p, -1, q) % q))


def _ready(array: Array) -> Array:
    """``array`` as residues.c reads it: contiguous, and aligned."""
    if array.dtype.kind == "V":  # numpy takes these to be aligned wherever they lie.
        is_ready = array.flags.c_contiguous and not array.ctypes.data % 4
        return array if is_ready else array.copy()
    return array if array.flags.c_contiguous and array.flags.aligned else array.copy()


def _side_by_side(action: Callable[[int, int], None], cuts: list[int]) -> None:
    """Run ``action`` on the range between each two ``cuts``, on a thread each. ctypes releases the GIL."""
    first, *others = pairwise(cuts)
    if not others:
        action(*first)
        return
    with ThreadPoolExecutor(len(others)) as pool:
        working = pool.map(lambda own: action(*own), others)
        action(*first)
        list(working)
