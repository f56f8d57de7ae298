"""What is known of a matrix's workers before a product: where they run, and how the recent products went."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

REMEMBERED = 5

_LEARNED = ("liars", "absent", "warm")


class Slowest(NamedTuple):
    """The longest times among the shares that came in one product, in seconds."""

    took: float
    transit: float
    """The time for which an order or its result was on the way, or in a queue."""


class WorkerHistory(Struct, frozen=True):
    """What is known of a matrix's workers from their backend and from recent products."""

    STORED_AS = "Standing"

    liars: frozenset[int] = frozenset()
    """The workers whose last result was wrong. The decoder does without them if it can."""
    absent: frozenset[int] = frozenset()
    """The workers that missed the last product, or are asleep."""
    recent: tuple[Slowest, ...] = ()
    cores: float | None = None
    """How many cores the workers share, if they do."""
    kinds: tuple[str, ...] = ()
    """On a stack, "lambda", "ec2" or "outside" for each worker."""
    asleep: frozenset[int] = frozenset()
    """The workers that must boot before they can answer."""
    reserves: frozenset[int] = frozenset()
    """The workers that get an order only if the others cannot finish: at most s, and fewer than k."""
    warm: frozenset[int] = frozenset()
    """The workers that have loaded their shares."""
    load_speed: float = 0.0
    """The bytes that one worker can be expected to load in a second."""
    speeds: tuple[float, ...] = ()
    """What the shares are in proportion to, where an even share is 1. While they are even, this is empty."""
    rates: tuple[tuple[float, ...], ...] = ()
    """For each recent product, each worker's time for an even share ÷ the median."""
    regret: float = 0.0
    """The seconds that other shares would have saved, over the latest products that they suited."""
    parties: tuple["WorkerHistory", ...] = ()
    """For a hidden matrix, the times and speeds of each party, whose workers are numbered from 0."""

    def loading(self, size: float) -> float:
        """The seconds that a worker takes to load so many bytes."""
        return size / self.load_speed if self.load_speed else 0.0

    def after(self, used: set[int], wrong: set[int], absent: set[int]) -> "WorkerHistory":
        """The worker history once a product has ended well."""
        return replace(self, liars=(self.liars - used) | wrong, absent=frozenset(absent))

    def remembering(self, slowest: Slowest) -> "WorkerHistory":
        return replace(self, recent=(*self.recent, slowest)[-REMEMBERED:])

    def of_party(self, party: int, members: Sequence[int], at_work: int) -> "WorkerHistory":
        """The history of one party, with its ``members`` numbered from 0, while so many are ``at_work``."""
        sets: dict[str, Any] = {
            name: frozenset(i for i, worker in enumerate(members) if worker in getattr(self, name))
            for name in (*_LEARNED, "asleep", "reserves")
        }
        if len(sets["reserves"]) == len(members):
            sets["reserves"] = frozenset()
        own = self.parties[party] if party < len(self.parties) else WorkerHistory()
        return replace(own, cores=self.cores and self.cores / at_work, load_speed=self.load_speed, **sets)

    def with_party(self, party: int, members: Sequence[int], learned: "WorkerHistory") -> "WorkerHistory":
        """Update the history with what has been ``learned`` of one party, in the numbers of ``of_party``."""
        sets: dict[str, Any] = {
            name: getattr(self, name).difference(members) | {members[i] for i in getattr(learned, name)}
            for name in _LEARNED
        }
        parties = [*self.parties, *[WorkerHistory()] * (party + 1 - len(self.parties))]
        parties[party] = learned
        return replace(self, parties=tuple(parties), **sets)
