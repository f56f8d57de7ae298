"""A matrix on its way to the encoder: what is known of the whole, and the entries of one stripe."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec import Struct

from kofn._types import CSC, Array
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.products import Product

STRIPE_NNZ = 1 << 24
"""The most nonzeros in a stripe, unless a backend has less memory."""


class MatrixInfo(Struct, frozen=True):
    """What is known of a matrix once it has been read."""

    shape: tuple[int, int]
    nnz: int
    """An entry that several shards have counts once for each."""
    is_complex: bool
    symmetry: str | None = None
    is_single: bool = False
    """Whether its values are transformed, and then rounded to float32."""


@dataclass(frozen=True)
class StripeData:
    """Consecutive columns of the matrix (for Aᵀx) or of its transpose (for Ax), from ``start`` on."""

    product: Product
    start: int
    columns: CSC
    top: int = 0
    """The row at which they begin, if they are only a row panel."""
    span: tuple[float, float] = (0.0, 1.0)
    """Where it starts and stops among the stripes of its product, counted in pieces of the hedged scheme."""

    @cached_property
    def row_counts(self) -> tuple[Array | None, Array]:
        """The rows that have nonzeros, or None for all rows; and how many each has."""
        A = self.columns
        if A.shape[0] > 8 * A.nnz:  # Thousands of such stripes must not each pay for all the empty rows.
            return np.unique(A.indices[: A.nnz], return_counts=True)
        parts = range(0, max(1, A.nnz), step := max(1 << 17, 4 * A.shape[0]))
        return None, np.asarray(
            sum(np.bincount(A.indices[i : i + step], minlength=A.shape[0]) for i in parts)
        )


def column_cost(code: Code, density: float, rows: int) -> float:
    """The memory, in nonzeros, that even an empty column takes: its keys and its share of the masks."""
    return 4.0 + density * rows * code.tasks / code.blocks * (2 + code.masks / 4)
