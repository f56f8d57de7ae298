"""The random masks of the paper's Algorithm 2, extended to several colluders.

Every secret here is read straight from the ``Entropy``. numpy's generators can be predicted from their
output, and a seed could be guessed.
"""

import math

import numpy as np
import scipy.sparse as sp

from kofn._surroundings import Entropy
from kofn._types import Array, Matrix
from kofn.coding.field import BITS, P


def _random_bits(entropy: Entropy, count: int, bits: int) -> Array:
    return np.frombuffer(entropy.read(8 * count), np.int64) & ((1 << bits) - 1)


def secret_residues(count: int, entropy: Entropy) -> Array:
    """Draw ``count`` residues that are independent and exactly uniform, by rejection sampling."""
    residues = _random_bits(entropy, count, BITS)
    while (outside := residues == P).any():
        residues[outside] = _random_bits(entropy, int(outside.sum()), BITS)
    return residues


def _support(size: int, density: float, entropy: Entropy) -> Array:
    """Each of 0, …, size − 1 with probability ``density``, drawn by the geometric gaps between them."""
    places = np.array([-1])
    while places[-1] < size:
        uniform = (_random_bits(entropy, int(density * (size - places[-1])) + 64, 53) + 1) / 2**53
        gaps = np.floor(np.log(uniform) / math.log1p(-density)) + 1
        places = np.r_[places, places[-1] + np.minimum(gaps, size + 1).astype(np.int64).cumsum()]
    return np.asarray(places[1 : np.searchsorted(places, size)])


def draw(count: int, shape: tuple[int, int], density: float, entropy: Entropy) -> list[Matrix]:
    """Draw masks that share one support, since colluders could cancel them where only some are nonzero.

    Each has a block's ``shape``, and uniform residues at the places of the support, to which a place belongs
    with the probability μ = ``density``. They are dense if μ is 1, and CSR otherwise.
    """
    rows, columns = shape
    if density == 1:
        return [secret_residues(rows * columns, entropy).reshape(shape) for _ in range(count)]
    if count == 0:
        return []
    places = _support(rows * columns, density, entropy)
    index = sp.get_index_dtype(maxval=max(columns, len(places)))
    indices = (places % max(columns, 1)).astype(index)
    pointers = np.searchsorted(places, columns * np.arange(rows + 1)).astype(index)
    values = (secret_residues(len(places), entropy) for _ in range(count))
    return [sp.csr_array((own, indices, pointers), shape=shape) for own in values]


def coefficients(rows: int, masks: int, rng: np.random.Generator) -> Array:
    """Draw the coefficients with which tasks add the masks: a Cauchy matrix of shape (rows, masks).

    Each square submatrix is invertible, so T workers cannot cancel T masks. The coefficients are no secret.
    """
    nodes = rng.choice(P, rows + masks, replace=False).tolist()
    entries = [[pow(x - y, -1, P) for y in nodes[rows:]] for x in nodes[:rows]]
    return np.array(entries, np.int64).reshape(rows, masks)


def leak_bits(coded_nnz: float, density: float) -> float:
    """The paper's estimate ωη(1 − μ)(rt/k) log|F| of what a worker learns, where ωη·rt/k is ``coded_nnz``."""
    return coded_nnz * (1 - density) * BITS
