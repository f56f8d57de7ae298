"""What the decoder knows of a matrix for one product: the stripes that serve Aᵀx, or those for Ax."""

import math
from copy import copy
from functools import cached_property, lru_cache, partial, reduce
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from kofn._surroundings import Entropy
from kofn._types import Array, Matrix
from kofn.coding.floating import Plain
from kofn.coding.ranges import subtrees
from kofn.kernels import dense
from kofn.pipeline.decode.assignments import Assignments, CodedBlocks, JoinedPieces, SummedPieces
from kofn.pipeline.encode.freivalds_vectors import block_checks, check_keys, load_secret, whole_check
from kofn.pipeline.model.code import arithmetic_of
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.manifest import (
    BlockChecks,
    Encoding,
    FreivaldsImage,
    FreivaldsVector,
    Manifest,
    Stripe,
    StripeKey,
)
from kofn.pipeline.model.messages import Place
from kofn.pipeline.model.pieces import PieceMap
from kofn.pipeline.model.placement import Placement
from kofn.pipeline.model.products import Product
from kofn.storage import keys
from kofn.storage.cache import Cache
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

KEPT_KEYS = 1 << 28
"""The most bytes of stripe keys that a decoder caches."""

_LOADING_BYTES = 32  # For each nonzero: as it is stored, and widened.


class Dealing(NamedTuple):
    """A stripe's key, as decoding uses it."""

    places: Array
    """Where each column lies in the blocks."""
    exponents: Array
    terms: Array


class ResultSizes(NamedTuple):
    """The rows of a product's results, and the bytes of a block."""

    all_results: int
    one_result: int
    """With what a worker covers when s others are lost."""
    one_array: int
    block_bytes: int
    """The most that one takes while it is loaded."""
    scratch: int = 0
    """The rows that a thread needs besides."""


class Secrets:
    """Where a decoder's secrets come from, with the caches that all its views share."""

    def __init__(self, store: Store, entropy: Entropy) -> None:
        self.store, self.entropy = store, entropy
        self.keys: Cache[Dealing] = Cache(KEPT_KEYS)
        self.images: Cache[Matrix] = Cache(1 << 24)


