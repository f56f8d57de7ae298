"""Two sparse constructions that the encoder and the layout share."""

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, CSR, Array


def padded_rows(A: CSC, count: int) -> CSR:
    """Aᵀ with empty rows added up to ``count``, sharing A's memory."""
    pointers = np.pad(A.indptr, (0, count - A.shape[1]), mode="edge")
    return sp.csr_array((A.data, A.indices, pointers), shape=(count, A.shape[0]))


def selector(coefficients: Array, size: int) -> CSR:
    """``kron(coefficients, I)``: times a stack of matrices of ``size`` rows, it combines them."""
    chosen = np.flatnonzero(coefficients)
    shape = (size, size * len(coefficients))
    index = sp.get_index_dtype(maxval=shape[1])
    columns = (np.arange(size)[:, None] + size * chosen).astype(index).ravel()
    pointers = np.arange(size + 1, dtype=index) * len(chosen)
    return sp.csr_array((np.tile(coefficients[chosen], size), columns, pointers), shape=shape)
