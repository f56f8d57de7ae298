"""Everything that a worker is given, and what it gives back."""

from collections.abc import Callable
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec import Struct
from msgspec.structs import replace

from kofn._types import CSC, CSR, Array, Bytes
from kofn.coding.ranges import Range
from kofn.coding.sparse import major_range
from kofn.pipeline.model.products import Product
from kofn.storage import records
from kofn.storage.packed import Packed

PROTOCOL = 8
"""Raised whenever a caller and a stack of different versions would misunderstand each other."""


class Block(Struct, frozen=True):
    """One stripe of a worker's coded block, or a whole stripe of a hedged matrix.

    In format version 2, a hedged matrix has one for each share and for each copy of a piece instead.
    """

    matrix: Packed
    needs: list[tuple[int, int]] | None = None
    """In a share or a copy, the ranges of the stripe's inputs that it touches."""


class Place(Struct, frozen=True, array_like=True):
    """Where a stripe is stored, and the range of x that it multiplies."""

    folder: str
    start: int
    stop: int
    empty: tuple[int, ...] = ()
    """The pieces that have no columns, and so are not stored."""


class ColumnPanel(Struct, frozen=True, array_like=True):
    """A range of the columns of a sparse B, and the range of the bytes sent in which it lies."""

    start: int
    stop: int
    first_byte: int
    end_byte: int


class Sparse(Struct, frozen=True):
    """A stored sparse matrix: a column panel of B, or a result tile.

    A result tile is what an order names of one stripe, times one column panel.
    """

    matrix: Packed