class DecoderView:
    """The stripes of a t × r matrix that serve one product, with the secrets that check and decode them.

    It holds O(t + r) numbers, each loaded when it is first needed.

    Args:
        secrets: The store, and the caches that all views share.
        manifest: The matrix.
        product: The product that the stripes were cut for.
        summed: The product to compute instead, if every piece adds to all of that.
        history: A list that holds what this process has learned of the workers.
    """

    def __init__(
        self,
        secrets: Secrets,
        manifest: Manifest,
        product: Product,
        summed: Product | None,
        history: list[WorkerHistory],
    ) -> None:
        self.store, self.code, self.nnz = secrets.store, manifest.encoding.code, manifest.nnz
        self.stripes, self.summed = manifest.stripes_for(product), summed
        self.overlaps = any(a.outputs[1] > b.outputs[0] for a, b in pairwise(self.stripes))
        """Whether stripes add to the same entries of y, as row panels do."""
        self.longest = max(stripe.longest for stripe in self.stripes)
        """The most terms in one sum."""
        self.mixes = self.code.weight > 1 and not self.code.exact
        """Whether the rounding errors of one column's product reach those of others."""
        self.tolerance = sum(stripe.slack for stripe in self.stripes)
        """How far rounding can move a projected result, for an x with entries up to 1."""
        self.scale = 1.0
        """A bound on the sum of the magnitudes of a summed product, for such an x."""
        self.arithmetic = arithmetic_of(self.code)
        self.pieces = PieceMap(self.stripes) if self.code.hedged else None
        self.invert = lru_cache(64)(self._invert)
        self.entropy = secrets.entropy
        self._secrets, self._manifest, self._product, self._history = secrets, manifest, product, history
        self.assignments: Assignments
        self.places: list[Place] | str = keys.pieces(manifest.encoding.folder(product))
        if not manifest.is_stored_once:
            self.places = [_place(manifest.encoding, stripe) for stripe in self.stripes]
        if self.pieces:
            self._set_up_pieces(self.pieces)
        else:
            self.assignments = CodedBlocks(self.code, self.stripes)
            norms = abs(self.code.generator).sum(axis=1, dtype=float)
            self.widest = float(norms.max())
            """The largest 1-norm of a task's coefficients."""
            self.slacks = self.tolerance * norms
            """The tolerance of each task."""

    def _set_up_pieces(self, pieces: PieceMap) -> None:
        self._even = pieces.placement(self.code)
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
        elif not pieces.is_stored_once:  # Its slack is that of one share.
            self.tolerance *= self.code.workers
        if not self.code.exact:
            self.arithmetic = Plain(least, greatest)
        if self.summed:
            self.assignments = SummedPieces(pieces, self.arithmetic, self.code.workers, is_gram=is_gram)
        else:
            self.assignments = JoinedPieces(pieces, self.arithmetic, self.code.workers)

    def of_gram_matrix(self, w: Array) -> Self:
        """From the view of a one-pass Gram product, that of the Gram matrix C of ``len(w)`` columns.

        C is checked by wᵀCw for this secret ``w``, which ``in_check_units`` turns into the job's target.
        """
        assert self.pieces is not None
        view, (rows, columns) = copy(self), np.tril_indices(len(w))
        view.pieces = self.pieces.adding_to(len(rows))
        view.assignments = SummedPieces(view.pieces, self.arithmetic, self.code.workers, is_gram=True)
        view.tolerance = 3 * self.tolerance  # The target has been rounded too.
        view._freivalds_vectors = [self.in_check_units(w[rows] * w[columns] * (1 + (rows != columns)))]
        vars(view).pop("sizes", None)
        return view

    def in_check_units(self, values: Array) -> Array:
        """``values`` divided by the power of two that keeps the check of a summed product near 1."""
        return values / math.ldexp(1.0, math.frexp(self.scale)[1])

    @property
    def history(self) -> WorkerHistory:
        """What this process has learned of the workers."""
        return self._history[0]

    @history.setter
    def history(self, history: WorkerHistory) -> None:
        self._history[0] = history

    def placement(self, history: WorkerHistory) -> Placement | None:
        """In the hedged scheme, the shares that workers with this history have."""
        return self._following(history.speeds) if self.pieces else None

    @cached_property
    def pattern(self) -> list[list[int]]:
        """The blocks that each worker combines, or the groups of pieces that it is asked for first."""
        return [np.flatnonzero(row).tolist() for row in np.asarray(self.code.support.any(axis=1))]

    @cached_property
    def sizes(self) -> ResultSizes:
        """What a product takes in memory."""
        code, heights = self.code, [stripe.height for stripe in self.stripes]
        if not self.pieces:
            block = _LOADING_BYTES * max(max(stripe.block_nnz) for stripe in self.stripes)
            return ResultSizes(
                len(code.generator) * sum(heights),
                code.tasks * sum(heights),
                code.tasks * max(heights),
                block,
            )
        is_widened = code.exact or self._manifest.is_complex or not self.pieces.is_stored_once
        block = max(
            2 * max(s.block_bytes) + is_widened * _LOADING_BYTES * max(s.block_nnz) for s in self.stripes
        )
        block = min(block, math.ceil((12 if is_widened else 4) * self._even.share_bytes) + 4096)
        if not self.summed:
            own = math.ceil(sum(heights) / code.threshold)
            return ResultSizes(sum(heights), own, min(own, max(heights)), block)
        by_share = [[self.pieces.reach(node) for node in subtrees(*run)] for run in pairwise(self._even.cuts)]
        rows = [[reach.stop - reach.start for reach in own] for own in by_share]
        # A worker holds one more sum for each level of its subtree.
        widest, levels = (
            max(map(max, filter(None, rows))),
            (len(self._even.sizes) // code.workers).bit_length(),
        )
        return ResultSizes(sum(map(sum, rows)), max(map(sum, rows)) + widest, widest, block, levels * widest)

    def freivalds_vector(self, number: int) -> Array:
        """That of a stripe. A summed product has one for all its subtrees."""
        return self._freivalds_vectors[0 if self.summed else number]

    @property
    def weights(self) -> Array:
        """That of each block in the whole check. Pieces all count alike."""
        # They are loaded now, and not when the first result waits for them.
        vectors = self._freivalds_vectors
        return np.ones(1, vectors[0].dtype) if self.pieces else self._freivalds.weights

    def whole_target(self, x: Array) -> Array:
        """v·x for each vector: what the projected blocks' products, weighted, must add up to."""
        image, arithmetic = self._image.image, self.arithmetic
        parts = dense.by_rows(lambda rows: arithmetic.inner(image[rows], x[None, rows]), x)
        return reduce(arithmetic.add, parts)

    def coarse_part(self, x: Array) -> Array:
        """In exact arithmetic, the rows of x that multiply the rounding errors of small entries of A."""
        bits = self._image.coarse
        return x if bits is None else x[np.unpackbits(bits, count=len(x)).view(bool)]

    def norms(self, stripe: Stripe) -> Array:
        """The 1-norm of each of a stripe's columns, as a power of two."""
        key, width = self.key(stripe), stripe.outputs[1] - stripe.outputs[0]
        exponents = key.exponents if self.code.hedged else key.exponents.ravel()[key.places[:width]]
        return exponents + self.arithmetic.norm_bits

    def block_targets(self, x: Array) -> Array:
        """What each block's projected product must be. This reads about as much as one product does."""
        total = None
        for key, start in check_keys(self._manifest, self._product):
            images = self._secrets.images.get(self._manifest.encoding.id, key, partial(self._images, key))
            own = self.arithmetic.matmul(images, x[start : start + images.shape[1]])
            total = own if total is None else self.arithmetic.add(total, own)
        assert total is not None
        return total

    def key(self, stripe: Stripe) -> Dealing:
        encoding = self._manifest.encoding

        def load() -> tuple[Dealing, int]:
            key = load_secret(self.store, encoding.secret(stripe.label), StripeKey)
            places = np.empty(key.order.size, np.intp)
            places[key.order.ravel()] = np.arange(len(places))
            terms = np.array([self.code.weight * stripe.longest]) if key.terms is None else key.terms.copy()
            return Dealing(places, key.exponents.copy(), terms), places.nbytes + key.exponents.nbytes

        return self._secrets.keys.get(encoding.id, stripe.label, load)

    def _invert(self, workers: tuple[int, ...]) -> tuple[Array, float]:
        """The matrix that decodes these workers' results, and its condition number."""
        return self.arithmetic.invert(self.code.rows(*workers))

    def _images(self, key: str) -> tuple[Matrix, int]:
        images = load_secret(self.store, key, BlockChecks).images
        return images.matrix(), images.nbytes

    @cached_property
    def _migrated(self) -> tuple[FreivaldsVector, FreivaldsImage]:
        """Format version 1 stored no whole check, so each process makes its own."""
        checks = block_checks(self.store, self._manifest, self._product)
        return whole_check(self._manifest, self._product, checks, self.entropy)

    @cached_property
    def _freivalds(self) -> FreivaldsVector:
        if self._manifest.version == 1:
            return self._migrated[0]
        return load_secret(self.store, self._manifest.encoding.secret(self._product), FreivaldsVector)

    @cached_property
    def _freivalds_vectors(self) -> list[Array]:
        if self.summed:
            return [self.in_check_units(self._freivalds.u)]
        if self._manifest.is_stored_once:
            secrets = [self._manifest.encoding.secret(stripe.label) for stripe in self.stripes]
            return [
                np.asarray(key.u)
                for key in in_parallel(partial(load_secret, self.store, kind=StripeKey), secrets)
            ]
        vectors = np.split(self._freivalds.u, np.cumsum([stripe.height for stripe in self.stripes])[:-1])
        if not self.pieces:
            return vectors
        # Format version 2 gave each piece a weight too.
        weights = (np.repeat(self._freivalds.weights, np.diff(own.cuts)) for own in self.pieces.cut)
        return list(map(self.arithmetic.multiply, vectors, weights))

    @cached_property
    def _image(self) -> FreivaldsImage:
        if self._manifest.version == 1:
            return self._migrated[1]
        name = "image" if not self.summed else "gram" if self.summed is Product.GRAM else "transposed"
        found = load_secret(self.store, self._manifest.encoding.secret(self._product, name), FreivaldsImage)
        return FreivaldsImage(self.in_check_units(found.image)) if self.summed else found


def _place(encoding: Encoding, stripe: Stripe) -> Place:
    empty = np.flatnonzero(np.diff(stripe.pieces.cuts) == 0).tolist() if stripe.pieces else []
    return Place(encoding.folder(stripe.label), *stripe.inputs, tuple(empty))
