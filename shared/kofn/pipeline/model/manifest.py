"""The records that describe an encoded matrix."""

from typing import Literal, Self

from msgspec import Struct, field
from msgspec.structs import asdict, replace

from kofn._surroundings import SYSTEM_CLOCK, SYSTEM_ENTROPY, Clock, Entropy
from kofn._types import Array
from kofn.errors import AwsError, DamagedRecord, InputError, NotFound, StoreError
from kofn.pipeline.model.arguments import whole
from kofn.pipeline.model.code import Code, code_to_store, design
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.storage import keys, records
from kofn.storage.store import Store, where_to_look

Integers = Literal["exact", "beyond"] | None
"""In exact arithmetic, whether values are whole numbers, and if so whether within its range."""

DISK_BLOCK = 4096
"""A stored manifest counts as whole blocks of so many bytes, and as one if it has few stripes."""


class Encoding(Struct, frozen=True):
    """What is fixed before the first stripe is coded."""

    id: str
    settings: Settings
    stored_code: Code | None = field(name="code")
    """None where it follows from the settings."""
    check_seed: int = 0
    """A secret from which all stripes draw the same Freivalds vector for their summed products."""

    @classmethod
    def new(
        cls, settings: Settings, code: Code, clock: Clock = SYSTEM_CLOCK, entropy: Entropy = SYSTEM_ENTROPY
    ) -> Self:
        settings = replace(settings, generator=None)  # The code has it.
        return cls(keys.new_id(clock.time(), entropy), settings, code_to_store(code), entropy.bits(63))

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


class StoredPieces(Struct, frozen=True):
    """What it takes to read some pieces of a stripe by their ranges of its record, and to verify them."""

    arrays: list[tuple[str, int]]
    """The type and the first byte of the values and, if they are sparse, of the indices and pointers."""
    widen_to: str
    entries: list[int]
    """The first entry of each piece, and then the number of entries."""
    checksums: list[int]
    norm: float = 0.0
    """The sum of the magnitudes of all entries."""
    gram_norm: float = 0.0
    """A bound on the norm of the stripe's part of AᴴA."""
    fullest: int = 0
    """The most entries that multiply one input."""
    by_party: list[list[int]] = []
    """Where the values are hidden, the checksums of each party's record, in place of ``checksums``."""


class Pieces(Struct, frozen=True):
    """How a stripe of the hedged scheme is cut. A piece may go on in the next stripe."""

    cuts: Array
    """The first row of each piece, and then the stripe's height."""
    nnz: Array
    needs: Array
    """Rows of a piece, and the start and the stop of a range of the stripe's inputs that it touches."""
    exponents: tuple[int, int]
    """The least and the greatest of its columns' 1-norms, as powers of two."""
    first: int = 0
    """The number, in the whole matrix, of the piece that the arrays start with."""
    stored: StoredPieces | None = None
    """None in format version 2, where every stripe has a part of every piece, with copies for its holders."""
    is_scaled: bool = True
    """In exact arithmetic, False where the values are integers that are stored as they were given."""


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
    """For each worker. A stripe that is stored once has one figure, for the whole of it."""
    integers: Integers = None
    coded_nnz: int = 0
    """In a private encoding, the nonzeros of all blocks before masking."""
    unmasked_nnz: int = 0
    pieces: Pieces | None = None
    nnz: int | None = None
    largest_integer: float | None = None
    """If all its values are integers of up to 64 bits, the largest magnitude among them."""
    faintest: float = 0.0
    """Where coding mixes columns, the least nonzero as a share of its column's 1-norm. 0 if not known."""
    alike: float = 0.0
    """Where the values are hidden, the share of the nonzeros that have the commonest one, by a sample."""


