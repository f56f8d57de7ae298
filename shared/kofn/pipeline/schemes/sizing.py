"""The room and the traffic of the paper's schemes, estimated before anything is encoded or multiplied."""

from math import ceil

import numpy as np

from kofn._types import CSR, Array
from kofn.coding.digits import USUAL_BITS
from kofn.coding.exact import CHECK, Exact
from kofn.coding.layout import deal, loads, pattern
from kofn.kernels.residues import NUMBER
from kofn.pipeline.model.check_records import SpareChecks
from kofn.pipeline.model.code import Code, share
from kofn.pipeline.model.footprint import Footprint, Problem
from kofn.pipeline.model.manifest import Manifest, Stripe
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import STRIPE_NNZ, MatrixInfo, StripeData, column_cost
from kofn.storage.packed import index_type

MOST_THREADS = 2
"""Blocks built at once. scipy's kernels and the writes release the GIL; each thread holds one block."""
HEADER_BYTES = 420
"""What a record takes besides its arrays."""
ENCODING_BYTES = 64
"""For each nonzero of a stripe: the input, its dealt copies and the layout's scratch."""

_BUILDING_BYTES = 40  # For each nonzero of a block that is being built or loaded.
_ROW_BYTES = 40  # For each entry of x, whatever the stripe: sorting rows, and the Freivalds images.
_RUN_BYTES = 1 / 900  # For each nonzero of a matrix in shards: the bounds of the sorted runs' pages.


class Loads:
    """What each worker of one scheme would hold and do, without masks, over all the products encoded for."""

    def __init__(self, sizing: "Sizing", nnz: int) -> None:
        self.sizing, self.code, self.nnz = sizing, sizing.code, nnz
        self.held = np.zeros(self.code.workers, int)
        """The nonzeros that it stores."""
        self.stored = np.zeros(self.code.workers, int)
        """Their bytes."""
        self.worked = np.zeros(self.code.workers, int)
        """The nonzeros that it multiplies when nobody is late."""
        self.touched = np.zeros(self.code.workers, int)
        """The entries of x that it needs, counted once for each stripe."""
        self.disk = 0.0
        """The bytes of all that the scheme stores: with masks, keys and check vectors."""


