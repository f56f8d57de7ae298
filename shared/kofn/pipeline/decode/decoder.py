"""What the collector asks of a scheme: a judge of the answers, and a decoder that turns them into y."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from kofn._types import CSR, Array
from kofn.coding.ranges import Range
from kofn.errors import KofnError
from kofn.pipeline.decode.answers import Answer, SparseAnswer


class Doubt(NamedTuple):
    """A run of pieces that one more worker should multiply, so that the results can be compared."""

    run: Range
    heard: frozenset[int]
    """The workers that have done so already."""


class Judge(Protocol):
    """Tells sound answers from wrong ones: ``Checker`` for the paper's schemes, and ``Voter`` when hedged."""

    doubts: Sequence[Doubt] = ()
    """What more workers must multiply before the answers so far can be judged."""
    damage: KofnError | None = None
    """Why ``localise_faults`` could not read what it needs, if it has tried."""

    @property
    def can_localise(self) -> bool:
        """Whether ``localise_faults`` would tell more."""
        return False

    def review(self, answers: list[Answer]) -> list[int]:
        """Mark as sound the answers that can be shown to be, and give the workers whose answers are wrong."""

    def suffice(self, sound: Sequence[Answer]) -> bool:
        """Whether the product can be decoded from these sound answers."""

    def what_came(self, answers: Sequence[Answer]) -> str:
        """Say how much of what is needed has come, for the error at the deadline."""

    def localise_faults(self) -> None:
        """Work out what each block must give, so that ``review`` can judge every answer by itself."""
        return

    def residuals(self, projected: list[Array]) -> tuple[float, float]:
        """The check's residual for what was decoded, in all and for one block, relative to x's peak."""


class Decoder(Protocol):
    """A method of recovering the product from sound answers that suffice: ``Solver`` or ``Joiner``."""

    has_cleared_true_entries: bool
    """Whether a tile of a sparse product has likely lost more than noise."""

    def condition(self, answers: Sequence[Answer]) -> float:
        """How much decoding magnifies their rounding errors."""

    def stripe(self, answers: Sequence[Answer], number: int, out: Array) -> list[Array]:
        """Write stripe ``number`` of the product to ``out``, of shape (outputs, vectors).

        Gives the stripe's part of the blocks' projected products, if decoding can have changed that.
        """

    def tile(self, answers: Sequence[SparseAnswer], number: int, panel: int) -> tuple[CSR, list[Array]]:
        """Do as ``stripe`` does for one column panel of a sparse B, but return the tile, still scaled."""
