"""How the terms of a sparse product are spread over the pieces, as far as the answers have shown it.

A term is one scalar multiplication. B may meet only a few shares, whose workers then need far longer than the
others without being late. The caller knows the total beforehand, and each worker reports its own terms, so
what is left of the total must lie with the pieces that have not come.
"""

from collections.abc import Sequence

import numpy as np

from kofn._types import Array
from kofn.pipeline.model.placement import Placement

# What a worker spends on each column panel even if it meets no term, in the time of so many terms.
_TERMS_A_NONZERO, _TERMS_A_TILE = 0.25, 1e5


class PieceTerms:
    """The estimated terms in each piece, for one sparse B.

    Args:
        placed: The pieces, sized by their nonzeros.
        total: The terms of the whole product.
        share_nnz: The nonzeros in an even share.
        panels: The column panels of B.
    """

    def __init__(self, placed: Placement, total: float, share_nnz: float, panels: int) -> None:
        self._placed, self._total = placed, total
        self._by_nonzeros = np.array(placed.sizes)
        self._overhead = panels * (_TERMS_A_NONZERO * share_nnz + _TERMS_A_TILE)
        self._is_reported = np.zeros(len(placed.sizes), bool)
        self._terms = np.zeros(len(placed.sizes))
        self._spread(~self._is_reported, total)

    def of(self, pieces: Sequence[int]) -> float:
        return float(self._terms[list(pieces)].sum())

    def report(self, pieces: Sequence[int], terms: float) -> None:
        """Take a worker's word for the terms in some pieces, where nobody has reported on them before."""
        named = np.isin(np.arange(len(self._terms)), pieces)
        self._spread(named & ~self._is_reported, terms - self._terms[named & self._is_reported].sum())
        self._is_reported |= named
        self._spread(~self._is_reported, self._total - self._terms[self._is_reported].sum())

    def placement(self) -> Placement:
        """The same shares, with the pieces sized by their time. The median share has the size 1."""
        sizes = self._by_nonzeros + self._terms / self._overhead
        shares = np.diff(np.concatenate([[0], np.cumsum(sizes)])[list(self._placed.cuts)])
        if not shares.any():  # The matrix has no columns.
            return self._placed
        return self._placed._replace(sizes=(sizes / np.median(shares[shares > 0])).tolist())

    def _spread(self, chosen: Array, terms: float) -> None:
        if (whole := self._by_nonzeros[chosen].sum()) > 0:
            self._terms[chosen] = max(0.0, terms) * self._by_nonzeros[chosen] / whole
