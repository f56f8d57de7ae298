"""Fault injection: results made wrong on purpose, by a small change to one entry."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from kofn._types import CSR, Array, Matrix
from kofn.coding.floating import LEAST_EXPONENT
from kofn.kernels.residues import PRIMES, lanes
from kofn.pipeline.model.messages import Order

_ERROR = 1e-3  # Of the largest value that the entry could have.


def corrupt(order: Order, product: Array, block: Any, peak: float) -> None:
    """Change one entry of ``product``, which is ``block`` times vectors.

    The entries of the first vector are at most ``peak``. Without ``block``, so are those of the product.
    """
    row = _row(order, len(product))
    if product.dtype.kind == "V":  # In one prime alone, which is the hardest to notice.
        lanes(product)[row, 0, row % len(PRIMES)] ^= 1
    else:
        product[row, 0] += 1 if product.dtype.kind == "i" else _size(block, row, peak)


def corrupted(order: Order, tile: CSR, block: CSR | None, B: CSR) -> CSR:
    """Give ``tile``, which is ``block`` times ``B``, with an error in the column of B's largest entry."""
    row = _row(order, tile.shape[0])
    largest = abs(B.data).argmax() if B.nnz else None
    column, peak = (0, 1.0) if largest is None else (B.indices[largest], abs(B.data[largest]))
    return tile + sp.csr_array(([_size(block, row, peak)], ([row], [column])), shape=tile.shape)


def _row(order: Order, rows: int) -> int:
    """Choose a row by the job's id, which is random already."""
    return xxhash.xxh3_64_intdigest(f"{order.job} {order.worker} {order.round}".encode()) % rows


def _size(block: Matrix | None, row: int, peak: float) -> float:
    if block is None:
        return _ERROR * peak
    largest = float(np.abs(peak * sp.csr_array(block)[[row]].data).sum())
    return (_ERROR * largest + peak * 2.0**LEAST_EXPONENT) or 1.0
