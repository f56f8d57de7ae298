"""Which blocks each worker combines."""

from math import ceil

import numpy as np

from kofn._types import Array


def _window(start: int, width: int, k: int) -> Array:
    return (start + np.arange(width)) % k


def min_weight(n: int, s: int) -> Array:
    """Algorithm 1 of the paper: the n × k support of least weight that survives any s ≤ k losses."""
    k = n - s
    weight = ceil(k * (s + 1) / n)
    support = np.zeros((n, k), bool)
    for i in range(n):
        support[i, _window(i if i < k else i * weight, weight, k)] = True
    return support
