"""The worst condition number of a code."""

from itertools import combinations, islice

import numpy as np

from kofn._types import Array


def worst_condition(G: Array) -> float:
    """The condition number of the set of k rows whose null-space minor is the smallest."""
    n, k = G.shape
    N = np.linalg.svd(G)[0][:, k:]
    lost = np.array(list(islice(combinations(range(n), n - k), 200_000)), dtype=int)
    suspects = lost[np.argsort(abs(np.linalg.det(N[lost])))[:100]]
    return max(float(np.linalg.cond(np.delete(G, rows, axis=0))) for rows in suspects)
