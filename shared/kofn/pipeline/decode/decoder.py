"""The interface of a decoder, which turns results into the product: ``Solver`` or ``Joiner``."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from kofn._types import CSR, Array
from kofn.pipeline.decode.answers import Answer, SparseAnswer


class Inferred(NamedTuple):
    """What a decodable set of answers implies for Freivalds's check."""

    targets: Array
    """Each block's projected product, if the answers are right."""
    tolerance: float
    """What the whole check may allow, and still notice any lie that a fault localisation would be sure to."""
    margin: float
    """How far the answers' own rounding can move what ``targets`` predict of a result."""


class Decoder(Protocol):
    """A method of recovering the product from workers' answers."""

    def enough(self, answers: Sequence[Answer]) -> bool:
        """Whether these answers determine the product. The other methods are given only such answers."""

    def condition(self, answers: Sequence[Answer]) -> float:
        """How much decoding magnifies their rounding errors."""

    def infer(self, answers: Sequence[Answer]) -> Inferred: ...

    def predict(self, answers: Sequence[Answer], targets: Array) -> tuple[Array, Array]:
        """What any answers' projected rows should be, and the slack of each."""

    def stripe(self, answers: Sequence[Answer], number: int, out: Array) -> Array:
        """Write stripe ``number`` of the product to ``out``, of shape (outputs, vectors).

        Gives the stripe's part of the blocks' projected products.
        """

    def tile(self, answers: Sequence[SparseAnswer], number: int, panel: int) -> tuple[CSR, Array]:
        """Do as ``stripe`` does for one column panel of a sparse B, but return the tile, still scaled."""
