"""What a matrix is multiplied by, dense or sparse, and how that becomes a job."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._surroundings import Clock
from kofn._types import Array
from kofn.coding import noise
from kofn.coding.digits import WIDEST_SPAN, is_whole
from kofn.coding.scaling import shift
from kofn.coding.sparse import major_sums
from kofn.kernels.residues import NUMBER
from kofn.pipeline.decode.decoder_view import Challenge, DecoderView
from kofn.pipeline.estimate.sparse_product import SparseProduct
from kofn.pipeline.model.check_records import SpareChecks
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.job import HELD_BYTES, Job, SparseColumns, Spread
from kofn.pipeline.model.manifest import Integers, Manifest
from kofn.pipeline.model.messages import ColumnPanel, JobSpec, pack_panels
from kofn.pipeline.model.products import Product


class ChosenColumns(NamedTuple):
    """Some of A's columns, whose Gram matrix C is wanted in place of a product."""

    mask: Array
    challenge: Challenge
    is_checked: bool
    """Whether the challenge can fail at all."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.mask),)


class Multiplication(NamedTuple):
    """One product that is asked of an encoded matrix."""

    manifest: Manifest
    product: Product
    x: Any
    """A vector or a batch that has passed ``as_vectors``, a sparse B, or ``ChosenColumns``."""
    timeout: float
    injected: InjectedFaults = InjectedFaults()


class Operand:
    """What a matrix is multiplied by, once it has been scaled and packed for the workers."""

    sent: Array
    """What the workers get. A hidden x has a first axis, with the Shamir share of each party."""
    shape: tuple[int, ...]
    is_complex: bool
    exponents: Array
    """The power of two that each vector was divided by."""
    peaks: Array
    target: Array
    """The right side of Freivalds's check, for each vector."""
    spares: SpareChecks | None = None
    panels: Sequence[ColumnPanel] = ()
    tile_nnz = triangle = 0
    integers: Integers = None
    spread: Spread | None = None
    columns: SparseColumns | None = None

    @property
    def row_bytes(self) -> int:
        """The size of one row of a result."""
        return int(self.target.shape[1]) * min(self.target.itemsize, NUMBER.itemsize)


class _Vectors(Operand):
    """A dense operand: one vector, or a batch with a vector in each column."""

    def __init__(self, view: DecoderView, x: Array, conjugate: bool) -> None:
        self.shape, self.is_complex = x.shape, x.dtype.kind == "c"
        batch = x[:, None] if x.ndim == 1 else x
        oriented = batch.conj() if conjugate else batch
        scaled, self.exponents, self.peaks, spans = view.arithmetic.scale_vectors(oriented)
        self.sent = view.for_workers(scaled)
        self.target, self.spares = view.whole_target(self.sent), view.spare_targets(self.sent)
        kinds = {stripe.integers for stripe in view.stripes}
        if None not in kinds and is_whole(x):
            self.integers = "beyond" if "beyond" in kinds or self.exponents.any() else "exact"
        if spans is not None:
            if spans.max() < noise.NARROW_SPAN:
                return
            loudest = view.loudest(batch)
        elif view.mixes:
            loudest = self.exponents + np.frexp(self.peaks)[1] - 1
        else:  # Every output is as good as scipy's, whatever x is.
            return
        nonzeros = noise.count(batch != 0)
        cut_short = spans is not None and bool(spans.max() > WIDEST_SPAN) and not view.code.parties
        self.spread = Spread(nonzeros, loudest, noise.is_wide(batch, nonzeros, loudest), cut_short)


class _Chosen(Operand):
    """Chosen columns. The workers get the place of each among them, counting from 1."""

    def __init__(self, view: DecoderView, chosen: ChosenColumns, conjugate: bool) -> None:
        self.shape, self.is_complex, count = chosen.shape, False, int(chosen.mask.sum())
        self.sent = np.where(chosen.mask, np.cumsum(chosen.mask), 0.0)[:, None]
        self.exponents, self.peaks = np.zeros(1, np.int32), np.ones(1)
        self.target = np.zeros((1, 1))  # Each challenge brings its own.
        self.triangle = count * (count + 1) // 2


