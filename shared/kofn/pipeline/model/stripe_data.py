"""A matrix on its way to the encoder: the whole, one stripe, and a stripe's part of a long vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec import Struct

from kofn._types import CSC, Array
from kofn.kernels.residues import Residues
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.products import Product
from kofn.storage.packed import is_nonzero, narrowed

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
    dropped_columns: Array | None = None
    """Marks the columns of the input that it lacks, if there are any."""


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
    # A nonzero is allowed 64 bytes. An entry takes 8 in each full mask, and in each block being built.
    if code.parties:  # An entry takes 8 in the plain stripe, in a share and in each random coefficient.
        return 4.0 + density * rows * (code.parties.colluders + 2) / 8
    each = (code.masks + 3) / 8 if density == 1 else 2 + code.masks / 4
    return 4.0 + density * rows * code.tasks / code.blocks * each


class Segment(Struct, frozen=True):
    """Some entries of a vector, from ``start`` on: at ``places`` after it, or else one after another."""

    start: int
    values: Array
    places: Array | None = None


def segment(start: int, values: Array) -> Segment:
    """Entries from ``start`` on, in the narrowest type and without the zeros where those are most of them."""
    filled = is_nonzero(values)
    places = np.flatnonzero(filled) if 2 * np.count_nonzero(filled) < len(values) else None
    return Segment(start, narrowed(values if places is None else values[places]), places)


def add_segment(part: Segment, total: Array, primes: int = 4) -> None:
    """Add ``part`` to the vector ``total``. Residues are added modulo so many primes."""
    own, places = total[part.start :], slice(len(part.values)) if part.places is None else part.places
    if total.dtype.kind == "V":
        own[places] = Residues(primes).add(own[places], part.values)
        return
    with np.errstate(over="ignore", invalid="ignore"):  # A sum may overflow where no product does.
        own[places] += part.values
