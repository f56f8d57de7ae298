"""Counting what encodings would hold, without making them."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kofn._types import CSC, Array, Matrix
from kofn.coding.exact import Exact
from kofn.coding.layout import deal, loads, pattern
from kofn.coding.ranges import merged, total_length, touched
from kofn.pipeline.encode.stripes import MatrixInfo, StripeData
from kofn.pipeline.estimate import disk
from kofn.pipeline.estimate.footprint import Problem
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import DISK_BLOCK, Encoding, Manifest
from kofn.pipeline.model.pieces import PieceMap
from kofn.pipeline.model.placement import cut_into_pieces, piece_count, place
from kofn.pipeline.model.products import Product
from kofn.storage.packed import Packed, index_type


class Loads:
    """What each worker of one scheme would hold and do, without masks, over all the products encoded for."""

    def __init__(self, code: Code, nnz: int) -> None:
        self.code = code
        self._pieces = piece_count(nnz)
        self.held = np.zeros(code.workers, int)
        """The nonzeros that it stores."""
        self.stored = np.zeros(code.workers, int)
        """Their bytes."""
        self.worked = np.zeros(code.workers, int)
        """The nonzeros that it multiplies when nobody is late."""
        self.touched = np.zeros(code.workers, int)
        """The entries of x that it needs, counted once for each stripe."""
        self.disk = 0.0
        """The bytes of all that the scheme stores: with masks, keys and check vectors."""

    def add(self, stripe: StripeData, layout: str, density: float) -> None:
        """Count a stripe whose columns are dealt by ``layout``, under masks of this ``density``."""
        A = stripe.columns
        if self.code.hedged:
            self._add_shares(stripe)
            return
        table = deal(A, self.code.support, layout)
        P = pattern(A, table.size)
        held = loads(P, table, self.code.support)
        self.disk += disk.coded_stripe(P, table, held, self.code, density, A.dtype.kind == "c")
        self.held += held
        self.worked += held
        self.stored += held * (A.data.itemsize + index_type(A.shape[1] // self.code.blocks).itemsize)
        self.touched += A.shape[0]

    def _add_shares(self, stripe: StripeData) -> None:
        """The pieces are taken to be equal, as they are but for the rounding to whole columns."""
        A, code = stripe.columns, self.code
        first, cuts = cut_into_pieces(A.indptr, stripe.span)
        placed, bounds = place([1.0] * self._pieces, code.workers, code.stragglers), A.indptr[cuts]
        packed = Packed.narrow(Exact().scale_block(A.T)[0] if code.exact else A.T)
        for i in range(code.workers):
            start, stop = bounds[np.clip(np.array(placed.cuts[i : i + 2]) - first, 0, len(cuts) - 1)]
            self.worked[i] += stop - start
            self.held[i] += stop - start
            self.touched[i] += total_length(touched(A.indices[start:stop]))
        for holders, nnz in zip(placed.holders[first:], np.diff(bounds).tolist(), strict=False):
            self.held[list(holders)] += nnz
        self.stored += packed.nbytes // code.workers
        self.disk += disk.hedged_stripe(stripe, packed, code)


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
    scipy_seconds: float | None
    """For one product on this machine, if the matrix was read."""
    is_symmetric: bool
    """Whether one side gives both products."""
    manifest: Manifest | None = None
    """The matrix, if it is stored already."""
    common_bytes: int = 0
    """Those of the manifest, the margins and the labels, which every scheme stores."""

    def stored_bytes(self, scheme: str, sides: int) -> float:
        """All that the store would hold, if so many products had stripes of their own."""
        if self.manifest:
            return self.manifest.stored_bytes or float(self.loads[scheme].stored.sum())
        return self.common_bytes + self.loads[scheme].disk * sides / self.sides

    def steps(self, product: Product, code: Code) -> list[Problem]:
        """The problem of each step of ``product``."""
        if self.manifest:
            return [Problem.of(self.manifest, step) for step in self.manifest.steps(product)]
        stored = self.loads[code.scheme].stored.sum() / self.sides if code.hedged else None
        return self.problem._replace(stored=stored).steps(product, code)


def survey(
    encoding: Encoding,
    others: list[Code],
    info: MatrixInfo,
    stripes: Iterable[StripeData],
    labels: Iterable[Iterable[str] | None] = (),
) -> Survey:
    """Count what each worker would hold of these stripes, under ``encoding`` and under the ``others``."""
    code, settings = encoding.code, encoding.settings
    found = {each.scheme: Loads(each, info.nnz) for each in (*others, code)}
    everything = np.ones((settings.workers, 1, code.threshold - settings.masks), bool)
    contiguous, dense = Loads(code, info.nnz), np.zeros(settings.workers, int)
    first, products, nnz, seconds = settings.products[0], set(), 0, 0.0
    margins = disk.MarginSizes(info)
    for stripe in stripes:
        products.add(stripe.product)
        if stripe.product == first:  # Its stripes cover the matrix once.
            nnz += stripe.columns.nnz
            margins.add(stripe)
            seconds += min(_time_product(stripe.columns.T) for _ in range(3))
        for each in found.values():
            each.add(stripe, settings.layout, settings.privacy)
        contiguous.add(stripe, "contiguous", settings.privacy)
        dense += _block_nnz(stripe.columns, everything)
    for each in found.values():
        each.disk += sum(disk.whole_checks(info, product, each.code) for product in products)
    problem = Problem(*info.shape, nnz, info.is_complex)
    layouts = {"chosen": found[code.scheme].held, "contiguous": contiguous.held, "dense": dense}
    block_nnz = {name: held.tolist() for name, held in layouts.items()}
    common = DISK_BLOCK + margins.nbytes + disk.labels(labels)
    return Survey(problem, found, block_nnz, len(products), seconds, bool(info.symmetry), None, common)


def survey_stored(manifest: Manifest) -> Survey:
    """Take the counts of a stored matrix from its manifest. No block is read."""
    code, products = manifest.encoding.code, {stripe.product for stripe in manifest.stripes}
    found = Loads(code, manifest.nnz)
    for stripes in map(manifest.stripes_for, products):
        if not code.hedged:
            found.worked += np.sum([stripe.block_nnz for stripe in stripes], axis=0)
            found.held = found.worked
            found.stored += np.sum([stripe.block_bytes for stripe in stripes], axis=0)
            found.touched += sum(stripe.inputs[1] - stripe.inputs[0] for stripe in stripes)
            continue
        pieces = PieceMap(stripes)
        placed = pieces.placement(code)
        for i in range(code.workers):
            own = placed.share(i)
            found.worked[i] += sum(pieces.nnz[piece] for piece in own)
            found.held[i] += sum(pieces.nnz[piece] for piece in (*own, *placed.copies(i)))
            found.touched[i] += total_length(merged([r for piece in own for r in pieces.needs[piece]]))
        found.stored += sum(sum(stripe.block_bytes) for stripe in stripes) // code.workers
    problem = Problem(*manifest.shape, manifest.nnz, manifest.is_complex)
    held, is_symmetric = {"chosen": found.held.tolist()}, bool(manifest.symmetry)
    return Survey(problem, {code.scheme: found}, held, len(products), None, is_symmetric, manifest)


def _block_nnz(A: CSC, support: Array) -> Array:
    table = deal(A, support, "contiguous")
    return loads(pattern(A, table.size), table, support)


def _time_product(M: Matrix) -> float:
    x, start = np.ones(M.shape[1]), time.perf_counter()
    M @ x
    return time.perf_counter() - start
