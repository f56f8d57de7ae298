"""What is known of a matrix's workers before a product: where they run, and how the recent products went."""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

_REMEMBERED = 5


class Slowest(NamedTuple):
    """Of the shares that came in one product, in seconds."""

    took: float
    transit: float
    """The time for which an order or its result was on the way, or in a queue."""


class Standing(Struct, frozen=True):
    liars: frozenset[int] = frozenset()
    """Those whose last result was wrong. The decoder does without them if it can."""
    absent: frozenset[int] = frozenset()
    """Those that missed the last product, or may not have booted."""
    recent: tuple[Slowest, ...] = ()
    ended: float = 0.0
    """When the last product ended."""
    cores: int | None = None
    """How many cores the workers share, if they do."""

    def after(self, used: set[int], wrong: set[int]) -> "Standing":
        """The standing once a product has ended well."""
        return replace(self, liars=(self.liars - used) | wrong)

    def after_hedging(self, absent: set[int], slowest: Slowest, now: float) -> "Standing":
        return replace(
            self, absent=frozenset(absent), recent=(*self.recent, slowest)[-_REMEMBERED:], ended=now
        )
