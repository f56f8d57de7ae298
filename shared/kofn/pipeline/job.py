"""One product: what the workers are told, and what the decoder must remember."""

import math
import time
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.coding.digits import is_whole
from kofn.errors import InputError
from kofn.formats.guess import Guess
from kofn.pipeline.columns import Columns
from kofn.pipeline.manifest import Integers, Manifest, Stripe, oriented
from kofn.pipeline.messages import PROTOCOL, Brief, Order, Slab
from kofn.pipeline.right_side import RightSide
from kofn.pipeline.settings import Drill
from kofn.pipeline.side import Side
from kofn.pipeline.slabs import pack_slabs
from kofn.pipeline.spread import Spread
from kofn.pipeline.standing import Standing

HELD_BYTES = 1 << 28
"""The most that all workers' results may weigh together before they are spilled to the store.

On one machine it is that much for each 4 GiB of memory.
"""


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
    peaks: Array
    weights: Array
    target: Array
    """What the blocks' probed products, times ``weights``, must add up to: one number for each vector."""
    brief: Brief
    integers: Integers
    standing: Standing
    spread: Spread | None = None
    columns: Columns | None = None
    """Where x is a sparse B. ``peaks`` and ``target`` are then those of the one vector that stands for it."""

    @property
    def output(self) -> tuple[tuple[int, ...], type]:
        """The shape and the type of y."""
        _, length = oriented(self.manifest.shape, self.product)
        shape = (length, len(self.exponents)) if self.is_batch else (length,)
        return shape, complex if self.complex_x or self.manifest.is_complex else float

    @property
    def output_bytes(self) -> float:
        """About."""
        return 12 * self.columns.likely_nnz if self.columns else 8 * math.prod(self.output[0])

    def checked_x(self, sent: Array) -> Array:
        """The vectors whose product the check is about, from what the workers got."""
        return self.columns.x(sent, self.brief.slabs) if self.columns else sent

    def order(self, worker: int, round: int = 0, copies: tuple[int, ...] = ()) -> Order:
        return Order(
            job=self.id,
            worker=worker,
            deadline=self.deadline,
            protocol=PROTOCOL,
            round=round,
            copies=copies,
            delay=self.drill.slow.get(worker, 0.0),
            fail=worker in self.drill.fail,
            corrupt=worker in self.drill.corrupt,
        )


def require_fit(
    shape: tuple[int, int], product: str, x_shape: tuple[int, ...], guess: Guess | None = None
) -> None:
    """Refuse a vector whose length is not the one that ``product`` needs. ``shape`` may be a ``guess``."""
    needed, other = oriented(shape, product)
    if x_shape[0] != needed:
        unit = "entries" if len(x_shape) == 1 else "rows"
        hint = ""
        if x_shape[0] == other:
            hint = f"; that length fits the product {'Ax' if product == 'ATx' else 'ATx'}"
        elif x_shape[-1] == needed:
            hint = "; a batch holds one vector in each column, so transpose it"
        if guess:
            hint += guess.advice(0 if product == "ATx" else 1, x_shape[0])
        raise InputError(
            f"the product {product} of a {shape[0]} × {shape[1]} matrix needs x with {needed} {unit}, "
            f"but x has {x_shape[0]}{hint}"
        )


def prepare(
    side: Side,
    job_id: str,
    manifest: Manifest,
    product: str,
    x: Array | RightSide,
    drill: Drill,
    timeout: float,
    standing: Standing,
    memory: int = 0,
) -> tuple[Job, Array]:
    """Set up the product of an encoded matrix and ``x``, which has passed ``as_vectors`` or is sparse.

    Gives the job, and x as the workers are to get it. Where the workers share so much ``memory`` with the
    decoder, larger results skip the store.
    """
    given = x.B if isinstance(x, RightSide) else x
    require_fit(manifest.shape, product, given.shape)
    conjugate = manifest.conjugates(product)
    operand = _sparse(side, x, conjugate) if isinstance(x, RightSide) else _dense(side, x, conjugate)
    sent, now = operand.sent, time.time()
    peak = 0.0 if operand.slabs else float(operand.peaks[0])
    row_bytes = operand.target.nbytes
    spill = bool(operand.slabs) or side.holdings.rows * row_bytes > HELD_BYTES * max(1, memory >> 32)
    cell_nnz = x.slab_nnz // side.code.threshold if isinstance(x, RightSide) else 0
    job = Job(
        id=job_id,
        manifest=manifest,
        product=product,
        drill=drill,
        dispatched=now,
        deadline=now + timeout,
        is_batch=given.ndim == 2,
        complex_x=given.dtype.kind == "c",
        exponents=operand.exponents,
        peaks=operand.peaks,
        weights=side.weights,
        target=operand.target,
        brief=Brief(
            encoding=manifest.encoding.id,
            stripes=side.places,
            shape=sent.shape,
            dtype=sent.dtype.str,
            peak=peak,
            spill=spill,
            slabs=operand.slabs,
            # A result is copied twice on its way out, and a sparse one is built with room to spare.
            result_bytes=0 if spill else 3 * row_bytes * sum(side.heights),
            stripe_bytes=side.loading_bytes + 3 * (12 * cell_nnz + row_bytes * max(side.heights)),
        ),
        integers=operand.integers,
        standing=standing,
        spread=operand.spread,
        columns=operand.columns,
    )
    return job, sent


class _Operand(NamedTuple):
    """x as it is sent, and what ``Job`` and ``Brief`` keep of it."""

    sent: Array
    exponents: Array
    peaks: Array
    target: Array
    slabs: list[Slab]
    integers: Integers = None
    spread: Spread | None = None
    columns: Columns | None = None


def _dense(side: Side, x: Array, conjugate: bool) -> _Operand:
    batch = x[:, None] if x.ndim == 1 else x
    scaled = side.arithmetic.scale_vectors(batch.conj() if conjugate else batch)
    sent, exponents, peaks = scaled
    integers, spread = _integers(side.stripes, x, exponents), Spread.of(side, batch, scaled)
    return _Operand(sent, exponents, peaks, side.whole_target(sent), [], integers, spread)


def _sparse(side: Side, x: RightSide, conjugate: bool) -> _Operand:
    columns, B, exponents = Columns.of(side, x.B.conj() if conjugate else x.B, x.likely_nnz)
    slabs, sent = pack_slabs(B, x.cuts(side.code))
    target = side.whole_target(B @ columns.w[:, None])
    return _Operand(sent, exponents, np.array([columns.peak]), target, slabs, columns=columns)


def _integers(stripes: list[Stripe], x: Array, exponents: Array) -> Integers:
    kinds = {stripe.integers for stripe in stripes}
    if None in kinds or not is_whole(x):
        return None
    return "beyond" if "beyond" in kinds or exponents.any() else "exact"
