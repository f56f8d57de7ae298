"""The size of a problem, and the room and traffic that one product of it is estimated to take."""

from collections.abc import Iterable
from math import prod
from typing import NamedTuple

import numpy as np

from kofn._types import CSC, Array
from kofn.coding.digits import plan
from kofn.coding.exact import Exact
from kofn.coding.sparse import compressed_bytes
from kofn.errors import TooLarge
from kofn.kernels.residues import NUMBER
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.job import HELD_BYTES
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import format_bytes
from kofn.storage.parallel import READERS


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
    entry_bytes: int = 0
    """The bytes in which each real entry of x is sent, if they are known."""
    sparse_bytes: int = 0
    """The size of a sparse B. It otherwise counts as one vector, since its results come in bounded tiles."""
    panels: int = 0
    """The column panels of a sparse B."""
    cut: tuple[int, int] | None = None
    """In a summed product, the inputs and the outputs of the product that the stripes were cut for."""
    stored: float | None = None
    """The bytes of a hedged matrix's stripes, if they are known. Otherwise no value is taken to be narrow."""
    stripes: int | None = None
    """The number of the stripes, if it is known."""
    subtrees: tuple[int, ...] = ()
    """In a summed product, the sums that each worker sends. Otherwise the pieces are taken to be equal."""

    def times(self, x: Array | CSC | None, code: Code) -> "Problem":
        """Describe the product of the matrix with the batch ``x``, if that is known."""
        if x is None:
            return self
        if not isinstance(x, np.ndarray):
            return self._replace(sparse_bytes=compressed_bytes(x))
        batch, bits = x[:, None] if x.ndim == 1 else x, Exact(code.primes).number_bits
        count = code.exact and plan(batch, bits, is_hidden=bool(code.parties)).digits
        return self._replace(vectors=prod(x.shape[1:]) * x.itemsize // 8, entry_bytes=NUMBER.itemsize * count)

    def per_product(self, products: Iterable[Product]) -> list["Problem"]:
        """The problem of each of ``products``, where this is the problem of Aᵀx."""
        shapes = (product.oriented(self[:2]) for product in products)
        return [self._replace(inputs=t, outputs=r) for t, r in shapes]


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
    """The partial sums that have an entry for each input, as they are stored."""
    stripe_sums: float
    """What one stripe adds to the partial sums."""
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
    check_sums: float = 0
    """The part of ``partial_sums`` that sealing holds twice, because the checks are made from it."""
    shared_stripes: int = 0
    """How many of a worker's stripes it may have only a part of."""
    stripe_writes: int = 3
    """The objects that are stored for each stripe."""
    stripe_reads: int = 1
    """The requests with which a worker loads its part of one stripe."""
    key_readers: int = 1
    """How many of the stripes' keys the decoder reads at once."""
    joined: float = 0
    """The results that are read ahead while they are joined."""
    helpers: int = 0
    """The workers that cover for a straggler in a second round. With none, its result is not waited for."""
    x_shares: int = 1
    """How many Shamir shares of x are made, each of the size ``x``. A plain x counts as one."""

    @property
    def readers(self) -> int:
        """The arrays of the results that a decoder reads at once."""
        return int(max(1, min(READERS, HELD_BYTES // max(1, self.array))))


def require_mask_room(code: Code, needed: float, available: float, where: str, fix: str) -> None:
    if needed > available:
        what, less = "the masks", "lower privacy"
        if code.parties:
            what, less = "the dense shares of hide='all'", "use hide='values', which keeps the matrix sparse"
        raise TooLarge(
            f"{what} would take {format_bytes(needed)}, and {where} {format_bytes(available)}: {less}, {fix}"
        )