class _Sparse(Operand):
    """A sparse B. Its product is checked as that of the one vector x = Bw, for a secret w."""

    def __init__(self, view: DecoderView, product: SparseProduct, conjugate: bool) -> None:
        B, arithmetic = product.B.conj() if conjugate else product.B, view.arithmetic
        self.shape, self.is_complex, counts = B.shape, B.dtype.kind == "c", np.diff(B.indptr)
        with np.errstate(over="ignore"):
            peaks = major_sums(B, np.minimum(abs(B.data), np.finfo(float).max), np.maximum)
        _, self.exponents, bounds, _ = arithmetic.scale_vectors(peaks[None])
        self.exponents[counts == 0] = 0
        if self.exponents.any():
            scaled = shift(B.data, -np.repeat(self.exponents, counts))
            B = sp.csc_array((scaled, B.indices, B.indptr), B.shape)
            peaks = shift(peaks, -self.exponents)

        # Every column counts alike in x, whose size suits the arithmetic.
        unit = float(arithmetic.scale_vectors(np.array([[0.5]])).peaks[0])
        w = arithmetic.freivalds_vector(B.shape[1], view.entropy) * unit / bounds
        relative = abs(B.data) / np.repeat(bounds, counts)
        widest_row = math.sqrt(max(1.0, np.bincount(B.indices, np.square(relative)).max(initial=0)))
        # The slack allows for sums over a worker's part of x, and those over w may be longer.
        longer = math.sqrt(B.shape[1] / max(1, min(B.shape[0], view.nnz // view.code.blocks)))
        peak, is_wide = unit * widest_row * (2 + longer), view.mixes and noise.are_many_faint(relative)
        self.columns = SparseColumns(
            w,
            peaks,
            peak,
            int(counts.max(initial=0)),
            is_wide,
            product.likely_nnz,
            terms=float(product.multiplications.sum()),
            faintest=float(relative.min(initial=1.0)),
        )
        self.panels, self.sent = pack_panels(B, product.cuts(view.code))
        x = B @ w[:, None]
        self.peaks, self.target, self.spares = np.array([peak]), view.whole_target(x), view.spare_targets(x)
        self.tile_nnz = product.panel_nnz // view.code.threshold


def prepare(
    view: DecoderView, run: str, wanted: Multiplication, history: WorkerHistory, clock: Clock, memory: int = 0
) -> tuple[Job, Array]:
    """Set up one product of an encoded matrix. Gives the job, and x as the workers are to get it.

    Args:
        view: The stripes that serve the product, with the decoder's secrets.
        run: The name of the run.
        wanted: What is to be computed. A sparse B must have become a ``SparseProduct``.
        history: What is known of the workers.
        clock: Tells when the job is dispatched, which is once x has been packed.
        memory: The bytes that the caller has. The more they are, the larger the results that skip the store.
    """
    manifest, product, x, timeout, injected = wanted
    kind: Any = {SparseProduct: _Sparse, ChosenColumns: _Chosen}.get(type(x), _Vectors)
    product.require_fit(manifest.shape, x.shape)
    operand: Operand = kind(view, x, manifest.conjugates(product))
    row_bytes, now = operand.row_bytes, clock.time()
    tiled = bool(operand.panels) or view.sizes.all_results * row_bytes > HELD_BYTES * max(1, memory >> 32)
    tile_bytes = 12 * operand.tile_nnz + row_bytes * view.sizes.one_array
    spec = JobSpec(
        encoding=manifest.encoding.id,
        stripes=view.places,
        shape=operand.sent.shape[-2:],
        dtype=operand.sent.dtype.str,
        peak=min(float(operand.peaks[0]) * view.scale, 1e300),
        tiled=tiled,
        panels=list(operand.panels),
        # A result is copied twice on its way out, and a sparse one is built with room to spare.
        result_bytes=0 if tiled else 3 * row_bytes * view.sizes.one_result,
        stripe_bytes=view.sizes.block_bytes + 3 * tile_bytes + row_bytes * view.sizes.scratch,
        tile_bytes=tile_bytes,
        summed=view.summed,
        triangle=operand.triangle,
        by_party=list(view.places_by_party),
    )
    job = Job(
        id=run,
        manifest=manifest,
        product=product,
        injected=injected,
        dispatched=now,
        deadline=now + timeout,
        is_batch=len(operand.shape) == 2,
        complex_x=operand.is_complex,
        exponents=operand.exponents,
        peaks=operand.peaks,
        weights=view.weights,
        target=operand.target,
        spec=spec,
        integers=operand.integers,
        history=history,
        spread=operand.spread,
        columns=operand.columns,
        spares=operand.spares,
    )
    return job, operand.sent
