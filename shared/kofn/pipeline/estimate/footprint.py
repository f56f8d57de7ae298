"""How much room and traffic a job will take, estimated before it starts."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import ceil, prod
from typing import NamedTuple, Self

import numpy as np

from kofn._types import CSC, Array
from kofn.coding.digits import USUAL_DIGITS, plan
from kofn.coding.ranges import subtrees
from kofn.coding.sparse import compressed_bytes
from kofn.errors import TooLarge
from kofn.pipeline.encode.coded_blocks import MOST_THREADS
from kofn.pipeline.encode.stripes import STRIPE_NNZ, column_cost
from kofn.pipeline.model.code import Code, share
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.pieces import PieceMap
from kofn.pipeline.model.placement import divide, piece_count
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import format_bytes
from kofn.storage.packed import index_type

_ENCODING_BYTES = 64  # For each nonzero of a stripe: the input, its dealt copies and the layout's scratch.
_BUILDING_BYTES = 40  # For each nonzero of a block that is being built or loaded.
_ROW_BYTES = 40  # For each entry of x, whatever the stripe: sorting rows, and the Freivalds images.
_INDEX_BYTES = 1000  # For each stripe, in the manifest and in the index of the pieces.
_RUN_BYTES = 1 / 900  # For each nonzero of a matrix in shards: the bounds of the sorted runs' pages.


class Problem(NamedTuple):
    """The size of the matrix whose transpose is applied, and of the batch."""

    inputs: int
    outputs: int
    nnz: int
    is_complex: bool = False
    vectors: int = 1
    """Real vectors: a complex one counts twice."""
    skew: float = 1.0
    """In the hedged scheme, the columns of the widest share ÷ those of an average one, if that is known.

    In a sum, the fraction of y that one share adds to, at most.
    """
    digits: int = USUAL_DIGITS
    """The digits into which exact arithmetic splits each entry of x."""
    sparse_bytes: int = 0
    """The size of a sparse B. It otherwise counts as one vector, since its results come in bounded tiles."""
    panels: int = 0
    """The column panels of a sparse B."""
    cut: tuple[int, int] | None = None
    """In a summed product, the inputs and the outputs of the product that the stripes were cut for."""
    stored: float | None = None
    """The bytes of a hedged matrix's stripes, if they are known. Otherwise no value is taken to be narrow."""
    stripes: int | None = None
    """Their number, if it is known."""
    subtrees: tuple[int, ...] = ()
    """In a summed product, the sums that each worker sends. Otherwise the pieces are taken to be equal."""

    @classmethod
    def of(cls, manifest: Manifest, product: Product) -> "Problem":
        """That of one of the ``steps`` of an encoded matrix."""
        code, stripes = manifest.encoding.code, manifest.stripes_for(product)
        (problem,) = cls(*manifest.shape, manifest.nnz, manifest.is_complex).per_product([product])
        # Each row panel has its own copy of y.
        outputs = sum(stripe.outputs[1] - stripe.outputs[0] for stripe in stripes)
        problem = problem._replace(stripes=len(stripes))
        if not code.hedged:
            return problem._replace(outputs=outputs)
        if manifest.is_stored_once:
            problem = problem._replace(stored=sum(stripe.block_bytes[0] for stripe in stripes))
        pieces = PieceMap(stripes)
        cuts = pieces.placement(code).cuts
        runs = list(pairwise(cuts))
        if manifest.is_summed(product):
            reach = max(own.stop - own.start for own in map(pieces.reach, runs))
            cut = manifest.served_by(product).oriented(manifest.shape)
            return problem._replace(cut=cut, skew=reach / max(1, problem.outputs), subtrees=_subtrees(cuts))
        widths = [sum(p.stop - p.start for own in pieces.parts[a:b] for p in own) for a, b in runs]
        return problem._replace(outputs=outputs, skew=len(widths) * max(widths) / max(1, sum(widths)))

    def steps(self, product: Product, code: Code) -> list["Problem"]:
        """The steps of ``product`` once a matrix is encoded for it, where this is the problem of Aᵀx."""
        if product is not Product.GRAM:
            return self.per_product([product])
        if code.exact or not code.hedged:
            return self.per_product([Product.AX, Product.ATX])
        return [self._replace(inputs=self.outputs, cut=(self.outputs, self.inputs))]

    def times(self, x: Array | CSC | None, code: Code) -> "Problem":
        """The same matrix with the batch ``x``, if that is known."""
        if x is None:
            return self
        if not isinstance(x, np.ndarray):
            return self._replace(sparse_bytes=compressed_bytes(x))
        count = plan(x[:, None] if x.ndim == 1 else x)[1] if code.exact else self.digits
        return self._replace(vectors=prod(x.shape[1:]) * x.itemsize // 8, digits=count)

    def per_product(self, products: Iterable[Product]) -> list["Problem"]:
        """The problem of each of ``products``, where this is the problem of Aᵀx."""
        shapes = (product.oriented(self[:2]) for product in products)
        return [self._replace(inputs=t, outputs=r) for t, r in shapes]


def stripe_nnz(code: Code, encoder_memory: int, worker_memory: int) -> int:
    """The largest stripe that takes at most half of the encoder's memory and a third of a worker's."""
    if code.hedged:  # A worker may load any whole stripe. The bits of a sum must not depend on the code.
        return int(min(STRIPE_NNZ, encoder_memory / 2 / _ENCODING_BYTES, worker_memory / 3 / 24))
    block = _BUILDING_BYTES * share(code)
    return int(
        min(
            STRIPE_NNZ,
            encoder_memory / 2 / (_ENCODING_BYTES + MOST_THREADS * block),
            worker_memory / 3 / block,
        )
    )


class Footprint(NamedTuple):
    """Upper estimates of the sizes in one product, in bytes unless the name says otherwise."""

    stripe_count: int
    block: float
    """What one worker multiplies in a product, over all stripes."""
    mask: float
    """The part of ``block`` that is there because of the masks."""
    x: float
    result: float
    """One worker's result, over all stripes."""
    results: float
    """All workers' together."""
    widest_result: float
    """The largest of them, where they differ."""
    y: float
    check: float
    """The whole check: the Freivalds vector and its image."""
    freivalds_vector: float
    block_checks: float
    """The check vectors of every block and stripe, which are only ever streamed."""
    stripe: float
    """The encoder's work on one stripe."""
    partial_sums: float
    """The vectors that all stripes add to: the margins and, in the hedged scheme, those of the checks."""
    shared_sums: float
    """Those of them that have an entry for each input, as they are stored."""
    stripe_sums: float
    """What one stripe adds to them all."""
    run_index: float
    """The list of the sorted runs, which every step that encodes a matrix in shards holds."""
    piece_index: float
    """The list of the stripes, which a worker of the hedged scheme reads before its share."""
    block_nnz: float
    own_stripes: int
    """The stripes that one worker loads from."""
    arrays: int
    """The arrays in one worker's result. Where results go through the store, each is an object."""
    all_arrays: int
    array: float
    """The largest of them."""
    levels: int
    """In a summed product, the partial sums that a worker's thread or the decoder holds. Otherwise 0."""

    @classmethod
    def of(cls, problem: Problem, code: Code, density: float, most_nnz: int) -> Self:
        """``density`` is that of the masks."""
        # A is t × r as its stripes were cut, whichever product is asked of them.
        (t, r), nnz = problem.cut or problem[:2], problem.nnz
        value, cost = 16 if problem.is_complex else 8, nnz + column_cost(code, density, t) * r
        height, n = ceil(r / code.blocks) * code.tasks, code.workers
        stripes = problem.stripes or max(1, ceil(cost / most_nnz))
        dense_checks, sparse_checks = value * code.generator.shape[1] * t, (value + 4) * nnz
        sparse_checks += value * code.masks * code.tasks * t * stripes
        building = _ENCODING_BYTES + MOST_THREADS * _BUILDING_BYTES * share(code)
        sent = problem.vectors * (problem.digits if code.exact else 1)
        mask = min((value + 4) * density, value) * height * t
        block = min((value + 4) * share(code) * nnz + mask, value * height * t)
        result, summed = value * height * sent, 4 if code.hedged else 2
        entry = (summed - 1) * value + 4  # One of the vectors holds counts, which are narrow.
        needs = cls(
            stripe_count=stripes,
            block=block,
            mask=mask,
            x=8 * problem.inputs * sent + problem.sparse_bytes,
            result=result,
            results=n * result,
            widest_result=result,
            y=value * problem.outputs * problem.vectors,
            check=value * t + 8 * height,
            freivalds_vector=8 * height,
            block_checks=min(stripes * dense_checks, sparse_checks),
            stripe=building * min(most_nnz, cost) + _ROW_BYTES * t,
            partial_sums=summed * value * (t + r),
            shared_sums=entry * t,
            stripe_sums=min(entry * t, (entry + 8 * summed) * nnz / stripes) + summed * value * r / stripes,
            run_index=_RUN_BYTES * nnz,
            piece_index=0,
            block_nnz=block / (value + 4),
            own_stripes=stripes,
            arrays=stripes,
            all_arrays=n * stripes,
            array=result / stripes,
            levels=0,
        )
        return needs._in_pieces(problem, code, value * sent) if code.hedged else needs

    def _in_pieces(self, problem: Problem, code: Code, row: int) -> Self:
        """The same in the hedged scheme, where one ``row`` of a result has so many bytes.

        A worker has its share, and its part of the shares of all that may be lost.
        """
        (t, r), n, k, stripes = problem.cut or problem[:2], code.workers, code.threshold, self.stripe_count
        value = 16 if problem.is_complex else 8
        stored = problem.stored or (value + index_type(t).itemsize) * problem.nnz + 4 * r
        height, own = ceil(r / k), min(stripes, ceil(stripes / k) + 1)
        widest = row * min(problem.skew * height, r)
        needs = self._replace(
            block=stored / k,
            block_nnz=problem.nnz / k,
            result=row * height,
            results=row * r,
            widest_result=widest,
            check=value * problem.inputs + 8 * problem.outputs,
            freivalds_vector=8 * problem.outputs,
            block_checks=0,
            piece_index=_INDEX_BYTES * stripes,
            own_stripes=own,
            arrays=own,
            all_arrays=min(n * own, stripes + n - 1),
            array=min(widest, row * problem.skew * r / stripes),
        )
        if problem.cut is None:
            return needs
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


def _subtrees(cuts: Sequence[int]) -> tuple[int, ...]:
    return tuple(len(subtrees(*run)) for run in pairwise(cuts))


def require_mask_room(needed: float, available: float, where: str, fix: str) -> None:
    if needed > available:
        raise TooLarge(
            f"the masks would take {format_bytes(needed)}, and {where} {format_bytes(available)}: "
            f"lower privacy, {fix}"
        )
