"""The door: whatever a caller passes becomes a finite matrix or batch of doubles, or is refused."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, Array
from kofn.errors import InputError


def _dense(value: Any, what: str) -> Array:
    if hasattr(value, "toarray"):
        return np.asarray(value.toarray())
    if np.ma.is_masked(value):
        raise InputError(f"{what} has masked entries; fill them first")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not a rectangular array of numbers: {error}") from None


def _double(dtype: np.dtype[Any], what: str) -> np.dtype[Any]:
    if dtype.kind not in "biufc":
        raise InputError(f"{what} must hold real or complex numbers, not {dtype}")
    return np.dtype(complex if dtype.kind == "c" else float)


def _not_finite(what: str, value: Any, place: str, count: int) -> InputError:
    more = f" and {count - 1:,} more such values" if count > 1 else ""
    return InputError(
        f"{what} holds {value} at {place} (counting from 0){more}; coding would spread that to "
        "unrelated outputs, so replace it with a finite number"
    )


def as_matrix(value: Any, what: str = "A") -> CSC:
    """``value`` by columns, sorted, with duplicates summed and no stored zero. It is not changed."""
    is_sparse = sp.issparse(value)
    M: Any = value if is_sparse else _dense(value, what)
    dtype = _double(M.dtype, what)
    if M.ndim != 2:
        raise InputError(f"{what} must have 2 dimensions, but its shape is {M.shape}")
    if is_sparse and M.format == "coo" and M.dtype != dtype:  # Repeated entries must not overflow.
        M = sp.coo_array((M.data.astype(dtype), M.coords), shape=M.shape)
    A: CSC = sp.csc_array(M if is_sparse else M.astype(dtype, copy=False))
    if A.dtype != dtype:
        A = sp.csc_array((A.data.astype(dtype), A.indices, A.indptr), shape=A.shape)
    if not (A.has_canonical_format and A.data.all()):
        A = A.copy()
        A.sum_duplicates()
        A.eliminate_zeros()
    if not (finite := np.isfinite(A.data)).all():
        bad = np.flatnonzero(~finite)
        column = np.searchsorted(A.indptr, bad[0], side="right") - 1
        raise _not_finite(what, A.data[bad[0]], f"row {A.indices[bad[0]]}, column {column}", len(bad))
    return A


def as_vectors(value: Any, what: str = "x") -> Array:
    """``value`` as one vector of shape (t,), or as a batch of shape (t, m)."""
    x = _dense(value, what)
    dtype = _double(x.dtype, what)
    if x.ndim not in (1, 2) or x.shape[1:] == (0,):
        raise InputError(f"{what} must be a vector, or vectors side by side, but its shape is {x.shape}")
    x = np.ascontiguousarray(x, dtype)
    if not (finite := np.isfinite(x)).all():
        bad = np.argwhere(~finite)
        place = f"entry {bad[0, 0]}" if x.ndim == 1 else f"row {bad[0, 0]}, column {bad[0, 1]}"
        raise _not_finite(what, x[tuple(bad[0])], place, len(bad))
    return x
