"""One product: what the workers are told, and what the decoder must remember."""

import time

import numpy as np
from msgspec import Struct

from kofn._types import Array, Matrix
from kofn.coding.exact import is_whole
from kofn.errors import InputError, NotFound
from kofn.pipeline.code import arithmetic_of
from kofn.pipeline.manifest import Checks, Encoding, Integers, Manifest, Stripe, StripeKey
from kofn.pipeline.messages import Brief, Order
from kofn.pipeline.settings import Drill
from kofn.storage import keys, records
from kofn.storage.cache import Cache
from kofn.storage.store import Store

HELD_BYTES = 1 << 28
"""The most that all workers' results may weigh together before they are spilled to the store."""


class Secrets:
    """The decoder's records of the matrices in a store, cached."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._checks: Cache[tuple[Array, Matrix]] = Cache(1 << 30)
        self._keys: Cache[StripeKey] = Cache(1 << 28)

    def checks(self, encoding: Encoding, product: str) -> tuple[Array, Matrix]:
        """The probe and its images."""

        def load() -> tuple[tuple[Array, Matrix], int]:
            checks = self._load(encoding, product, Checks)
            size = checks.probe.nbytes + checks.images.nbytes
            return (checks.probe, checks.images.matrix()), size

        return self._checks.get(encoding.id, product, load)

    def key(self, encoding: Encoding, stripe: Stripe) -> StripeKey:
        def load() -> tuple[StripeKey, int]:
            key = self._load(encoding, stripe.label, StripeKey)
            return key, key.order.nbytes + key.exponents.nbytes

        return self._keys.get(encoding.id, stripe.label, load)

    def _load(self, encoding: Encoding, label: str, kind: type[records.R]) -> records.R:
        try:
            return records.load(self.store, keys.secret(encoding.folder(label)), kind)
        except NotFound:
            raise NotFound("the matrix has been removed or encoded again; open it anew") from None


class Job(Struct, frozen=True):
    """All that is needed to check and decode the results of one product."""

    id: str
    manifest: Manifest
    product: str
    drill: Drill
    dispatched: float
    deadline: float
    is_batch: bool
    complex_x: bool
    exponents: Array
    expected: Array
    """For each block, the probe times its true result."""
    spill: bool
    integers: Integers

    @property
    def stripes(self) -> list[Stripe]:
        return self.manifest.stripes_for(self.product)

    @property
    def output(self) -> tuple[tuple[int, ...], type]:
        """The shape and the type of y."""
        length = self.manifest.shape[1 if self.product == "ATx" else 0]
        shape = (length, len(self.exponents)) if self.is_batch else (length,)
        return shape, complex if self.complex_x or self.manifest.is_complex else float

    def order(self, worker: int) -> Order:
        return Order(
            job=self.id,
            worker=worker,
            deadline=self.deadline,
            delay=self.drill.slow.get(worker, 0.0),
            fail=worker in self.drill.fail,
            corrupt=worker in self.drill.corrupt,
        )


def require_fit(shape: tuple[int, int], product: str, x_shape: tuple[int, ...]) -> None:
    """Refuse a vector whose length is not the one that ``product`` needs."""
    needed, other = shape if product == "ATx" else shape[::-1]
    if x_shape[0] != needed:
        unit = "entries" if len(x_shape) == 1 else "rows"
        hint = ""
        if x_shape[0] == other:
            hint = f"; that length fits the product {'Ax' if product == 'ATx' else 'ATx'}"
        elif x_shape[-1] == needed:
            hint = "; a batch holds one vector in each column, so transpose it"
        raise InputError(
            f"the product {product} of a {shape[0]} × {shape[1]} matrix needs x with {needed} {unit}, "
            f"but x has {x_shape[0]}{hint}"
        )


def require_shard_fit(shape: tuple[int, int], product: str, x: Array, *, whole: bool) -> None:
    """Refuse ``x`` as early as a shard can tell: it has all of the matrix's rows, but not all its columns."""
    if whole or product == "ATx":
        require_fit(shape, product, x.shape)


def prepare(
    secrets: Secrets, job_id: str, manifest: Manifest, product: str, x: Array, drill: Drill, timeout: float
) -> tuple[Job, Brief]:
    """Set up the product of an encoded matrix and ``x``, which has passed ``as_vectors``."""
    require_fit(manifest.shape, product, x.shape)
    encoding, stripes = manifest.encoding, manifest.stripes_for(product)
    arithmetic = arithmetic_of(encoding.code)
    batch = x[:, None] if x.ndim == 1 else x
    scaled, exponents = arithmetic.scale_vectors(batch.conj() if manifest.conjugates(product) else batch)
    probe, images = secrets.checks(encoding, stripes[0].product)
    expected = arithmetic.matmul(images, scaled)
    spill = len(encoding.code.generator) * len(probe) * expected[0].nbytes > HELD_BYTES
    now = time.time()
    job = Job(
        id=job_id,
        manifest=manifest,
        product=product,
        drill=drill,
        dispatched=now,
        deadline=now + timeout,
        is_batch=x.ndim == 2,
        complex_x=np.iscomplexobj(x),
        exponents=exponents,
        expected=expected,
        spill=spill,
        integers=_integers(stripes, x, exponents),
    )
    ranges = [(encoding.folder(stripe.label), *stripe.inputs) for stripe in stripes]
    return job, Brief(encoding.id, ranges, scaled, spill)


def _integers(stripes: list[Stripe], x: Array, exponents: Array) -> Integers:
    kinds = {stripe.integers for stripe in stripes}
    if None in kinds or not is_whole(x):
        return None
    return "beyond" if "beyond" in kinds or exponents.any() else "exact"
