"""The records that describe an encoded matrix."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import numpy as np
from msgspec import Struct, field

from kofn._types import Array
from kofn.coding.shares import placement
from kofn.errors import InputError, NotFound
from kofn.pipeline.model.code import Code, design
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.store import Store

Integers = Literal["exact", "beyond"] | None
"""In exact arithmetic, whether values are whole numbers, and if so whether within its range."""


class Encoding(Struct, frozen=True):
    """What is fixed before the first stripe is coded."""

    id: str
    settings: Settings
    stored_code: Code | None = field(name="code")
    """None where it follows from the settings."""

    @classmethod
    def new(cls, settings: Settings, code: Code) -> Self:
        return cls(keys.new_id(), settings, None if code.hedged else code)

    @property
    def code(self) -> Code:
        return self.stored_code or design(self.settings)

    @property
    def root(self) -> str:
        return keys.encoding(self.settings.name, self.id)

    def folder(self, label: str) -> str:
        """Give the folder of a stripe, or of the records that all stripes of one product share."""
        return f"{self.root}{label}/"

    def secret(self, label: str, name: str = "") -> str:
        """The key of a record that is for the decoder alone."""
        return keys.secret(self.folder(f"{label}/{name}" if name else label))


class Pieces(Struct, frozen=True):
    """How a stripe of the hedged scheme is cut."""

    cuts: Array
    """The first row of each piece, and then the stripe's height."""
    nnz: Array
    needs: Array
    """Rows of a piece, and the start and the stop of a range of the stripe's inputs that it touches."""
    exponents: tuple[int, int]
    """The least and the greatest of its columns' 1-norms, as powers of two."""


class Stripe(Struct, frozen=True):
    """Some columns of the matrix, coded by themselves, that map ``x[inputs]`` into ``y[outputs]``."""

    label: str
    product: Product
    inputs: tuple[int, int]
    outputs: tuple[int, int]
    height: int
    """The rows of one task's result or, in the hedged scheme, of all pieces together."""
    longest: int
    """The most nonzeros that one output sums."""
    slack: float
    block_nnz: list[int]
    block_bytes: list[int]
    integers: Integers = None
    coded_nnz: int = 0
    """In a private encoding, the nonzeros of all blocks before masking."""
    unmasked_nnz: int = 0
    pieces: Pieces | None = None
    nnz: int | None = None


class Encoded(NamedTuple):
    """What a scheme's encoder tells of a stripe that it has stored. ``Stripe`` describes the fields."""

    height: int
    slack: float
    block_nnz: list[int]
    block_bytes: list[int]
    exponents: Array
    """The power of two that each column was divided by."""
    coded_nnz: int = 0
    unmasked_nnz: int = 0
    pieces: Pieces | None = None


class StripeKey(Struct, frozen=True):
    """For the decoder: the column at each place of the blocks, and the power of two that scaled it."""

    order: Array
    exponents: Array
    terms: Array | None = None
    """The most nonzeros that a coded block has at each place. Without it, the stripe's longest stands in."""


class BlockChecks(Struct, frozen=True, rename={"u": "probe"}):
    """A stripe's secret Freivalds vector u, and its image A_q u under each block q as a row.

    Fault localisation reads these. Format version 1 merged those of all a product's stripes into one.
    """

    STORED_AS = "Checks"

    u: Array
    images: Packed
    coarse: Array | None = None
    """In exact arithmetic, packed bits: the inputs that meet an entry which has kept few of its digits."""


class FreivaldsVector(Struct, frozen=True, rename={"u": "probe"}):
    """The Freivalds vectors u of all a product's stripes, and a secret weight for each block."""

    STORED_AS = "Probe"

    u: Array
    weights: Array


class FreivaldsImage(Struct, frozen=True):
    """The vector v = Σ weights[q] A_q u. Its inner product with x is what Freivalds's check expects."""

    STORED_AS = "ProbeImage"

    image: Array
    coarse: Array | None = None
    """Those of all the stripes. Where they are not known, any input may be one."""


class Manifest(Struct, frozen=True):
    """A whole encoded matrix. It is stored last, so half an encoding never opens."""

    encoding: Encoding
    shape: tuple[int, int]
    nnz: int
    is_complex: bool
    symmetry: str | None
    """"symmetric" or "hermitian" where the blocks for Aᵀx also give Ax."""
    stripes: list[Stripe]
    created: float
    version: int = 1
    """The format version that the encoding was made under."""

    @property
    def label(self) -> str:
        name = self.encoding.settings.name
        return f"@{name}" if name else f"a {self.shape[0]:,} × {self.shape[1]:,} matrix"

    def choose(self, product: str | None) -> Product:
        """``product``, or the default one, if the matrix was encoded for it."""
        settings = self.encoding.settings
        chosen = settings.products[0] if product is None else Product.named(product)
        if chosen not in settings.products:
            raise InputError(
                f"{self.label} is encoded for {settings.product}, not {chosen}; encode it with product='both'"
            )
        return chosen

    def conjugates(self, product: Product) -> bool:
        """Ax is computed as conj(Aᵀ conj(x)) where A is Hermitian."""
        return product is Product.AX and self.symmetry == "hermitian"

    def served_by(self, product: Product) -> Product:
        """The product whose stripes serve ``product``."""
        return Product.ATX if self.symmetry else product

    def held_by(self, worker: int, stripe: Stripe) -> list[str]:
        """The keys of all that a worker holds of a stripe."""
        code, folder = self.encoding.code, self.encoding.folder(stripe.label)
        held = [keys.owned(folder, worker)]
        if stripe.pieces:
            copies = placement(code.workers, code.stragglers).copies(worker)
            rows = np.diff(stripe.pieces.cuts)
            held += [keys.copy(folder, piece, worker) for piece in copies if rows[piece]]
        return held

    def stripes_for(self, product: Product) -> list[Stripe]:
        return [stripe for stripe in self.stripes if stripe.product == self.served_by(product)]

    def by_share(self, product: Product, measure: Callable[[Pieces], Array]) -> Array | None:
        """In the hedged scheme, what ``measure`` gives for the pieces, added up over each worker's share."""
        measured = [measure(stripe.pieces) for stripe in self.stripes_for(product) if stripe.pieces]
        if not measured:
            return None
        return np.asarray(np.sum(measured, axis=0).reshape(self.encoding.code.workers, -1).sum(axis=1))


def open_manifest(store: Store, name: str) -> Manifest:
    """The manifest of the matrix stored as ``name``, with or without its @."""
    name = name.removeprefix("@") if isinstance(name, str) else name
    if (manifest := records.find(store, keys.manifest(name), Manifest)) is None:
        raise no_such_matrix(store, name)
    return manifest


def no_such_matrix(store: Store, name: str) -> NotFound:
    return NotFound(
        f"there is no matrix named {name!r} in {store.uri('')}; `kofn ls {store.flags}` lists them"
    )
