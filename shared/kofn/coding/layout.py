"""Dealing columns into blocks."""

import numpy as np

from kofn._types import CSC, Array


def deal(A: CSC, support: Array, layout: str) -> Array:
    """Place the r columns of ``A`` in a blocks × height table. Spare places hold r, r + 1, ….

    ``support`` says which blocks each task combines. Columns at the same position of those blocks
    are added together.
    """
    blocks = support.shape[1]
    height = max(1, -(-A.shape[1] // blocks))
    return np.arange(blocks * height).reshape(blocks, height)
