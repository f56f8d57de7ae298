"""Linear algebra modulo a prime, for generator matrices.

Arrays hold 64-bit integers where the prime is below 2³¹, and Python's integers otherwise.
"""

import math
from itertools import combinations

import numpy as np

from kofn._types import Array

_MOST_STEPS = 2e7  # Of the elimination of all sets, which then takes a fraction of a second for each prime.


def eliminate(G: Array, prime: int) -> tuple[Array, Array]:
    """Find L and N with ``L @ G = I`` and ``N @ G = 0``, by Gauss-Jordan elimination.

    Raises:
        LinAlgError: G does not have full column rank modulo the prime.
    """
    rows, columns = G.shape
    work = np.hstack([G % prime, np.eye(rows, dtype=np.int64)]).astype(
        np.int64 if prime < 1 << 31 else object
    )
    for j in range(columns):
        if not len(filled := np.flatnonzero(work[j:, j])):
            raise np.linalg.LinAlgError("the matrix is singular in the field")
        if pivot := int(filled[0]):
            work[[j, j + pivot]] = work[[j + pivot, j]]
        row, others = work[j] * pow(int(work[j, j]), -1, prime) % prime, np.flatnonzero(work[:, j])
        work[others] = (work[others] - work[others, j, None] * row) % prime
        work[j] = row
    found = work[:, columns:].astype(np.int64)
    return found[:columns], found[columns:]


def has_singular_set(G: Array, workers: int, stragglers: int, prime: int) -> bool:
    """Look for a loss of ``stragglers`` that leaves G singular, unless there are too many sets to try.

    The rows that are left are singular if and only if the lost columns of G's left null space are.
    """
    sets, lost = math.comb(workers, stragglers), len(G) - G.shape[1]
    if sets * lost**3 + G.size * len(G) > _MOST_STEPS or lost * workers != stragglers * len(G):
        return False
    try:
        by_worker = eliminate(G, prime)[1].T.reshape(workers, len(G) // workers, lost)
    except np.linalg.LinAlgError:
        return True
    chosen = np.array(list(combinations(range(workers), stragglers)), int)
    return bool(_are_singular(by_worker[chosen].reshape(sets, lost, lost), prime).any())


def _are_singular(squares: Array, prime: int) -> Array:
    """Tell which of a stack of square matrices are singular modulo a prime below 2³¹."""
    each, singular = np.arange(len(squares)), np.zeros(len(squares), bool)
    for _ in range(squares.shape[1]):
        pivots = (squares[:, :, 0] != 0).argmax(axis=1)
        row = squares[each, pivots]
        singular |= row[:, 0] == 0
        # Each row is scaled by the pivot, which spares its inverse. The first takes the pivot row's place.
        squares = (squares[:, :, 1:] * row[:, None, :1] - squares[:, :, :1] * row[:, None, 1:]) % prime
        squares[each, pivots] = squares[:, 0]
        squares = squares[:, 1:]
    return singular