class JobSpec(Struct, frozen=True, rename={"tiled": "spill", "panels": "slabs"}):
    """What all workers of a job are told. x itself travels apart, as each backend sees fit."""

    STORED_AS = "Brief"

    encoding: str
    stripes: list[Place] | str
    """Where the workers' own blocks lie, or the key of the ``PieceIndex`` of a matrix that is stored once."""
    shape: tuple[int, int]
    """The shape of x as it is sent, with a vector in each column. A sparse B is one column of bytes."""
    dtype: str
    peak: float
    """A bound on the entries of the first vector, or of its sum. It sizes an injected fault's error."""
    tiled: bool
    """Whether results are too large to hold, and go to the store one stripe at a time."""
    panels: list[ColumnPanel] = []
    """The column panels of a sparse B, whose results always go to the store in tiles."""
    result_bytes: int = 0
    stripe_bytes: int = 0
    """The most memory that a worker needs for its result, and for the work on one stripe."""
    tile_bytes: int = 0
    """The size of one array of a result, at most."""
    summed: Product | None = None
    """The product, if each piece adds to all of y: AᴴA x, or the one that the stripes were not cut for."""
    triangle: int = 0
    """If not 0, y is the Gram matrix of some columns, as a triangle of so many entries. x numbers them."""
    only_load: bool = False
    """Whether the workers are to load their blocks, and multiply nothing."""
    by_party: list[str] = []
    """Where the values are hidden, the key of each party's ``PieceIndex``, in place of ``stripes``."""
    shares_sums: bool = False
    """Whether each sum goes to the store as bare bytes, where other workers can add them up."""

    def of_party(self, party: int | None) -> "JobSpec":
        """Give the job as it applies to the workers of one party."""
        return replace(self, stripes=self.by_party[party]) if self.by_party and party is not None else self

    def needed(self, ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """What a worker must be sent, if it multiplies these ranges of x."""
        return [] if self.only_load else [(0, self.shape[0])] if self.panels else ranges

    def tile(self, stripe: int, panel: int) -> int:
        """Give the number under which the result tile of this stripe and column panel is stored."""
        return stripe * len(self.panels) + panel

    @property
    def row_bytes(self) -> int:
        return self.shape[1] * np.dtype(self.dtype).itemsize

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.row_bytes


class StoredSum(Struct, frozen=True, array_like=True):
    """Where the sum of one subtree of the pieces lies, and the rows of y that it has."""

    key: str
    node: Range
    rows: Range


class Addition(Struct, frozen=True):
    """Some rows of stored sums of ``width`` vectors, to be added along the tree that has this ``root``."""

    rows: Range
    width: int
    root: Range
    terms: list[StoredSum]


Adder = Callable[[Addition], Array]
"""Has an addition carried out, and gives its total."""


class Order(Struct, frozen=True, omit_defaults=True, rename={"spec": "brief"}):
    """A small message that sets one worker going."""

    job: str
    worker: int
    timeout: float = 0.0
    """The seconds that the job had left when this was sent. Clocks differ, so no time of day is sent."""
    protocol: int = 1
    round: int = 0
    share: Range = (0, 0)
    """In the hedged scheme, the worker's own run of pieces, if it is to multiply that."""
    copies: tuple[Range, ...] = ()
    """Runs of pieces from other workers' shares."""
    reply: Literal["results", "replies", "inline"] = "results"
    spec: JobSpec | None = None
    """Where it is small enough to skip the store."""
    x: bytes | None = None
    """Likewise, a packed ``Excerpt``."""
    delay: float = 0.0
    fail: bool = False
    corrupt: bool = False
    party: int | None = None
    """Where x is hidden, the party whose Shamir share of it the worker gets."""
    addition: Addition | None = None
    """What to add up, in an order that multiplies nothing."""

    @property
    def own(self) -> bool:
        """Whether to multiply the worker's own block: in the first round, or when a reserve is called up."""
        return self.round == 0 or not self.copies


def x_of(party: int | None, sent: Array) -> Array:
    """Give what the workers of a party get of ``sent``. A hidden x has a first axis for the parties."""
    return sent if party is None else sent[party]


class Excerpt(Struct, frozen=True):
    """Some ranges of x, one after the other."""

    ranges: Array
    values: Array


class ResultTile(Struct, frozen=True):
    """One stripe of a dense result that is too large to hold, and so goes through the store."""

    STORED_AS = "Piece"

    values: Array


class Result(Struct, frozen=True):
    """A worker's answer: an array for each stripe or subtree that the order named. Or why there is none."""

    job: str
    worker: int
    finished: float
    """By the worker's own clock, as ``started`` is. It is 0 where the worker itself has not answered."""
    started: float | None = None
    cold: bool = False
    values: list[Array] = []
    failure: str | None = None
    round: int = 0
    cpu: float = 0.0
    """The seconds for which it kept a core busy."""
    kernel: str | None = None
    """What multiplied, as ``kofn.kernel()`` names it."""
    loading: float = 0.0
    """The seconds that it spent loading blocks."""
    error: str | None = None
    """With a ``failure``, the name of the error behind it."""
    terms: tuple[int, int] | None = None
    """For a sparse B, the scalar multiplications in its own block, and in the pieces that it covered."""


class Reply(NamedTuple):
    """What came back for an order: a result, or bytes that may or may not hold one."""

    worker: int
    content: Result | Bytes
    round: int = 0


def pack_panels(B: CSC, cuts: list[int]) -> tuple[list[ColumnPanel], Array]:
    """One record for each column panel, and all their bytes as a column."""
    panels, chunks, end = [], list[Bytes](), 0
    for start, stop in pairwise(cuts):
        columns = major_range(B, start, stop)
        # Workers multiply by rows, but a thin column panel would then be mostly pointers.
        is_thin = 4 * columns.nnz < B.shape[0]
        own = records.pack(Sparse(Packed.compressed(columns if is_thin else columns.tocsr())))
        size = sum(map(len, own))
        panels.append(ColumnPanel(start, stop, end, end + size))
        chunks += [*own, bytes(-size % 8)]
        end += size + -size % 8
    return panels, np.frombuffer(b"".join(chunks), np.uint8)[:, None]


def unpack_panel(sent: Array, panel: ColumnPanel) -> CSR:
    content = sent[panel.first_byte : panel.end_byte, 0].data
    return sp.csr_array(records.unpack(content, Sparse, "B").matrix.matrix())
