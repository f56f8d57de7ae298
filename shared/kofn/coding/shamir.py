"""Shamir's secret sharing in residues.

Party j gets the value at j + 1 of a random polynomial of degree T whose value at 0 is the secret. Any T such
*Shamir shares* are uniform, whatever the secret. A product with shares is again a polynomial's value, so
Lagrange's weights give the product with the secret.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.coding.masks import secret_residues
from kofn.kernels import dense
from kofn.kernels.residues import Residues, from_lanes

_IN_CACHE = 1 << 18  # Bytes.


def shares(secret: Array, parties: int, degree: int, residues: Residues, entropy: Entropy) -> Iterator[Array]:
    """Give each party's share of an array of residues in turn, with fresh randomness for every entry."""
    coefficients = [secret_residues(secret.size, secret.dtype, residues, entropy) for _ in range(degree)]
    for party in range(parties):
        share = secret.copy()
        for coefficient, power in zip(coefficients, _powers(party, degree, residues.primes), strict=True):
            residues.add_multiple(share, coefficient, power)
        yield share


def all_shares(secret: Array, parties: int, degree: int, residues: Residues, entropy: Entropy) -> Array:
    """Give all parties' shares of a batch of vectors, along a new first axis."""
    dealt, step = np.empty((parties, *secret.shape), secret.dtype), _IN_CACHE // max(1, secret[:1].nbytes) + 1

    def deal(rows: slice) -> None:
        for start in range(rows.start, rows.stop, step):
            own = slice(start, min(rows.stop, start + step))
            for party, share in enumerate(shares(secret[own], parties, degree, residues, entropy)):
                dealt[party, own] = share

    dense.by_rows(deal, secret)
    return dealt


@lru_cache(64)
def weights(parties: tuple[int, ...], primes: int, other: int | None = None) -> Array:
    """Give Lagrange's weights, by which these parties' values add up to the secret, or to an ``other``'s."""
    points, at = [party + 1 for party in parties], 0 if other is None else other + 1

    def weight(point: int, prime: int) -> int:
        return math.prod((at - q) * pow(point - q, -1, prime) for q in points if q != point) % prime

    moduli = Residues(primes).moduli.tolist()
    return from_lanes(np.array([[weight(point, prime) for prime in moduli] for point in points]))


@lru_cache(64)
def _powers(party: int, degree: int, primes: int) -> Array:
    moduli = Residues(primes).moduli.tolist()
    return from_lanes(np.array([[pow(party + 1, 1 + d, prime) for prime in moduli] for d in range(degree)]))
