"""What the decoder knows of a hedged matrix: its pieces, whose they are, and how their sums are checked."""

import math
from copy import copy
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import Self

import numpy as np

from kofn._types import Array
from kofn.coding.floating import Plain
from kofn.coding.ranges import subtrees
from kofn.pipeline.decode.assignments import JoinedPieces, SummedPieces
from kofn.pipeline.decode.decoder_view import LOADING_BYTES, Challenge, DecoderView, ResultSizes
from kofn.pipeline.model.check_records import FreivaldsImage
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.manifest import Stripe, StripeKey, load_secret
from kofn.pipeline.model.messages import Order, Place
from kofn.pipeline.model.pieces import PieceMap
from kofn.pipeline.model.placement import Placement
from kofn.pipeline.model.products import Product
from kofn.storage import keys
from kofn.storage.parallel import in_parallel


class PieceView(DecoderView):
    """The view of a hedged matrix. ``DecoderView`` describes each method."""

    is_shared = True
    piece_map = PieceMap
    challenge: Challenge | None = None
    """Checks a Gram matrix. Any other product has a stored image for that."""

    def _set_up(self) -> None:
        self.pieces = pieces = self.piece_map(self.stripes)
        self._even = pieces.placement(self._dividing)
        self.share_bytes = self._even.share_bytes
        self._following = lru_cache(2)(self._even.following)
        exponents = [exponent for own in pieces.cut for exponent in own.exponents]
        least, greatest = min(exponents), max(exponents)
        if self.summed:
            stored, is_gram = [own.stored for own in pieces.cut if own.stored], self.summed is Product.GRAM
            self.scale = min(max(sum(s.gram_norm if is_gram else s.norm for s in stored), 1e-270), 1e300)
            self.longest += max(own.fullest for own in stored) + len(stored) + 16
            # Equal terms can line their errors up. Those of the check's own two sums have random signs.
            self.tolerance = np.finfo(float).eps * (
                self.longest / 2 + 4 * math.sqrt(sum(self._manifest.shape))
            )
            least, greatest = (1 + is_gram) * least, math.frexp(self.scale)[1]
        if not self.code.exact:
            self.arithmetic = Plain(least, greatest)
        if self.summed:
            self.assignments = SummedPieces(pieces, self.arithmetic, self.code.workers, is_gram=is_gram)
        else:
            self.assignments = JoinedPieces(pieces, self.arithmetic, self.code.workers)

    @property
    def _dividing(self) -> Code:
        """The code by which workers divide one plain product."""
        return self.code

    def placement(self, history: WorkerHistory) -> Placement:
        """Give the shares that workers with this history have."""
        return self._following(history.speeds)

    def of_gram_matrix(self, columns: int, challenge: Challenge) -> Self:
        view = copy(self)
        view.challenge, view.pieces = challenge, self.pieces.adding_to(columns * (columns + 1) // 2)
        view.assignments = SummedPieces(view.pieces, self.arithmetic, self.code.workers, is_gram=True)
        view.tolerance = 3 * self.tolerance  # The target has been rounded too.
        # This vector is never sent, so it still shows when a stored result has been changed.
        view._freivalds_vectors = [self.quadratic(self.arithmetic.freivalds_vector(columns, self.entropy))]
        vars(view).pop("sizes", None)
        return view

    def quadratic(self, w: Array) -> Array:
        """Give the vector whose inner product with a Gram matrix's triangle is wᵀCw, in the check's units."""
        rows, columns = np.tril_indices(len(w))
        return self.in_check_units(w[rows] * w[columns] * (1 + (rows != columns)))

    @cached_property
    def places(self) -> list[Place] | str:
        return keys.pieces(self._manifest.encoding.folder(self._product))

    @cached_property
    def sizes(self) -> ResultSizes:
        code, is_widened = self._dividing, self._is_widened
        heights = [stripe.height for stripe in self.stripes]
        block = max(
            2 * max(s.block_bytes) + is_widened * LOADING_BYTES * max(s.block_nnz) for s in self.stripes
        )
        block = min(block, math.ceil((12 if is_widened else 4) * self._even.share_bytes) + 4096)
        if not self.summed:
            own = math.ceil(sum(heights) / code.threshold)
            return ResultSizes(sum(heights), own, min(own, max(heights)), block)
        by_share = [[self.pieces.reach(node) for node in subtrees(*run)] for run in pairwise(self._even.cuts)]
        rows = [[reach.stop - reach.start for reach in own] for own in by_share]
        # A worker holds one more sum for each level of its subtree.
        widest = max(map(max, filter(None, rows)))
        levels = (len(self._even.sizes) // code.workers).bit_length()
        return ResultSizes(sum(map(sum, rows)), max(map(sum, rows)) + widest, widest, block, levels * widest)

    @cached_property
    def weights(self) -> Array:
        self.freivalds_vector(0)  # The vectors are loaded now, before any result waits for them.
        return np.ones(1)  # Pieces all count alike.

    def landing(self, order: Order) -> list[slice]:
        # Only a share by itself has such rows. No two overlap, so nobody can write over a checked result.
        if order.copies or self.arithmetic.scales_columns or self.overlaps or self.summed:
            return []
        parts, outputs = self.assignments.assignment(order).parts.values(), self.pieces.outputs
        return [slice(outputs(own[0])[0], outputs(own[-1])[1]) for own in parts]

    def holdings(self, worker: int) -> Order:
        return holdings(self.placement(self.history), worker)

    def share_nnz(self) -> list[int]:
        return [sum(self.pieces.nnz[slice(*run)]) for run in pairwise(self.placement(self.history).cuts)]

    def _column_exponents(self, stripe: Stripe) -> Array:
        return self.key(stripe).exponents

    @property
    def _is_widened(self) -> bool:
        """Whether a worker holds values in a wider type than the stored one."""
        return self._manifest.is_complex and not self.code.exact

    @cached_property
    def _freivalds_vectors(self) -> list[Array]:
        if self.summed:
            return [self.in_check_units(self._freivalds.u)]
        secrets = [self._manifest.encoding.secret(stripe.label) for stripe in self.stripes]
        return [
            np.asarray(key.u)
            for key in in_parallel(partial(load_secret, self.store, kind=StripeKey), secrets)
        ]

    def _load_image(self) -> FreivaldsImage:
        if not self.summed:
            return super()._load_image()
        key = self._manifest.encoding.secret(
            self._product, "gram" if self.summed is Product.GRAM else "transposed"
        )
        return FreivaldsImage(self.in_check_units(load_secret(self.store, key, FreivaldsImage).image))


def holdings(placed: Placement, worker: int) -> Order:
    """Make an order that names a worker's share, and the pieces that it is the first to cover."""
    share = placed.share(worker)
    covers = tuple((piece, piece + 1) for piece in placed.copies(worker) if piece not in share)
    return Order("", worker, share=(share.start, share.stop), copies=covers)
