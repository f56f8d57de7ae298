"""What the decoder knows of a matrix for one product: the stripes that serve Aᵀx, or those for Ax."""

import math
from functools import cached_property, lru_cache, partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kofn._types import Array, Matrix
from kofn.kernels import dense
from kofn.pipeline.decode.assignments import Assignments, CodedBlocks, Shares
from kofn.pipeline.encode.freivalds_vectors import block_checks, check_keys, load_secret, whole_check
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
from kofn.pipeline.model.products import Product
from kofn.storage.cache import Cache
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


class DecoderViews:
    """The decoder's records of the matrices in a store, cached."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.keys: Cache[Dealing] = Cache(KEPT_KEYS)
        self.images: Cache[Matrix] = Cache(1 << 24)
        self._views: Cache[DecoderView] = Cache(1 << 31)

    def view(self, manifest: Manifest, product: Product) -> "DecoderView":
        def load() -> tuple[DecoderView, int]:
            return DecoderView(self, manifest, manifest.served_by(product)), 16 * sum(manifest.shape)

        return self._views.get(manifest.encoding.id, manifest.served_by(product), load)

    def forget(self, encoding: str) -> None:
        for cache in (self.keys, self.images, self._views):
            cache.forget(encoding)


class DecoderView:
    """The stripes of a t × r matrix that serve one product, with the secrets that check and decode them.

    It holds O(t + r) numbers, each loaded when it is first needed.

    Args:
        views: The store, and the caches that all views share.
        manifest: The matrix.
        product: The product whose stripes these are.
    """

    def __init__(self, views: DecoderViews, manifest: Manifest, product: Product) -> None:
        encoding = manifest.encoding
        self.store = views.store
        self.code = encoding.code
        self.nnz = manifest.nnz
        self.stripes = manifest.stripes_for(product)
        self.assignments: Assignments = (Shares if self.code.hedged else CodedBlocks)(self.code, self.stripes)
        self.arithmetic = self.assignments.arithmetic
        self.places = [_place(encoding, stripe) for stripe in self.stripes]
        self.overlaps = any(a.outputs[1] > b.outputs[0] for a, b in pairwise(self.stripes))
        """Whether stripes add to the same entries of y, as row panels do."""
        share = 1 / self.code.threshold if self.code.hedged else self.code.tasks
        self.heights = [math.ceil(share * stripe.height) for stripe in self.stripes]
        """Roughly how many rows each stripe has in one worker's result."""
        self.loading_bytes = _LOADING_BYTES * max(max(stripe.block_nnz) for stripe in self.stripes)
        """What the largest block takes while it is loaded."""
        self.longest = max(stripe.longest for stripe in self.stripes)
        self.pattern = [np.flatnonzero(row).tolist() for row in np.asarray(self.code.support.any(axis=1))]
        norms = abs(self.code.generator).sum(axis=1, dtype=float)
        self.widest = float(norms.max())
        """The largest 1-norm of a task's coefficients."""
        self.slacks = sum(stripe.slack for stripe in self.stripes) * norms
        """How far rounding can move each task's projected result, for an x with entries up to 1."""
        self.mixes = self.code.weight > 1 and not self.code.exact
        """Whether the rounding errors of one column's product reach those of others."""
        self.invert = lru_cache(64)(self._invert)
        self.history = WorkerHistory()
        """What this process has learned of the workers."""
        self._views = views
        self._manifest = manifest
        self._product = product

    @cached_property
    def freivalds_vectors(self) -> list[Array]:
        """One for each stripe."""
        return np.split(self._freivalds.u, np.cumsum([stripe.height for stripe in self.stripes])[:-1])

    @property
    def weights(self) -> Array:
        return self._freivalds.weights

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
            images = self._views.images.get(self._manifest.encoding.id, key, partial(self._images, key))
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

        return self._views.keys.get(encoding.id, stripe.label, load)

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
        return whole_check(self._manifest, self._product, checks)

    @cached_property
    def _freivalds(self) -> FreivaldsVector:
        if self._manifest.version == 1:
            return self._migrated[0]
        return load_secret(self.store, self._manifest.encoding.secret(self._product), FreivaldsVector)

    @cached_property
    def _image(self) -> FreivaldsImage:
        if self._manifest.version == 1:
            return self._migrated[1]
        key = self._manifest.encoding.secret(self._product, "image")
        return load_secret(self.store, key, FreivaldsImage)


def _place(encoding: Encoding, stripe: Stripe) -> Place:
    empty = np.flatnonzero(np.diff(stripe.pieces.cuts) == 0).tolist() if stripe.pieces else []
    return Place(encoding.folder(stripe.label), *stripe.inputs, tuple(empty))
