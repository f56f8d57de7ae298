"""All s × s minors of a tall matrix are computed by Laplace expansion, at the speed of matrix products."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from kofn._types import Array

_TILE = 1 << 17


class Tile(NamedTuple):
    """A table of minors: ``values[a, b]`` is ± that of rows ``upper[a]`` and ``lower[b]``."""

    upper: Array
    lower: Array
    values: Array


@lru_cache(maxsize=64)
def subsets(n: int, size: int) -> tuple[Array, Array]:
    """The subsets of range(n) in lexicographic order, and the index of each without its last member."""
    if size == 0:
        return np.zeros((1, 0), np.int16), np.zeros(1, int)
    shorter, _ = subsets(n, size - 1)
    first_new = shorter[:, -1] + 1 if size > 1 else np.zeros(1, int)
    parents, last = np.nonzero(np.arange(n) >= first_new[:, None])
    return np.column_stack([shorter[parents], last.astype(np.int16)]), parents


@lru_cache(maxsize=64)
def _without_each(s: int, size: int) -> Array:
    """For each subset of the columns and each member, the index of the subset without that member."""
    index = {columns: i for i, columns in enumerate(combinations(range(s), size - 1))}
    return np.array([[index[c[:p] + c[p + 1 :]] for p in range(size)] for c in combinations(range(s), size)])


def _compounds(M: Array) -> list[Array]:
    """Compute M's compound matrices, which hold its minors of each size, by expansion along the last row."""
    n, s = M.shape
    found = [np.ones((1, 1), M.dtype)]
    for size in range(1, s + 1):
        (rows, parents), columns = subsets(n, size), subsets(s, size)[0]
        smaller, last, without = found[-1][parents], M[rows[:, -1]], _without_each(s, size)
        terms = ((-1) ** p * last[:, columns[:, p]] * smaller[:, without[:, p]] for p in range(size))
        found.append(np.asarray(sum(terms)))
    return found


def tiles(N: Array) -> Iterator[Tile]:
    """Yield every s × s minor of an n × s matrix once, by Laplace expansion over the halves of its rows."""
    n, s = N.shape
    half = n // 2
    above, below = _compounds(N[:half]), _compounds(N[half:])
    for size in range(s + 1):
        upper, lower = subsets(half, size)[0], half + subsets(n - half, s - size)[0]
        if len(upper) and len(lower):
            # The complements of subsets in lexicographic order are in the reverse order.
            signs = 1 - 2 * (subsets(s, size)[0].sum(axis=1) % 2)
            complements = (below[s - size][:, ::-1] * signs).T
            step = max(1, _TILE // len(lower))
            for start in range(0, len(upper), step):
                some = slice(start, start + step)
                yield Tile(upper[some], lower, above[size][some] @ complements)


def cost(n: int, s: int) -> float:
    """About how many nanoseconds it takes to go through ``tiles``."""
    if s > 30:
        return float("inf")
    products = sum(comb(n // 2, j) * comb(n - n // 2, s - j) * comb(s, j) for j in range(s + 1))
    return 2e5 + 15.0 * comb(n, s) + 0.1 * products + 100.0 * s * comb(n - n // 2 + s, s)
