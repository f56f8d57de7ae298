"""The room and the traffic of the hedged scheme, where they differ from those of the paper's schemes."""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil

import numpy as np

from kofn.coding.exact import in_fixed_point
from kofn.coding.ranges import merged, subtrees, total_length, touched
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.footprint import Footprint, Problem
from kofn.pipeline.model.manifest import Manifest, Stripe
from kofn.pipeline.model.pieces import PieceMap
from kofn.pipeline.model.placement import cut_into_pieces, divide, piece_count, place
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import STRIPE_NNZ, StripeData
from kofn.pipeline.schemes.sizing import ENCODING_BYTES, HEADER_BYTES, Loads, Sizing, check_bytes
from kofn.storage.packed import Packed, index_type
from kofn.storage.parallel import READERS

_INDEX_BYTES = 1000  # For each stripe, in the manifest and in the index of the pieces.
_PIECE_BYTES = 44  # In the index, without the ranges of x that the piece touches.
_RANGE_BYTES = 24


class HedgedSizing(Sizing):
    """The estimates for plain pieces that ``piece_map`` finds. ``Sizing`` describes each method."""

    vector_passes, summed_vectors = 1, 4

    def __init__(self, code: Code, piece_map: type[PieceMap]) -> None:
        super().__init__(code)
        self.can_sum, self._piece_map = not code.exact, piece_map

    @property
    def growth(self) -> float:
        return 1.0

    def stripe_nnz(self, encoder_memory: int, worker_memory: int) -> int:
        # A worker may load any whole stripe. The bits of a sum must not depend on the code.
        return int(min(STRIPE_NNZ, encoder_memory / 2 / ENCODING_BYTES, worker_memory / 3 / 24))

    def problem(self, manifest: Manifest, product: Product) -> Problem:
        pieces = self._piece_map(manifest.stripes_for(product))
        placed = pieces.placement(self.code)
        problem = super().problem(manifest, product)._replace(stored=placed.share_bytes * self.code.workers)
        runs = list(pairwise(placed.cuts))
        if manifest.is_summed(product):
            _, outputs = product.oriented(manifest.shape)
            reach = max(own.stop - own.start for own in map(pieces.reach, runs))
            cut = manifest.served_by(product).oriented(manifest.shape)
            return problem._replace(
                outputs=outputs, cut=cut, skew=reach / max(1, outputs), subtrees=_subtrees(placed.cuts)
            )
        widths = [sum(p.stop - p.start for own in pieces.parts[a:b] for p in own) for a, b in runs]
        return problem._replace(skew=len(widths) * max(widths) / max(1, sum(widths)))

    def footprint(self, problem: Problem, density: float, most_nnz: int) -> Footprint:
        # A worker has its share, and its part of the shares of all that may be lost.
        code, coded = self.code, super().footprint(problem, density, most_nnz)
        (t, r), n, k, stripes = problem.cut or problem[:2], code.workers, code.threshold, coded.stripe_count
        value = 16 if problem.is_complex else 8
        row = value * self._sent(problem)
        stored = problem.stored or (value + index_type(t).itemsize) * problem.nnz + 4 * r
        height, own = ceil(r / k), min(stripes, ceil(stripes / k) + 1)
        widest = row * min(problem.skew * height, r)
        needs = coded._replace(
            block=stored / k,
            block_nnz=problem.nnz / k,
            result=row * height,
            results=row * r,
            widest_result=widest,
            check=check_bytes(code, problem.is_complex) * problem.inputs
            + check_bytes(code) * problem.outputs,
            freivalds_vector=check_bytes(code) * problem.outputs,
            block_checks=0,
            piece_index=_INDEX_BYTES * stripes,
            own_stripes=own,
            arrays=own,
            all_arrays=min(n * own, stripes + n - 1),
            array=min(widest, row * problem.skew * r / stripes),
            check_sums=coded.partial_sums,
            shared_stripes=1,
            stripe_writes=3,  # The pieces, their key and their partial sums.
            stripe_reads=3,  # Values, indices and pointers are a range each.
            key_readers=READERS,
            helpers=code.share_pieces,
        )
        if problem.cut is None:
            return needs._replace(joined=min(needs.results, needs.readers * needs.array))
        pieces = piece_count(problem.nnz)
        counts = problem.subtrees or _subtrees(divide([1.0] * pieces, [1.0] * n))
        most, total, array = max(counts), sum(counts), row * problem.skew * problem.outputs
        return needs._replace(
            result=total * array / n,
            results=total * array,
            widest_result=(most + (k < n)) * array,
            arrays=most,
            all_arrays=total,
            array=array,
            levels=1 + (pieces // n).bit_length(),
        )

    def as_counted(
        self, needs: Footprint, problem: Problem, counts: Loads, sides: int, asked: int, density: float
    ) -> Footprint:
        # The shares of reserves are spread over the others.
        nnz = float(counts.worked.max()) / sides * (self.code.workers / asked)
        reached = min(1.0, float(counts.touched.max()) / sides / max(1, problem.inputs))
        block = needs.block * nnz / max(1, needs.block_nnz)
        return needs._replace(block=block, block_nnz=nnz, x=needs.x * reached, result=needs.results / asked)

    def count(self, counts: Loads, stripe: StripeData, layout: str, density: float) -> None:
        # The pieces are taken to be equal, as they are but for the rounding to whole columns.
        A, code = stripe.columns, self.code
        first, cuts = cut_into_pieces(A.indptr, stripe.span)
        placed, bounds = place([1.0] * piece_count(counts.nnz), code.workers, code.stragglers), A.indptr[cuts]
        packed = Packed.narrow(in_fixed_point(A)[0] if code.exact else A.T)
        for i in range(code.workers):
            start, stop = bounds[np.clip(np.array(placed.cuts[i : i + 2]) - first, 0, len(cuts) - 1)]
            counts.worked[i] += stop - start
            counts.held[i] += stop - start
            counts.touched[i] += total_length(touched(A.indices[start:stop]))
        for holders, nnz in zip(placed.holders[first:], np.diff(bounds).tolist(), strict=False):
            counts.held[list(holders)] += nnz
        counts.stored += packed.nbytes // code.workers
        ranges = sum(len(touched(A.indices[start:stop])) for start, stop in pairwise(bounds))
        key = check_bytes(code) * packed.shape[0] + code.exact * 4 * A.shape[1]
        index = HEADER_BYTES + _PIECE_BYTES * len(cuts) + _RANGE_BYTES * ranges  # The manifest has it too.
        counts.disk += 2 * HEADER_BYTES + packed.nbytes + key + 2 * index

    def count_stored(self, counts: Loads, stripes: list[Stripe]) -> None:
        code, pieces = self.code, self._piece_map(stripes)
        placed = pieces.placement(code)
        for i in range(code.workers):
            own = placed.share(i)
            counts.worked[i] += sum(pieces.nnz[piece] for piece in own)
            counts.held[i] += sum(pieces.nnz[piece] for piece in (*own, *placed.copies(i)))
            counts.touched[i] += total_length(merged([r for piece in own for r in pieces.needs[piece]]))
        counts.stored += sum(sum(stripe.block_bytes) for stripe in stripes) // code.workers


def _subtrees(cuts: Sequence[int]) -> tuple[int, ...]:
    return tuple(len(subtrees(*run)) for run in pairwise(cuts))
