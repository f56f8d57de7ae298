"""The bytes that an encoding would take in the store, worked out record by record from its stripes."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from kofn._types import CSR, Array
from kofn.coding.ranges import touched
from kofn.pipeline.encode import row_and_column_sums
from kofn.pipeline.encode.partial_sums import add_segment, segment
from kofn.pipeline.encode.stripes import MatrixInfo, StripeData
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.placement import cut_into_pieces
from kofn.pipeline.model.products import Product
from kofn.storage.packed import Packed, index_type

_HEADER = 420  # Of a record.
_PIECE = 44  # In the index, without the ranges of x that the piece touches.
_RANGE = 24


def coded_stripe(P: CSR, table: Array, held: Array, code: Code, density: float, is_complex: bool) -> float:
    """The coded blocks of one stripe, with its key and its check vectors.

    Args:
        P: The pattern of the stripe's transpose.
        table: The columns of each block.
        held: The nonzeros of each worker's coded block, without masks.
        code: The code.
        density: That of the masks.
        is_complex: Whether the matrix is.
    """
    t, planes = P.shape[1], 2 if is_complex and code.exact else 1
    value, height = 16 if is_complex and not code.exact else 8, planes * table.shape[1]

    def packed(nnz: float, major: int, minor: int) -> float:
        sparse, dense = (value + index_type(minor).itemsize) * nnz, value * major * minor
        return _HEADER + (dense if sparse > dense else sparse + 4 * major)

    rows, blocks = code.tasks * height, 0.0
    for nnz in (planes * (1 - density) * held + density * rows * t).tolist():
        by_columns = nnz >= 4 * t if code.exact else P.nnz >= code.blocks * t
        blocks += packed(nnz, t, rows) if by_columns else packed(nnz, rows, t)
    # The image of a Freivalds vector under a block has an entry for each input that the block touches.
    masks = code.masks * code.tasks
    touched = sum(np.count_nonzero(np.bincount(P[columns].indices)) for columns in table)
    images = packed(touched + masks * t * (1 - (1 - density) ** height), code.blocks + masks, t)
    key = _HEADER + 8 * table.size + 4 * table.shape[1]
    return float(blocks + images + key + 2 * 8 * height)  # The Freivalds vector is stored twice.


def hedged_stripe(stripe: StripeData, packed: Packed, code: Code) -> float:
    """The ``packed`` pieces of one stripe, with its key and its part of the index and of the manifest."""
    A, (_, cuts) = stripe.columns, cut_into_pieces(stripe.columns.indptr, stripe.span)
    ranges = sum(len(touched(A.indices[start:stop])) for start, stop in pairwise(A.indptr[cuts]))
    key = 8 * packed.shape[0] + code.exact * 4 * A.shape[1]
    index = _HEADER + _PIECE * len(cuts) + _RANGE * ranges
    return float(2 * _HEADER + packed.nbytes + key + 2 * index)


def whole_checks(info: MatrixInfo, product: Product, code: Code) -> float:
    """The check vectors that all stripes of one product share."""
    inputs, outputs = product.oriented(info.shape)
    value = 16 if info.is_complex and not code.exact else 8
    if code.hedged and not code.exact:  # Three images, and the Freivalds vector of summed products.
        return 5 * _HEADER + value * (2 * inputs + outputs) + 8 * inputs
    return 2 * _HEADER + (value + code.exact / 4) * inputs


def labels(axes: Iterable[Iterable[str] | None]) -> int:
    """The names of the rows and the columns. Each is quoted in JSON that is itself a JSON string."""
    return sum(
        len(name.encode(errors="replace")) + 5 for names in axes if names is not None for name in names
    )


class MarginSizes:
    """Adds up the margins, since their size depends on how narrow a type holds their values."""

    def __init__(self, info: MatrixInfo) -> None:
        self._info = info
        self._totals: dict[str, Array] = {}

    def add(self, stripe: StripeData) -> None:
        rows, columns = self._info.shape
        for name, part in row_and_column_sums.of_stripe(stripe).items():
            if name not in self._totals:
                length = {"row": rows, "column": columns}.get(name.partition("_")[0], min(rows, columns))
                is_complex = self._info.is_complex and name.endswith(("sums", "diagonal"))
                self._totals[name] = np.zeros(length, complex if is_complex else float)
            add_segment(part, self._totals[name])

    @property
    def nbytes(self) -> int:
        parts = [segment(0, total) for total in self._totals.values()]
        return 2 * _HEADER + sum(part.values.nbytes + getattr(part.places, "nbytes", 0) for part in parts)
