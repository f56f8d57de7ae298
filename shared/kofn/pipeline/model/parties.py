"""How the workers of a hidden matrix are dealt into parties, and how many of those a product needs."""

from collections import Counter
from collections.abc import Sequence
from typing import Self

from msgspec import Struct

from kofn.errors import InputError

LEVELS = ("x", "values", "all")
"""What can be hidden. Each level hides all that the one before does."""
USUAL_STRAGGLERS = 3


def parties_needed(hide: str, colluders: int) -> int:
    """Count the results that determine a product: one more than the degree of their polynomial."""
    return (1 if hide == "x" else 2) * colluders + 1


class Parties(Struct, frozen=True):
    """Groups of workers that may collude among themselves. All workers of one get the same Shamir shares."""

    hide: str
    colluders: int
    """How many parties may pool what they see."""
    members: tuple[tuple[int, ...], ...]
    """The workers of each party that has shares. There may be one spare party."""

    @classmethod
    def of(cls, hide: str, colluders: int, dealt: Sequence[int], stragglers: int) -> Self:
        """Take the parties that are needed from ``dealt``, and the next as a spare if it is large enough."""
        needed = parties_needed(hide, colluders)
        groups = [tuple(i for i, own in enumerate(dealt) if own == party) for party in range(needed + 1)]
        return cls(hide, colluders, tuple(groups[: needed + (len(groups[needed]) > stragglers)]))

    @property
    def count(self) -> int:
        return len(self.members)

    @property
    def needed(self) -> int:
        return parties_needed(self.hide, self.colluders)

    @property
    def hides_values(self) -> bool:
        return self.hide != "x"

    @property
    def is_dense(self) -> bool:
        """Whether the pattern is hidden too, so that every entry has a share."""
        return self.hide == "all"

    def of_worker(self, worker: int) -> int | None:
        """Give a worker's party, or None if it is in none that has shares."""
        return next((party for party, members in enumerate(self.members) if worker in members), None)

    def __str__(self) -> str:
        sizes = sorted({len(members) for members in self.members})
        each = " to ".join(map(str, dict.fromkeys((sizes[0], sizes[-1]))))
        spare = ", one of them spare" if self.count > self.needed else ""
        return f"{self.count} parties of {each} worker{'s' if sizes[-1] > 1 else ''}{spare}"


def deal(
    hide: str, colluders: int, n: int, s: int | None, deployed: Sequence[int] | None
) -> tuple[tuple[int, ...], int]:
    """Give the party of each of n workers, and s or its default. Every party must outlast s losses.

    Args:
        hide: One of ``LEVELS``.
        colluders: How many parties may pool what they see.
        n: The number of workers.
        s: How many may be lost, if the user has said.
        deployed: On a stack, the party that each worker's role belongs to. Elsewhere None.
    """
    needed = parties_needed(hide, colluders)
    sizes = Counter((deployed or ())[:n])
    smallest = n // needed if deployed is None else min(sizes[party] for party in range(needed))
    if smallest <= (s or 0):
        raise _too_few(hide, colluders, n, s, deployed, smallest)
    s = min(USUAL_STRAGGLERS, smallest - 1) if s is None else s
    if deployed is not None:
        return tuple(deployed[:n]), s
    count = min(needed + 1, n // (s + 1))
    return tuple(i * count // n for i in range(n)), s


def _too_few(
    hide: str, colluders: int, n: int, s: int | None, deployed: Sequence[int] | None, smallest: int
) -> InputError:
    needed, each = parties_needed(hide, colluders), (s or 0) + 1
    request = f"hide={hide!r} with colluders={colluders} needs {needed} parties"
    if s:
        request += f", each of {each} workers to outlast {s} straggler{'s' if s > 1 else ''}"
    fixes = [f"set stragglers to {smallest - 1}"] if smallest else []
    if deployed is None:
        fixes.insert(0, f"use at least {needed * each} workers")
        return InputError(f"{request}, and there are {n} workers: {', or '.join(fixes)}")
    has = "was deployed without parties, so every worker could read every share"
    if deployed:
        sizes = ", ".join(str(size) for _, size in sorted(Counter(deployed[:n]).items()))
        has = f"has parties of {sizes} workers{f' among its first {n}' if n < len(deployed) else ''}"
    if len(set(deployed)) >= needed:
        fixes.insert(0, f"have {each} or more workers in each of its first {needed} parties")
    else:
        more = f" and at least {needed * each} workers" if len(deployed or range(n)) < needed * each else ""
        fixes.insert(0, f"deploy it with -c parties={needed}{more}")
    return InputError(f"{request}, and the stack {has}: {', or '.join(fixes)}")
