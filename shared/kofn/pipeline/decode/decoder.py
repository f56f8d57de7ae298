"""What the pipeline asks of a way from results to the product: ``Solver`` or ``Joiner``."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from kofn._types import CSR, Array
from kofn.pipeline.decode.answers import Answer, SparseAnswer


class Inferred(NamedTuple):
    targets: Array
    """Each block's projected product, if the answers are right."""
    tolerance: float
    """What the whole check may allow, and still notice any lie that a fault localisation would be sure to."""
    margin: float
    """How far the answers' own rounding can move what ``targets`` predict of a result."""


class Decoder(Protocol):
    def enough(self, answers: Sequence[Answer]) -> bool:
        """Whether these answers determine the product. The other methods are given only such answers."""

    def condition(self, answers: Sequence[Answer]) -> float:
        """How much decoding magnifies their rounding errors."""

    def infer(self, answers: Sequence[Answer]) -> Inferred: ...

    def predict(self, answers: Sequence[Answer], targets: Array) -> tuple[Array, Array]:
        """What any answers' projected rows should be, and the slack of each."""

    def stripe(self, answers: Sequence[Answer], number: int, out: Array) -> Array:
        """Write one stripe of the product to ``out``. Gives its part of the blocks' projected products."""

    def tile(self, answers: Sequence[SparseAnswer], number: int, panel: int) -> tuple[CSR, Array]:
        """The same for one column panel of a sparse B, but gives the result tile, and leaves its scaling to be undone."""
