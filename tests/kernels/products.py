"""Seeded products that between them take every path through the C kernel."""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

VALUE_TYPES = ("u1", "i1", "u2", "i2", "f2", "f4", "u4", "i4", "f8")
INDEX_TYPES = ("u2", "i4", "i8")
POINTER_TYPES = ("i4", "i8")
LAYOUTS = ("csr", "csc")
WIDTHS = range(1, 71)
WINDOW = 512
"""How many entries multiply.c widens at a time."""


class Matrix(NamedTuple):
    """The arguments of ``Compressed``."""

    shape: tuple[int, int]
    layout: str
    values: np.ndarray
    indices: np.ndarray
    pointers: np.ndarray

    def __repr__(self):
        types = ", ".join(str(array.dtype) for array in self[2:])
        return f"<{self.layout} {self.shape} of {len(self.values)} entries: {types}>"

    def by_scipy(self, X):
        kind = sp.csr_array if self.layout == "csr" else sp.csc_array
        return kind((self.values.astype(float), self.indices.astype(int), self.pointers), self.shape) @ X


def values_of(code, count, rng):
    """Values from the whole range of a type, with its extremes, and subnormals where it has them."""
    dtype = np.dtype(code)
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        values = rng.integers(limits.min, limits.max, count, dtype, endpoint=True)
        special = [limits.min, limits.max, 0]
    else:
        limits = np.finfo(dtype)
        values = (rng.standard_normal(count) * 10 ** rng.uniform(-6, 3, count)).astype(dtype)
        special = [-0.0, limits.smallest_subnormal, -3 * limits.smallest_subnormal, limits.smallest_normal]
    chosen = rng.random(count) < 0.05
    values[chosen] = rng.choice(np.array(special, dtype), chosen.sum())
    return values


def matrix(rng, layout, lengths, span, value_type="f8", index_type="i4", pointer_type="i4"):
    """A matrix with lines of these lengths. Its indices are in no order, repeat, and reach both ends."""
    pointers = np.cumsum([0, *lengths]).astype(pointer_type)
    indices = rng.integers(-1, span + 1, pointers[-1]).clip(0, span - 1).astype(index_type)
    shape = (len(lengths), span) if layout == "csr" else (span, len(lengths))
    return Matrix(shape, layout, values_of(value_type, len(indices), rng), indices, pointers)


def line_lengths(rng):
    """Patterns of entries in a line, for the kernel's different loops and the edges of its window."""
    short = rng.integers(0, 9, 150) * rng.integers(0, 2, 150)
    long = rng.integers(64, 140, rng.integers(8, 12))
    past_the_window = [0, 3, 2 * WINDOW + rng.integers(1, 40), 0, 0, 1, WINDOW + 1, 0]
    on_its_edges = [WINDOW, 0, 0, WINDOW - 1, 1, WINDOW, 0]
    return [short, long, past_the_window, on_its_edges]


def vectors(rng, A, width):
    return rng.standard_normal((A.shape[1], width))


def products(seed=0):
    """Pairs of a matrix and an X."""
    rng = np.random.default_rng(seed)
    types = list(product(VALUE_TYPES, INDEX_TYPES, POINTER_TYPES))
    for layout in LAYOUTS:
        # One vector has loops of its own for each pair of types.
        for codes in types:
            for lengths in line_lengths(rng):
                A = matrix(rng, layout, lengths, rng.integers(1, 60), *codes)
                yield from ((A, vectors(rng, A, width)) for width in (1, rng.integers(2, 12)))
        # A batch has loops of its own for each number of registers.
        for width in WIDTHS:
            for lengths in line_lengths(rng):
                A = matrix(rng, layout, lengths, rng.integers(1, 60), *types[rng.integers(len(types))])
                yield A, vectors(rng, A, width)
        for width in (1, 3):
            for A in extremes(rng, layout):
                yield A, vectors(rng, A, width)


def extremes(rng, layout):
    yield matrix(rng, layout, [0, 0, 0], 5)
    yield matrix(rng, layout, [1], 1)
    # Indices that would be negative if they were read as signed.
    yield matrix(rng, layout, [300, 0, 300], 1 << 16, index_type="u2")
    yield matrix(rng, layout, [300, 0, 300], 70_000, index_type="i4")
    # Every finite half-precision number, each alone in its row and its column.
    halves = np.arange(1 << 16, dtype="u2").view("f2")
    count = len(halves := halves[np.isfinite(halves)])
    yield Matrix((count, count), layout, halves, np.arange(count, dtype="u2"), np.arange(count + 1))
