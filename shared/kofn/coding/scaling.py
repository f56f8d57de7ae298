"""Columns and vectors are scaled by powers of two (equilibrated), which changes no digit.

Coding adds columns together, so without it a large column would drown a small one.
"""

import numpy as np

from kofn._types import CSR, Array
from kofn.coding.sparse import major_sums
from kofn.kernels import dense

ZERO = -20_000
"""The exponent of an all-zero column: scaling back by it turns any rounding residue into exactly 0."""


def shift(values: Array, exponents: Array) -> Array:
    """``values * 2**exponents``, real or complex, with no intermediate overflow."""
    with np.errstate(over="ignore", under="ignore"):
        if not np.iscomplexobj(values):
            return np.asarray(np.ldexp(values, exponents))
        shifted = np.empty(values.shape, complex)
        np.ldexp(values.real, exponents, out=shifted.real)
        np.ldexp(values.imag, exponents, out=shifted.imag)
        return shifted


def log_norms(rows: CSR) -> Array:
    """log₂ of each row's 1-norm, or ``ZERO``. Where the norm overflows, an upper bound."""
    counts = np.diff(rows.indptr)
    filled = counts > 0
    logs = np.full(len(counts), float(ZERO))
    with np.errstate(over="ignore"):
        norms = major_sums(rows, np.abs(rows.data))[filled]
    logs[filled] = np.minimum(np.log2(norms), 1024.5 + np.log2(counts[filled]))
    return logs


def scale_rows(rows: CSR, exponents: Array) -> Array:
    """The stored values of ``rows``, each divided by 2 to the power of its row's exponent."""
    return shift(rows.data, np.repeat(-exponents, np.diff(rows.indptr)))


def peak_exponents(x: Array) -> Array:
    """For each column of ``x``, the least e for which every real and imaginary part is below 2**e."""
    if x.dtype.kind == "c":
        return np.asarray(np.maximum(peak_exponents(x.real), peak_exponents(x.imag)))
    fractions, exponents = np.frexp(dense.peaks(x))
    return np.where(fractions > 0, exponents, ZERO)
