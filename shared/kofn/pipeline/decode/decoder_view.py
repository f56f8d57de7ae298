"""What the decoder knows of a matrix for one product: the stripes that serve Aᵀx, or those for Ax."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from kofn._surroundings import Entropy
from kofn._types import Array, Matrix
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.scaling import peak_exponents
from kofn.kernels import dense
from kofn.pipeline.decode.assignments import Assignments
from kofn.pipeline.model.check_records import FreivaldsImage, FreivaldsVector, SpareChecks
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.manifest import Manifest, Stripe, StripeKey, load_secret
from kofn.pipeline.model.messages import Order, Place
from kofn.pipeline.model.products import Product
from kofn.storage.cache import Cache
from kofn.storage.store import Store

KEPT_KEYS = 1 << 28
"""The most bytes of stripe keys that a decoder caches."""

LOADING_BYTES = 32
"""What each nonzero takes while a block is loaded: as it is stored, and widened."""

Challenge = Callable[[], tuple[Array, float]]
"""Draws a fresh vector w, and gives it with wᵀCw for a Gram matrix C. The workers may get to see w."""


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


class DecoderView(ABC):
    """The stripes of a t × r matrix that serve one product, with the secrets that check and decode them.

    It holds O(t + r) numbers, each loaded when it is first needed.

    Args:
        secrets: The store, and the caches that all views share.
        manifest: The matrix.
        arithmetic: The one that it was encoded in.
        product: The product that the stripes were cut for.
        summed: The product to compute instead, if every piece adds to all of that.
        history: A list that holds what this process has learned of the workers.
    """

    assignments: Assignments
    is_shared = False
    """Whether all workers read the same objects, so that none can stand in for one that is damaged."""
    share_bytes = 0.0
    """What a worker loads for an even share, in a scheme where loading must be told from straggling."""
    widest = 1.0
    """The largest 1-norm of a task's coefficients."""
    places_by_party: Sequence[str] = ()
    """As ``JobSpec.by_party`` tells the workers."""

    def __init__(
        self,
        secrets: Secrets,
        manifest: Manifest,
        arithmetic: Arithmetic,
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
        self.arithmetic = arithmetic
        self.entropy = secrets.entropy
        self._secrets, self._manifest, self._product, self._history = secrets, manifest, product, history
        self._set_up()

    @abstractmethod
    def _set_up(self) -> None:
        """Set ``assignments``, and whatever else depends on the scheme."""

    @property
    @abstractmethod
    def places(self) -> list[Place] | str:
        """Where workers find the stripes, as ``JobSpec.stripes`` tells them."""

    @property
    @abstractmethod
    def sizes(self) -> ResultSizes:
        """What a product takes in memory."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """The secret weight that each block has in the whole check."""

    @abstractmethod
    def _column_exponents(self, stripe: Stripe) -> Array:
        """Give the power of two that each of a stripe's columns was divided by."""

    def landing(self, order: Order) -> list[slice]:
        """Give the rows of y that each array of an order's result is, if it needs no decoding."""
        return []

    def holdings(self, worker: int) -> Order:
        """Make an order that names a worker's own block, and all that it is the first to cover."""
        return Order("", worker)

    def share_nnz(self) -> list[int] | None:
        """Give what each worker multiplies when nobody is late, if that is not all that it holds."""
        return None

    def of_gram_matrix(self, columns: int, challenge: Challenge) -> Self:
        """From the view of a one-pass Gram product, make that of the Gram matrix of so many columns."""
        raise NotImplementedError("only a scheme with summed products has a one-pass Gram product")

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

    @cached_property
    def pattern(self) -> list[list[int]]:
        """The blocks that each worker combines, or the groups of pieces that it is asked for first."""
        return [np.flatnonzero(row).tolist() for row in np.asarray(self.code.support.any(axis=1))]

    def freivalds_vector(self, number: int) -> Array:
        """Give the Freivalds vector of a stripe. A summed product has one for all its subtrees."""
        return self._freivalds_vectors[0 if self.summed else number]

    def for_workers(self, x: Array) -> Array:
        """Give what is sent in place of the scaled vectors ``x``."""
        return x

    def whole_target(self, x: Array) -> Array:
        """v·x for each vector: what the projected blocks' products, weighted, must add up to."""
        return self._inner(self._image.image, x)

    def _inner(self, image: Array, x: Array) -> Array:
        parts = dense.by_rows(lambda rows: self.arithmetic.inner(image[rows], x[None, rows]), x)
        return reduce(self.arithmetic.add, parts)

    def spare_targets(self, x: Array) -> SpareChecks | None:
        """Give the spare checks, if there are any, with v·x for each check and vector."""
        spares = self._spares
        return spares and SpareChecks(spares.weights, self.arithmetic.matmul(spares.expected, x))

    def loudest(self, x: Array) -> Array:
        """In exact arithmetic, the largest entry of each vector that makes noise, as a power of two.

        Those entries multiply the rounding errors of small entries of A.
        """
        bits = self._image.coarse
        return peak_exponents(x if bits is None else x[np.unpackbits(bits, count=len(x)).view(bool)])

    def norms(self, stripe: Stripe) -> Array:
        """The 1-norm of each of a stripe's columns, as a power of two."""
        return self._column_exponents(stripe) + self.arithmetic.norm_bits

    def key(self, stripe: Stripe) -> Dealing:
        encoding = self._manifest.encoding

        def load() -> tuple[Dealing, int]:
            key = load_secret(self.store, encoding.secret(stripe.label), StripeKey)
            places = np.empty(key.order.size, np.intp)
            places[key.order.ravel()] = np.arange(len(places))
            terms = np.array([self.code.weight * stripe.longest]) if key.terms is None else key.terms.copy()
            return Dealing(places, key.exponents.copy(), terms), places.nbytes + key.exponents.nbytes

        return self._secrets.keys.get(encoding.id, stripe.label, load)

    @cached_property
    def _freivalds(self) -> FreivaldsVector:
        return load_secret(self.store, self._manifest.encoding.secret(self._product), FreivaldsVector)

    @cached_property
    def _freivalds_vectors(self) -> list[Array]:
        return np.split(self._freivalds.u, np.cumsum([stripe.height for stripe in self.stripes])[:-1])

    @cached_property
    def _image(self) -> FreivaldsImage:
        return self._load_image()

    @cached_property
    def _spares(self) -> SpareChecks | None:
        return self._image.spares

    def _load_image(self) -> FreivaldsImage:
        return load_secret(self.store, self._manifest.encoding.secret(self._product, "image"), FreivaldsImage)
