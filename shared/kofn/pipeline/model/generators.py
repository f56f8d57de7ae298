"""A generator matrix that a user gives is converted to finite doubles, or is refused by its cause."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.errors import InputError
from kofn.pipeline.model.settings import MOST_BLOCKS

MOST_ROWS = 4 * MOST_BLOCKS

_LARGEST = 1e100  # Beyond it and its reciprocal, coded results could leave the range of doubles.
_WHOLE = 2.0**53


def as_generator(given: Any) -> Array:
    """Copy an array, nested lists or a sparse matrix into an n × k array of doubles, with n ≥ k."""
    try:
        G: Any = given if sp.issparse(given) else np.asarray(given)
    except ValueError:
        raise InputError("the generator must be an n × k matrix, but its rows differ in length") from None
    if G.ndim == 0:
        raise InputError(f"scheme must be a scheme's name, an n × k generator or a kofn.Code, not {given!r}")
    if G.ndim != 2 or not 1 <= G.shape[1] <= G.shape[0]:
        fix = "; transpose it" if G.ndim == 2 and min(G.shape) else ""
        raise InputError(
            "the generator must be an n × k matrix, with a row for each worker, a column for each block and "
            f"n ≥ k ≥ 1, but has the shape {G.shape}{fix}"
        )
    if G.shape[0] > MOST_ROWS or G.shape[1] > MOST_BLOCKS:
        raise InputError(
            f"the generator has the shape {G.shape}, and kofn handles {MOST_ROWS:,} rows and "
            f"{MOST_BLOCKS:,} columns"
        )
    G = _real(G if isinstance(G, np.ndarray) else G.toarray())
    if len(bad := np.argwhere(~np.isfinite(G))):
        what = "NaN" if np.isnan(G[tuple(bad[0])]) else "infinity"
        raise InputError(f"the generator holds {what} {_at(bad[0])}; every coefficient must be finite")
    if (peak := abs(G).max()) and not 1 / _LARGEST <= peak <= _LARGEST:
        raise InputError(f"the generator's largest coefficient is {peak:g}; scale it to be nearer to 1")
    return np.asarray(G)


def as_integers(G: Array) -> Array:
    """Convert a generator of whole numbers for exact arithmetic."""
    if len(bad := np.argwhere((np.rint(G) != G) | (abs(G) >= _WHOLE))):
        raise InputError(
            f"exact arithmetic needs a generator of integers below 2^53, but it holds {G[tuple(bad[0])]} "
            f"{_at(bad[0])}: give such integers, or leave out exact"
        )
    return G.astype(np.int64)


def _real(G: Array) -> Array:
    if G.dtype.kind == "c":
        raise InputError("the generator is complex, and kofn's codes are real: give real coefficients")
    if G.dtype.kind not in "biuf" and (odd := [value for value in G.flat if not isinstance(value, Real)]):
        found = "text" if G.dtype.kind in "SU" else repr(odd[0])
        raise InputError(f"the generator must hold real numbers, but holds {found}")
    try:
        return np.array(G, float, order="C")
    except OverflowError:
        raise InputError("the generator holds an integer beyond the range of doubles; scale it") from None


def _at(place: Array) -> str:
    return f"at row {place[0]}, column {place[1]} (counting from 0)"
