"""Counting what encodings would hold, without making them."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kofn._types import CSC, Array, Matrix
from kofn.coding.layout import deal, loads, pattern
from kofn.formats.annotated.tables import tables_of
from kofn.pipeline.encode import row_and_column_sums
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.footprint import Problem
from kofn.pipeline.model.manifest import DISK_BLOCK, Encoding, Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import MatrixInfo, StripeData, add_segment, segment
from kofn.pipeline.schemes.choice import scheme_of, stored_scheme
from kofn.pipeline.schemes.sizing import HEADER_BYTES, Loads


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
    """The bytes of the manifest, the margins and the labels, which every scheme stores."""

    def layout_gain(self) -> float | None:
        """The heaviest contiguous block ÷ the heaviest chosen one, or None for a stored matrix."""
        if self.manifest:
            return None
        return max(1, *self.block_nnz["contiguous"]) / max(1, *self.block_nnz["chosen"])

    def stored_bytes(self, scheme: str, sides: int) -> float:
        """All that the store would hold, if so many products had stripes of their own."""
        if self.manifest:
            return self.manifest.stored_bytes or float(self.loads[scheme].stored.sum())
        return self.common_bytes + self.loads[scheme].disk * sides / self.sides

    def steps(self, product: Product, code: Code) -> list[Problem]:
        """The problem of each step of ``product``."""
        counts = self.loads[code.scheme]
        if self.manifest:
            return [counts.sizing.problem(self.manifest, step) for step in self.manifest.steps(product)]
        return counts.sizing.steps(self.problem._replace(stored=counts.stored.sum() / self.sides), product)


def survey(
    encoding: Encoding,
    others: list[Code],
    info: MatrixInfo,
    stripes: Iterable[StripeData],
    labels: Iterable[Iterable[str] | None] = (),
) -> Survey:
    """Count what each worker would hold of these stripes, under ``encoding`` and under the ``others``."""
    code, settings = encoding.code, encoding.settings
    found = {each.scheme: Loads(scheme_of(each).sizing, info.nnz) for each in (*others, code)}
    everything = np.ones((settings.workers, 1, code.threshold - settings.masks), bool)
    contiguous, dense = Loads(scheme_of(code).sizing, info.nnz), np.zeros(settings.workers, int)
    first, products, nnz, seconds = settings.products[0], set(), 0, 0.0
    layout = "contiguous" if settings.privacy == 1 else settings.layout  # As the encoder has it.
    margins = row_and_column_sums.zeros(info.shape, info.is_complex)
    for stripe in stripes:
        products.add(stripe.product)
        if stripe.product == first:  # Its stripes cover the matrix once.
            nnz += stripe.columns.nnz
            for name, part in row_and_column_sums.of_stripe(stripe).items():
                add_segment(part, margins[name])
            seconds += min(_time_product(stripe.columns.T) for _ in range(3))
        for each in found.values():
            each.sizing.count(each, stripe, layout, settings.privacy)
        contiguous.sizing.count(contiguous, stripe, "contiguous", settings.privacy)
        dense += _block_nnz(stripe.columns, everything)
    for each in found.values():
        each.disk += sum(each.sizing.whole_checks(info, product) for product in products)
    problem = Problem(*info.shape, nnz, info.is_complex)
    layouts = {"chosen": found[code.scheme].held, "contiguous": contiguous.held, "dense": dense}
    block_nnz = {name: held.tolist() for name, held in layouts.items()}
    common = sum(table.nbytes for names in labels for table in tables_of(names))
    for part in (segment(0, total) for total in margins.values()):  # Stored in the narrowest type.
        common += part.values.nbytes + getattr(part.places, "nbytes", 0)
    common += DISK_BLOCK + 2 * HEADER_BYTES
    return Survey(problem, found, block_nnz, len(products), seconds, bool(info.symmetry), None, common)


def survey_stored(manifest: Manifest) -> Survey:
    """Take the counts of a stored matrix from its manifest. No block is read."""
    code, products = manifest.encoding.code, manifest.products
    found = Loads(stored_scheme(manifest).sizing, manifest.nnz)
    for stripes in map(manifest.stripes_for, products):
        found.sizing.count_stored(found, stripes)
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
