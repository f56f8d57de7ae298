"""What the pipeline asks of a scheme, without knowing which one it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, Literal, NamedTuple, TypeVar

from msgspec import Struct

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.coding.arithmetic import Arithmetic
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.decoder import Decoder, Judge
from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.model.code import Code, arithmetic_of
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Encoding, Manifest, Stripe
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import Segment, StripeData
from kofn.pipeline.schedule.scheduler import Schedule
from kofn.pipeline.schemes.sizing import Sizing
from kofn.storage import keys
from kofn.storage.store import Store

View = TypeVar("View", bound=DecoderView)

Use = Literal["joined", "transposed", "gram", "localisation", "margins", "labels"]
"""The product that the stripes were cut for, the two summed ones, and what else a matrix does."""

Sums = Mapping[str, Array]
"""By name, the vectors to which all stripes have added."""


class EncodedStripe(NamedTuple):
    """What a scheme tells of a stripe that it has stored."""

    entry: Stripe
    exponents: Array
    """The power of two that each column was divided by."""
    sums: Mapping[str, Segment] = {}
    """What it adds to the vectors of Freivalds's check."""


class StoredObject(NamedTuple):
    """One object of an encoding."""

    key: str
    kind: type[Struct]
    uses: tuple[Use, ...]
    product: Product | None = None
    """The product that its stripes were cut for."""
    worker: int | None = None
    """The worker that it belongs to, for whom others can stand in."""
    stripe: Stripe | None = None
    """The stripe that it holds, in a matrix that is stored once."""
    party: int | None = None
    """The party that needs it, for which a spare one can stand in."""


class Scheme(ABC, Generic[View]):
    """A way to survive stragglers: how to encode, whom to ask, how to judge and how to assemble."""

    view: type[View]
    """The class that opens a stored matrix for one product."""
    always_has_margins = True
    has_readable_pieces = False
    """Whether a caller can read the matrix's entries from the store, a stripe at a time."""

    def __init__(self, code: Code) -> None:
        self.code = code

    @property
    def arithmetic(self) -> Arithmetic:
        return arithmetic_of(self.code)

    @property
    def narrowest_stripe(self) -> int:
        """The fewest columns that a stripe should have."""
        return 1

    @property
    def stripes_at_once(self) -> int:
        """How many stripes to encode at a time. Coding one takes many times its memory."""
        return 1

    @property
    @abstractmethod
    def sizing(self) -> Sizing:
        """The estimates of room and traffic."""

    @abstractmethod
    def encode_stripe(
        self, store: Store, encoding: Encoding, entry: Stripe, stripe: StripeData, entropy: Entropy
    ) -> EncodedStripe:
        """Store what the workers and the decoder need of a stripe, and complete its manifest ``entry``."""

    @abstractmethod
    def seal(self, store: Store, manifest: Manifest, product: Product, sums: Sums, entropy: Entropy) -> None:
        """Store what the stripes of one product share."""

    @abstractmethod
    def stored_objects(self, manifest: Manifest, product: Product) -> Iterator[StoredObject]:
        """List what ``encode_stripe`` and ``seal`` have stored for one product."""

    def margins_key(self, manifest: Manifest) -> str:
        return manifest.encoding.secret(keys.MARGINS)

    @abstractmethod
    def schedule(self, view: View, job: Job) -> Schedule:
        """Say whom to ask during one job."""

    @abstractmethod
    def judge_and_decoder(self, view: View, job: Job, x: Callable[[], Array]) -> tuple[Judge, Decoder]:
        """Say how one job's answers are checked and decoded. ``x`` gives what the workers were sent."""

    @abstractmethod
    def assembly(self, job: Job) -> type[Assembly]:
        """Say how y is put together from what is decoded."""