class StripeKey(Struct, frozen=True):
    """For the decoder: the column at each place of the blocks, and the power of two that scaled it."""

    order: Array
    exponents: Array
    terms: Array | None = None
    """The most nonzeros that a coded block has at each place. Without it, the stripe's longest stands in."""
    u: Array | None = None
    """In a matrix that is stored once, the stripe's Freivalds vector."""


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
    is_single: bool = False
    """Whether its values were transformed, and then rounded to float32."""
    stored_bytes: int = 0
    """The size of all its objects. It is 0 before sealing, and an earlier kofn kept none."""
    has_labels: bool = False
    """Whether it is known to have been stored with labels."""
    origin: list[str] = []
    """The fingerprints of the caller's files that it was read from, which no result may replace."""
    dropped_columns: Array | None = None
    """Marks the columns of the input that filters have left out, if there are any."""

    @property
    def label(self) -> str:
        name = self.encoding.settings.name
        return f"@{name}" if name else f"a {self.shape[0]:,} × {self.shape[1]:,} matrix"

    @property
    def products(self) -> list[Product]:
        """The products that have stripes of their own."""
        return list(dict.fromkeys(stripe.product for stripe in self.stripes))

    @property
    def can_sum(self) -> bool:
        """Whether workers can add up the pieces' products. An exact sum could leave the range."""
        return self._suits_any_workers and not self.encoding.settings.exact

    def choose(self, product: str | None) -> Product:
        """``product``, or the default one, if the matrix can give it."""
        settings = self.encoding.settings
        chosen = settings.products[0] if product is None else Product.named(product)
        if not (self._is_cut_for(chosen) or self.can_sum):
            raise InputError(
                f"{self.label} is encoded for {settings.product}, not {chosen}; encode it with product='both'"
            )
        return chosen

    def steps(self, product: Product) -> tuple[Product, ...]:
        """The products that workers compute for ``product``: itself, or two where AᴴA x is not one pass."""
        return (Product.AX, Product.ATX) if product is Product.GRAM and not self._fuses() else (product,)

    def is_summed(self, product: Product) -> bool:
        """Whether every piece adds to all of y in this step, instead of giving entries of its own."""
        return product is Product.GRAM or not self._is_cut_for(product)

    def conjugates(self, product: Product) -> bool:
        """Ax is computed as conj(Aᵀ conj(x)) where A is Hermitian."""
        return product is Product.AX and self.symmetry == "hermitian"

    def served_by(self, product: Product) -> Product:
        """The product whose stripes serve ``product``."""
        products = (Product.ATX,) if self.symmetry else self.encoding.settings.products
        return product if product in products else products[-1]

    def stripes_for(self, product: Product) -> list[Stripe]:
        served = self.served_by(product)
        return [stripe for stripe in self.stripes if stripe.product is served]

    def for_workers(self, workers: int | None, stragglers: int | None = None) -> "Manifest":
        """Give the manifest for another number of workers. None keeps a setting, as far as it fits."""
        settings = self.encoding.settings
        n = settings.workers if workers is None else whole("workers", workers, 1)
        s = min(settings.stragglers, n - 1) if stragglers is None else stragglers
        if (n, s) == (settings.workers, settings.stragglers):
            return self
        if not self._suits_any_workers:
            hint = "" if settings.hide else '. With scheme="hedged" it then opens for any number of workers'
            raise InputError(
                f"{self.label} was encoded with workers = {settings.workers} and stragglers = "
                f"{settings.stragglers}, which its {'parties' if settings.hide else 'blocks'} depend on: "
                f"leave these out, or encode it again{hint}"
            )
        chosen = Settings.of(**asdict(replace(settings, workers=n, stragglers=s)))
        return replace(self, encoding=replace(self.encoding, settings=chosen))

    @property
    def _suits_any_workers(self) -> bool:
        """Whether the stripes lie in pieces that any worker can read."""
        return bool((pieces := self.stripes[0].pieces) and pieces.stored) and not self.encoding.settings.hide

    def _is_cut_for(self, product: Product) -> bool:
        products = self.encoding.settings.products
        return product in products or len(products) == 2 or self.symmetry is not None

    def _fuses(self) -> bool:
        """Tell whether AᴴA x is one pass. That takes whole rows, whose squares stay within range."""
        if not (self.can_sum and self._is_cut_for(Product.AX)) or self.symmetry == "hermitian":
            return False
        return all(
            stripe.inputs == (0, self.shape[1])
            and stripe.pieces
            and max(map(abs, stripe.pieces.exponents)) < 200
            for stripe in self.stripes_for(Product.GRAM)
        )


def open_manifest(store: Store, name: str) -> Manifest:
    """The manifest of the matrix stored as ``name``, with or without its @."""
    name = name.removeprefix("@") if isinstance(name, str) else name
    if (manifest := records.find(store, keys.manifest(name), Manifest)) is None:
        raise no_such_matrix(store, name)
    return manifest


def measured(store: Store, manifest: Manifest) -> Manifest:
    """The manifest with what a listing of its objects tells, unless it has that already."""
    if manifest.stored_bytes:
        return manifest
    sizes = store.files(manifest.encoding.root, nested=True)
    blocks = sum(sum(stripe.block_bytes) for stripe in manifest.stripes)  # They count even if they are gone.
    has_labels = keys.secret(f"{keys.LABELS}/") in sizes
    # Its own size is not final before it holds this number, so that is rounded up to a block of a disk.
    size = sum(map(len, records.pack(manifest))) if manifest.encoding.settings.name else 0
    own = -(-size // DISK_BLOCK) * DISK_BLOCK
    return replace(manifest, stored_bytes=own + max(blocks, sum(sizes.values())), has_labels=has_labels)


def no_such_matrix(store: Store, name: str) -> NotFound:
    return NotFound(f"there is no matrix named {name!r} {where_to_look(store, 'ls')}")


def require_stored(store: Store, key: str) -> None:
    """Raise ``NotFound`` if the whole encoding that ``key`` belongs to has been removed or replaced."""
    if (found := keys.encoding_of(key)) is None:
        return
    name, encoding_id = found
    if name is None:
        if not store.children(keys.encoding(name, encoding_id)):
            raise NotFound("the matrix has been removed from the store; encode it again")
        return
    try:
        manifest = records.find(store, keys.manifest(name), Manifest)
        is_stored = manifest is not None and manifest.encoding.id == encoding_id
    except (AwsError, DamagedRecord, StoreError):  # A stack's decoder may not read manifests.
        is_stored = bool(store.children(keys.encoding(name, encoding_id)))
    if not is_stored:
        raise NotFound(f"@{name} has been removed or encoded again; open it anew")


def repair_advice(store: Store, key: str) -> str:
    """What to do about a damaged or missing object of the encoding that ``key`` belongs to."""
    name, _ = keys.encoding_of(key) or (None, None)
    if name is None:
        return "encode the matrix again"
    return f"`kofn doctor @{name} {store.flags}` tells what still works, and encoding it again repairs it"


def missing(store: Store, key: str) -> NotFound:
    """The error for an object of an encoding that was not found. It tells a loss from a removal."""
    try:
        require_stored(store, key)
    except NotFound as removed:
        return removed
    return NotFound(f"{store.uri(key)} is missing; {repair_advice(store, key)}")


def load_secret(store: Store, key: str, kind: type[records.R]) -> records.R:
    """Read one of the decoder's records. If it is missing, the error says what to do."""
    try:
        return records.load(store, key, kind)
    except NotFound:
        raise missing(store, key) from None
