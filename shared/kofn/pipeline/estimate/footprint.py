"""How much room and traffic a job will take, estimated before it starts."""

from collections.abc import Iterable
from itertools import pairwise
from math import ceil, prod
from typing import NamedTuple, Self

import numpy as np

from kofn._types import CSC, Array
from kofn.coding.digits import USUAL_DIGITS, plan
from kofn.coding.sparse import compressed_bytes
from kofn.errors import TooLarge
from kofn.pipeline.encode.coded_blocks import MOST_THREADS
from kofn.pipeline.encode.stripes import STRIPE_NNZ, column_cost
from kofn.pipeline.model.code import Code, share
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.pieces import PieceMap
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import format_bytes

_ENCODING_BYTES = 64  # For each nonzero of a stripe: the input, its dealt copies and the layout's scratch.
_BUILDING_BYTES = 40  # For each nonzero of a block that is being built or loaded.
_ROW_BYTES = 40  # For each entry of x, whatever the stripe: sorting rows, and the Freivalds images.


class Problem(NamedTuple):
    """The size of the matrix whose transpose is applied, and of the batch."""

    inputs: int
    outputs: int
    nnz: int
    is_complex: bool = False
    vectors: int = 1
    """Real vectors: a complex one counts twice."""
    skew: float = 1.0
    """In the hedged scheme, the columns of the widest share ÷ those of an average one, if that is known."""
    digits: int = USUAL_DIGITS
    """The digits into which exact arithmetic splits each entry of x."""
    sparse_bytes: int = 0
    """The size of a sparse B. It otherwise counts as one vector, since its results come in bounded tiles."""

    @classmethod
    def of(cls, manifest: Manifest, product: Product) -> "Problem":
        """That of one product of an encoded matrix."""
        (problem,) = cls(*manifest.shape, manifest.nnz, manifest.is_complex).per_product([product])
        if manifest.is_summed(product):
            return problem
        skew = 1.0
        if manifest.encoding.code.hedged:
            pieces = PieceMap(manifest.stripes_for(product))
            runs = pairwise(pieces.placement(manifest.encoding.code).cuts)
            widths = [sum(p.stop - p.start for own in pieces.parts[a:b] for p in own) for a, b in runs]
            skew = len(widths) * max(widths) / max(1, sum(widths))
        # Each row panel has its own copy of y.
        outputs = sum(stripe.outputs[1] - stripe.outputs[0] for stripe in manifest.stripes_for(product))
        return problem._replace(outputs=outputs, skew=skew)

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

    @classmethod
    def of(cls, problem: Problem, code: Code, density: float, most_nnz: int) -> Self:
        """``density`` is that of the masks."""
        t, r, nnz, is_complex, vectors, skew, count, sparse_bytes = problem
        value = 16 if is_complex else 8
        height = ceil(r / code.blocks) * code.tasks
        stripes = max(1, ceil((nnz + column_cost(code, density, t) * r) / most_nnz))
        dense_checks, sparse_checks = value * code.generator.shape[1] * t, (value + 4) * nnz
        sparse_checks += value * code.masks * code.tasks * t * stripes
        building = _ENCODING_BYTES + MOST_THREADS * _BUILDING_BYTES * share(code)
        sent = vectors * (count if code.exact else 1)
        mask = min((value + 4) * density, value) * height * t
        block = min((value + 4) * share(code) * nnz + mask, value * height * t)
        if code.hedged:  # A worker's share, and its part of the shares of all that may be lost.
            height, block = ceil(r / code.threshold), (value + 4) * nnz / code.threshold
        freivalds_vector = 8 * r if code.hedged else 8 * height
        return cls(
            stripe_count=stripes,
            block=block,
            mask=mask,
            x=8 * t * sent + sparse_bytes,
            result=value * height * sent,
            widest_result=value * min(skew * height, max(r, height)) * sent,
            y=value * r * vectors,
            check=value * t + freivalds_vector,
            freivalds_vector=freivalds_vector,
            block_checks=min(stripes * dense_checks, sparse_checks),
            stripe=building * min(most_nnz, nnz + column_cost(code, density, t) * r) + _ROW_BYTES * t,
        )


def require_mask_room(needed: float, available: float, where: str, fix: str) -> None:
    if needed > available:
        raise TooLarge(
            f"the masks would take {format_bytes(needed)}, and {where} {format_bytes(available)}: "
            f"lower privacy, {fix}"
        )
