"""One product: what the workers are told, and what the decoder must remember."""

import math
from typing import Any

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.coding.ranges import Range
from kofn.kernels.residues import NUMBER
from kofn.pipeline.model.check_records import SpareChecks
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.manifest import Integers, Manifest
from kofn.pipeline.model.messages import PROTOCOL, ColumnPanel, JobSpec, Order, unpack_panel
from kofn.pipeline.model.products import Product
from kofn.storage.parallel import READERS

HELD_BYTES = 1 << 28
"""The most that all workers' results may weigh together before they go through the store in tiles.

A caller holds that much for each 4 GiB of its memory.
"""


class SparseColumns(Struct, frozen=True):
    """What the decoder remembers of a sparse B. The arrays have an entry for each column."""

    w: Array
    peaks: Array
    """Its largest entry, as it is sent."""
    peak: float
    """What rounding errors in the check are in proportion to, as they are to the peak of a dense x."""
    longest: int
    """The most nonzeros in a column."""
    is_wide: bool
    """Whether many entries are so faint beside their column's peak that coding would drown them."""
    likely_nnz: float
    """An estimate of the product's nonzeros."""
    terms: float = 0.0
    """The scalar multiplications that the plain product takes."""
    faintest: float = 0.0
    """The least nonzero, as a share of its column's peak."""

    def x(self, sent: Array, panels: list[ColumnPanel]) -> Array:
        """Bw as a column, from the bytes that the workers got."""
        products = (unpack_panel(sent, panel) @ self.w[panel.start : panel.stop, None] for panel in panels)
        return np.asarray(sum(products))


class Spread(Struct, frozen=True):
    """How widely the entries of x differ in size. The arrays have an entry for each vector."""

    nonzeros: Array
    loudest: Array
    """The largest entry that makes noise, as a power of two."""
    wide: Array
    """Whether many entries are faint beside that one."""
    cut_short: bool = False
    """Whether exact arithmetic has too few digits for x."""


class Job(Struct, frozen=True, rename={"injected": "drill", "spec": "brief", "history": "standing"}):
    """All that is needed to check and decode the results of one product."""

    id: str
    manifest: Manifest
    product: Product
    injected: InjectedFaults
    dispatched: float
    deadline: float
    is_batch: bool
    complex_x: bool
    exponents: Array
    peaks: Array
    weights: Array
    target: Array
    """What the blocks' projected products, times ``weights``, must add up to: one number for each vector.

    Where x is hidden, it has a row for each party.
    """
    spec: JobSpec
    integers: Integers
    history: WorkerHistory
    spread: Spread | None = None
    columns: SparseColumns | None = None
    """Where x is a sparse B. ``peaks`` and ``target`` are then those of the one vector that stands for it."""
    spares: SpareChecks | None = None

    @property
    def output(self) -> tuple[tuple[int, ...], type]:
        """The shape and the type of y."""
        length = self.spec.triangle or self.product.oriented(self.manifest.shape)[1]
        shape = (length, len(self.exponents)) if self.is_batch else (length,)
        return shape, complex if self.complex_x or self.manifest.is_complex else float

    @property
    def result_type(self) -> np.dtype[Any]:
        """The type of the workers' results."""
        return NUMBER if self.spec.dtype == NUMBER.str else self.target.dtype

    @property
    def output_bytes(self) -> float:
        """An estimate of the bytes that y takes."""
        return 12 * self.columns.likely_nnz if self.columns else 8 * math.prod(self.output[0])

    @property
    def readers(self) -> int:
        """How many arrays of the results to read at a time: several if they are stored, and else one."""
        return max(1, min(READERS, HELD_BYTES // max(1, self.spec.tile_bytes))) if self.spec.tiled else 1

    def checked_x(self, sent: Array) -> Array:
        """The vectors whose product the check is about, from what the workers got."""
        return self.columns.x(sent, self.spec.panels) if self.columns else sent

    def order(self, worker: int, round: int, share: Range, copies: tuple[Range, ...], now: float) -> Order:
        parties = self.manifest.encoding.code.parties
        return Order(
            job=self.id,
            worker=worker,
            timeout=max(0.0, self.deadline - now),
            protocol=PROTOCOL,
            round=round,
            share=share,
            copies=copies,
            delay=self.injected.slow.get(worker, 0.0),
            fail=worker in self.injected.fail,
            corrupt=worker in self.injected.corrupt,
            party=parties.of_worker(worker) if parties else None,
        )
