"""Counting what encodings would hold, without making them."""

import time
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kofn._types import CSC, Array, Matrix
from kofn.coding import shares
from kofn.coding.layout import deal, loads, pattern
from kofn.pipeline.encode.stripes import MatrixInfo, StripeData
from kofn.pipeline.estimate.footprint import Problem
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import Encoding
from kofn.storage.packed import Packed, index_type


class Loads:
    """What each worker of one scheme would hold and do, without masks, over all the products encoded for."""

    def __init__(self, code: Code) -> None:
        self.code = code
        self.held = np.zeros(code.workers, int)
        """The nonzeros that it stores."""
        self.stored = np.zeros(code.workers, int)
        """Their bytes."""
        self.worked = np.zeros(code.workers, int)
        """The nonzeros that it multiplies when nobody is late."""
        self.touched = np.zeros(code.workers, int)
        """The entries of x that it needs, counted once for each stripe."""

    def add(self, A: CSC, layout: str) -> None:
        if self.code.hedged:
            self._add_shares(A)
            return
        held = _block_nnz(A, self.code.support, layout)
        self.held += held
        self.worked += held
        self.stored += held * (A.data.itemsize + index_type(A.shape[1] // self.code.blocks).itemsize)
        self.touched += A.shape[0]

    def _add_shares(self, A: CSC) -> None:
        bounds = A.indptr[shares.cuts(A.indptr, self.code.blocks)]
        held = self.code.support.any(axis=1) @ np.diff(bounds).astype(int)
        own = bounds[:: self.code.share_pieces]
        values, indices, _ = Packed.narrow(A.T).arrays
        self.held += held
        self.worked += np.diff(own)
        self.stored += held * (values.nbytes + indices.nbytes) // max(1, A.nnz)
        for i, (first, last) in enumerate(pairwise(own)):
            self.touched[i] += shares.length(shares.touched(A.indices[first:last]))


class Survey(NamedTuple):
    """The counts that ``survey`` takes of a matrix."""

    problem: Problem
    """The size of the product Aᵀx."""
    loads: dict[str, Loads]
    """By scheme."""
    block_nnz: dict[str, list[int]]
    """For each worker, unmasked: with the "chosen" layout, the "contiguous" one, and a "dense" code."""
    sides: int
    """The number of products that have stripes of their own."""
    scipy_seconds: float
    """For one product on this machine."""


def survey(encoding: Encoding, others: list[Code], info: MatrixInfo, stripes: Iterable[StripeData]) -> Survey:
    """Count what each worker would hold of these stripes, under ``encoding`` and under the ``others``."""
    code, settings = encoding.code, encoding.settings
    found = {each.scheme: Loads(each) for each in (*others, code)}
    everything = np.ones((settings.workers, 1, code.threshold - settings.masks), bool)
    contiguous, dense = Loads(code), np.zeros(settings.workers, int)
    first, products, nnz, seconds = settings.products[0], set(), 0, 0.0
    for stripe in stripes:
        products.add(stripe.product)
        if stripe.product == first:  # Its stripes cover the matrix once.
            nnz += stripe.columns.nnz
            seconds += min(_time_product(stripe.columns.T) for _ in range(3))
        for each in found.values():
            each.add(stripe.columns, settings.layout)
        contiguous.add(stripe.columns, "contiguous")
        dense += _block_nnz(stripe.columns, everything, "contiguous")
    problem = Problem(*info.shape, nnz, info.is_complex)
    layouts = {"chosen": found[code.scheme].held, "contiguous": contiguous.held, "dense": dense}
    block_nnz = {name: held.tolist() for name, held in layouts.items()}
    return Survey(problem, found, block_nnz, len(products), seconds)


def _block_nnz(A: CSC, support: Array, layout: str) -> Array:
    table = deal(A, support, layout)
    return loads(pattern(A, table.size), table, support)


def _time_product(M: Matrix) -> float:
    x, start = np.ones(M.shape[1]), time.perf_counter()
    M @ x
    return time.perf_counter() - start
