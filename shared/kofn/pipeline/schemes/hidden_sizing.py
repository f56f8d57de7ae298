"""The room and the traffic of a hidden matrix: those of a hedged exact one, for each party."""

from collections.abc import Callable
from functools import partial
from math import ceil

import numpy as np

from kofn.kernels.residues import NUMBER, PAIR
from kofn.pipeline.model.code import Code, party_code
from kofn.pipeline.model.footprint import Footprint, Problem
from kofn.pipeline.model.manifest import Manifest, Stripe
from kofn.pipeline.model.pieces import PieceMap
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import MatrixInfo, StripeData, column_cost
from kofn.pipeline.schemes.hedged_sizing import HedgedSizing
from kofn.pipeline.schemes.sizing import ENCODING_BYTES, HEADER_BYTES, Loads, Sizing, check_bytes
from kofn.storage.packed import index_type

_INDEX_BYTES = 9000  # For each party and stripe: its entry in the party's index, and its checksums.


class HiddenSizing(Sizing):
    """The estimates for a hidden matrix, whose smallest party sets the pace. See ``Sizing``."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        assert code.parties is not None
        self._parties = parties = code.parties
        self._by_size = {
            len(own): HedgedSizing(party_code(code, len(own)), PieceMap) for own in parties.members
        }
        self._smallest = self._by_size[min(self._by_size)]
        self._copies = parties.count if parties.hides_values else 1
        self.vector_passes = 2 * parties.count  # An entry takes twice the bytes of a double.

    def stripe_nnz(self, encoder_memory: int, worker_memory: int) -> int:
        shares = self._parties.hides_values * NUMBER.itemsize * (self._parties.colluders + 2)
        plain = self._smallest.stripe_nnz(encoder_memory, worker_memory)
        return min(plain, encoder_memory // 2 // (ENCODING_BYTES + shares))

    def problem(self, manifest: Manifest, product: Product) -> Problem:
        return self._smallest.problem(manifest, product)

    def footprint(self, problem: Problem, density: float, most_nnz: int) -> Footprint:
        parties, (t, r), stored = self._parties, problem[:2], 0.0
        if parties.hides_values:
            stored = self._share_bytes(t, r, problem.nnz, problem.is_complex)
            problem = problem._replace(stored=stored)
        if parties.is_dense:
            stripes = problem.stripes or max(1, ceil(column_cost(self.code, 1, t) * r / most_nnz))
            problem = problem._replace(nnz=t * r, stripes=stripes)
        needs = self._smallest.footprint(problem, 0, most_nnz)
        images = (self._copies - 1) * check_bytes(self.code) * t
        return needs._replace(
            mask=parties.is_dense * parties.count * stored / self.code.workers,
            results=parties.needed * needs.results,
            all_arrays=parties.needed * needs.all_arrays,
            check=needs.check + images,
            check_sums=needs.check_sums + images,
            stripe_writes=needs.stripe_writes + self._copies - 1,
            x_shares=parties.count,
        )

    def as_counted(
        self, needs: Footprint, problem: Problem, counts: Loads, sides: int, asked: int, density: float
    ) -> Footprint:
        each = max(1, asked // self._parties.needed)
        counted = self._smallest.as_counted(needs, problem, counts, sides, each, density)
        return counted._replace(result=needs.results / asked)

    def count(self, counts: Loads, stripe: StripeData, layout: str, density: float) -> None:
        (t, r), A = stripe.columns.shape, stripe.columns

        def count_one(sizing: HedgedSizing, own: Loads) -> None:
            if not self._parties.is_dense:
                sizing.count(own, stripe, layout, density)
                return
            own.worked += t * r // sizing.code.workers
            own.held += own.worked * (sizing.code.stragglers + 1)
            own.touched += t

        plain = self._count_parties(counts, count_one)
        if not self._parties.hides_values:
            counts.stored += plain.stored.sum() // self.code.workers
            counts.disk += plain.disk
            return
        stored = self._share_bytes(t, r, A.nnz, A.dtype.kind == "c")
        key = HEADER_BYTES + (check_bytes(self.code) * (1 + (A.dtype.kind == "c")) + 4) * r
        counts.stored += stored // self.code.workers
        counts.disk += self._copies * (stored + HEADER_BYTES + _INDEX_BYTES) + key

    def count_stored(self, counts: Loads, stripes: list[Stripe]) -> None:
        plain = self._count_parties(counts, partial(HedgedSizing.count_stored, stripes=stripes))
        counts.stored += plain.stored.sum() // self.code.workers

    def whole_checks(self, info: MatrixInfo, product: Product) -> float:
        return self._copies * self._smallest.whole_checks(info, product)

    def _count_parties(self, counts: Loads, count: Callable[[HedgedSizing, Loads], None]) -> Loads:
        """Add to ``counts`` what ``count`` finds for each party by itself, and give that of the last."""
        found = {size: Loads(sizing, counts.nnz) for size, sizing in self._by_size.items()}
        for size, own in found.items():
            count(self._by_size[size], own)
        for party, members in enumerate(self._parties.members):
            own, workers = found[len(members)], np.array(members)
            counts.held[workers] += own.held
            counts.touched[workers] += own.touched
            counts.worked[workers] += own.worked * (party < self._parties.needed)
        return own

    def _share_bytes(self, t: int, r: int, nnz: int, is_complex: bool) -> int:
        """Give the bytes of one party's shares of a t × r matrix."""
        if self._parties.is_dense:
            return (1 + is_complex) * PAIR.itemsize * t * r
        return (1 + is_complex) * ((NUMBER.itemsize + index_type(t).itemsize) * nnz + 4 * r)