class Sizing:
    """The estimates for a code whose workers each hold one coded block. Other schemes override them."""

    can_sum = False
    """Whether workers can add up products, so that AᴴA x is one pass."""
    vector_passes = 2
    """How often a caller goes over x and y: to copy and check them, and to decode."""
    summed_vectors = 2
    """The vectors of each length that all stripes add to."""

    def __init__(self, code: Code) -> None:
        self.code = code

    @property
    def growth(self) -> float:
        """How many times as large as a sparse product all workers' results can be."""
        return float(self.code.support.sum()) / self.code.blocks

    def stripe_nnz(self, encoder_memory: int, worker_memory: int) -> int:
        """Give the largest stripe that takes half of the encoder's memory and a third of a worker's."""
        block = _BUILDING_BYTES * share(self.code)
        encoded = encoder_memory / 2 / (ENCODING_BYTES + MOST_THREADS * block)
        return int(min(STRIPE_NNZ, encoded, worker_memory / 3 / block))

    def problem(self, manifest: Manifest, product: Product) -> Problem:
        """Give the problem of one of the ``steps`` of an encoded matrix."""
        stripes, (inputs, _) = manifest.stripes_for(product), product.oriented(manifest.shape)
        # Each row panel has its own copy of y.
        outputs = sum(stripe.outputs[1] - stripe.outputs[0] for stripe in stripes)
        return Problem(inputs, outputs, manifest.nnz, manifest.is_complex, stripes=len(stripes))

    def steps(self, problem: Problem, product: Product) -> list[Problem]:
        """Give the steps of ``product`` once a matrix is encoded for it, from the ``problem`` of Aᵀx."""
        if product is not Product.GRAM:
            return problem.per_product([product])
        if not self.can_sum:
            return problem.per_product([Product.AX, Product.ATX])
        return [problem._replace(inputs=problem.outputs, cut=(problem.outputs, problem.inputs))]

    def footprint(self, problem: Problem, density: float, most_nnz: int) -> Footprint:
        """Estimate one product from above, with masks of this ``density`` and stripes of ``most_nnz``."""
        code = self.code
        # A is t × r as its stripes were cut, whichever product is asked of them.
        (t, r), nnz = problem.cut or problem[:2], problem.nnz
        value, cost = 16 if problem.is_complex else 8, nnz + column_cost(code, density, t) * r
        height, n = ceil(r / code.blocks) * code.tasks, code.workers
        stripes = problem.stripes or max(1, ceil(cost / most_nnz))
        coded, checked = entry_bytes(code, problem.is_complex), check_bytes(code, problem.is_complex)
        dense_checks, sparse_checks = checked * code.generator.shape[1] * t, (checked + 4) * nnz
        sparse_checks += checked * code.masks * code.tasks * t * stripes
        building = ENCODING_BYTES + MOST_THREADS * _BUILDING_BYTES * share(code)
        sent = self._sent(problem)
        mask = min((coded + 4) * density, coded) * height * t
        block = min((coded + 4) * share(code) * nnz + mask, coded * height * t)
        result, summed = value * height * sent, self.summed_vectors
        entry = (summed - 1) * value + 4  # One of the vectors holds counts, which are narrow.
        return Footprint(
            stripe_count=stripes,
            block=block,
            mask=mask,
            x=8 * problem.inputs * sent + problem.sparse_bytes,
            result=result,
            results=n * result,
            widest_result=result,
            y=value * problem.outputs * problem.vectors,
            check=checked * t + check_bytes(code) * height,
            freivalds_vector=check_bytes(code) * height,
            block_checks=min(stripes * dense_checks, sparse_checks),
            stripe=building * min(most_nnz, cost) + (_ROW_BYTES + 2 * code.exact * checked) * t,
            partial_sums=summed * value * (t + r),
            shared_sums=entry * t,
            stripe_sums=min(entry * t, (entry + 8 * summed) * nnz / stripes) + summed * value * r / stripes,
            run_index=_RUN_BYTES * nnz,
            piece_index=0,
            block_nnz=block / (coded + 4),
            own_stripes=stripes,
            arrays=stripes,
            all_arrays=n * stripes,
            array=result / stripes,
            levels=0,
            stripe_writes=n + 3,
        )

    def as_counted(
        self, needs: Footprint, problem: Problem, counts: Loads, sides: int, asked: int, density: float
    ) -> Footprint:
        """Replace a footprint's upper estimates by counts, for a product with no straggler.

        The ``counts`` are over so many ``sides``, which are products with stripes of their own. ``asked``
        workers get an order, and ``density`` is that of the masks.
        """
        entry = entry_bytes(self.code, problem.is_complex) + 4
        block = needs.mask + (density < 1) * entry * float(counts.worked.max()) / sides
        if problem.stripes:  # The matrix is stored, so its bytes are known.
            block = float(counts.stored.max()) / sides
        return needs._replace(block=block, block_nnz=block / entry)

    def count(self, counts: Loads, stripe: StripeData, layout: str, density: float) -> None:
        """Add to ``counts`` a stripe that is dealt by ``layout``, under masks of this ``density``."""
        A = stripe.columns
        table = deal(A, self.code.support, layout)
        P = pattern(A, table.size)
        held = loads(P, table, self.code.support)
        counts.disk += _stripe_bytes(P, table, held, self.code, density, A.dtype.kind == "c")
        counts.held += held
        counts.worked += held
        counts.stored += held * (
            entry_bytes(self.code, A.dtype.kind == "c") + index_type(A.shape[1] // self.code.blocks).itemsize
        )
        counts.touched += A.shape[0]

    def count_stored(self, counts: Loads, stripes: list[Stripe]) -> None:
        """Add to ``counts`` the stored stripes of one product."""
        counts.worked += np.sum([stripe.block_nnz for stripe in stripes], axis=0)
        counts.held = counts.worked
        counts.stored += np.sum([stripe.block_bytes for stripe in stripes], axis=0)
        counts.touched += sum(stripe.inputs[1] - stripe.inputs[0] for stripe in stripes)

    def whole_checks(self, info: MatrixInfo, product: Product) -> float:
        """Give the bytes of the check vectors that all stripes of one product share."""
        inputs, outputs = product.oriented(info.shape)
        value = check_bytes(self.code, info.is_complex)
        if self.can_sum:  # Three images, and the Freivalds vector of summed products.
            return 5 * HEADER_BYTES + value * (2 * inputs + outputs) + 8 * inputs
        images = 1 + SpareChecks.count(self.code, inputs)
        return 2 * HEADER_BYTES + (images * value + self.code.exact / 4) * inputs

    def _sent(self, problem: Problem) -> int:
        """Count the doubles that are as large as a row of x, as workers get it."""
        usual = (
            NUMBER.itemsize * -(-USUAL_BITS // Exact(self.code.primes).number_bits) if self.code.exact else 8
        )
        return problem.vectors * (problem.entry_bytes or usual) // 8


def entry_bytes(code: Code, is_complex: bool = False) -> int:
    """Give the size of one value of a coded block."""
    return (8 if code.residues is None else 4 * code.primes) * (1 + is_complex)


def check_bytes(code: Code, is_complex: bool = False) -> int:
    """Give the size of one entry of a Freivalds vector's image. The vector's own entries are real."""
    return CHECK.itemsize if code.exact else 8 * (1 + is_complex)


def _stripe_bytes(P: CSR, table: Array, held: Array, code: Code, density: float, is_complex: bool) -> float:
    """Give the bytes of one stripe's coded blocks, with its key and its check vectors.

    Args:
        P: The pattern of the stripe's transpose.
        table: The columns of each block.
        held: The nonzeros of each worker's coded block, without masks.
        code: The code.
        density: The share of a mask's entries that are random.
        is_complex: Whether the matrix is.
    """
    t, planes = P.shape[1], 2 if is_complex and code.exact else 1
    height, value = planes * table.shape[1], entry_bytes(code, is_complex) // planes

    def packed(nnz: float, major: int, minor: int, value: int = value) -> float:
        sparse, dense = (value + index_type(minor).itemsize) * nnz, value * major * minor
        return HEADER_BYTES + (dense if sparse > dense else sparse + 4 * major)

    rows, blocks = code.tasks * height, 0.0
    for nnz in (planes * (1 - density) * held + density * rows * t).tolist():
        by_columns = not code.exact and P.nnz >= code.blocks * t
        blocks += packed(nnz, t, rows) if by_columns else packed(nnz, rows, t)
    # The image of a Freivalds vector under a block has an entry for each input that the block touches.
    masks = code.masks * code.tasks
    touched = sum(np.count_nonzero(np.bincount(P[columns].indices)) for columns in table)
    touched += masks * t * (1 - (1 - density) ** height)
    images = packed(touched, code.blocks + masks, t, check_bytes(code, is_complex))
    key = HEADER_BYTES + 8 * table.size + 4 * table.shape[1]
    return float(
        blocks + images + key + 2 * check_bytes(code) * height
    )  # The Freivalds vector is stored twice.
