"""The random masks of the paper's Algorithm 2, extended to several colluders.

Every secret here is read straight from the ``Entropy``. numpy's generators can be predicted from their
output, and a seed could be guessed.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.kernels.residues import BITS, PRIMES, ResidueMatrix, Residues, from_lanes, lanes

_AT_ONCE = 1 << 18  # Bytes, so that they are tested while they are in the cache.


def secret_residues(count: int, dtype: np.dtype[Any], residues: Residues, entropy: Entropy) -> Array:
    """Draw ``count`` elements whose residues are independent and exactly uniform, by rejection sampling."""
    drawn, moduli, step = np.empty(count, dtype), residues.moduli_of(dtype), _AT_ONCE // dtype.itemsize
    for start in range(0, count, step):
        part = lanes(drawn[start : start + step])
        np.right_shift(np.frombuffer(entropy.read(part.nbytes), np.uint32), 32 - BITS, out=part.reshape(-1))
        while part.max() >= min(PRIMES) and (outside := part >= moduli).any():
            part[outside] = np.frombuffer(entropy.read(4 * int(outside.sum())), np.uint32) >> (32 - BITS)
    return drawn


def _support(size: int, density: float, entropy: Entropy) -> Array:
    """Each of 0, …, size − 1 with probability ``density``, drawn by the geometric gaps between them."""
    places = np.array([-1])
    while places[-1] < size:
        count = int(density * (size - places[-1])) + 64
        uniform = ((np.frombuffer(entropy.read(8 * count), np.uint64) >> 11) + 1) / 2**53
        gaps = np.floor(np.log(uniform) / math.log1p(-density)) + 1
        places = np.r_[places, places[-1] + np.minimum(gaps, size + 1).astype(np.int64).cumsum()]
    return np.asarray(places[1 : np.searchsorted(places, size)])


def draw(
    count: int, shape: tuple[int, int], density: float, residues: Residues, entropy: Entropy
) -> list[Array | ResidueMatrix]:
    """Draw masks that share one support, since colluders could cancel them where only some are nonzero.

    Each has a block's ``shape``, and uniform residues at the places of the support, to which a place belongs
    with the probability μ = ``density``. They are dense if μ is 1, and CSR otherwise.
    """
    rows, columns = shape
    if density == 1:
        return [
            secret_residues(rows * columns, residues.entry, residues, entropy).reshape(shape)
            for _ in range(count)
        ]
    if count == 0:
        return []
    places = _support(rows * columns, density, entropy)
    index = sp.get_index_dtype(maxval=max(columns, len(places)))
    indices = (places % max(columns, 1)).astype(index)
    pointers = np.searchsorted(places, columns * np.arange(rows + 1)).astype(index)
    values = (secret_residues(len(places), residues.entry, residues, entropy) for _ in range(count))
    return [ResidueMatrix(shape, "csr", own, indices, pointers) for own in values]


def coefficients(rows: int, masks: int, residues: Residues, rng: np.random.Generator) -> Array:
    """Draw the coefficients with which tasks add the masks: a Cauchy matrix of shape (rows, masks).

    Each square submatrix is invertible, so T workers cannot cancel T masks. The coefficients are no secret.
    """
    nodes, primes = rng.choice(min(PRIMES), rows + masks, replace=False).tolist(), residues.moduli.tolist()
    entries = [pow(x - y, -1, p) for x in nodes[:rows] for y in nodes[rows:] for p in primes]
    return from_lanes(np.array(entries).reshape(rows, masks, len(primes)))


def leak_bits(coded_nnz: float, density: float, field_bits: int) -> float:
    """The paper's estimate ωη(1 − μ)(rt/k) log|F| of what a worker learns, where ωη·rt/k is ``coded_nnz``."""
    return coded_nnz * (1 - density) * field_bits
