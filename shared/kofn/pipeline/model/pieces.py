"""The pieces of a hedged matrix: where each lies in the stripes, and which entries of x it touches."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import xxhash
from msgspec import Struct

from kofn._types import Array
from kofn.coding.ranges import Range, merged
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import Pieces, StoredPieces, Stripe
from kofn.pipeline.model.placement import Placement, place

TOP_BIT = 1 << 62
"""Is set in every new checksum, so that all have as many digits. Older ones may lack it."""


class PieceIndex(Struct, frozen=True):
    """The record from which workers learn where the pieces lie. It holds no secret."""

    root: str
    """The folder that has a folder for each stripe."""
    stripes: list[Stripe]
    party: int | None = None
    """Where the values are hidden, the party whose Shamir shares the pieces are."""


def seen_by(party: int, stripe: Stripe) -> Stripe:
    """Give only what a party needs to load its shares of a stripe. None of it depends on the values."""
    assert stripe.pieces and stripe.pieces.stored
    pieces, stored = stripe.pieces, stripe.pieces.stored
    own = StoredPieces(stored.arrays, stored.widen_to, stored.entries, stored.by_party[party])
    cut = Pieces(pieces.cuts, pieces.nnz, pieces.needs, (0, 0), pieces.first, own)
    place = stripe.label, stripe.product, stripe.inputs, stripe.outputs, stripe.height
    return Stripe(*place, longest=0, slack=0.0, block_nnz=[], block_bytes=[], pieces=cut)


class Part(NamedTuple):
    """As much of a piece as lies in one stripe."""

    piece: int
    stripe: int
    start: int
    stop: int
    """Its rows of the stripe's block, which are columns of the stripe."""


class PieceMap:
    """The pieces of the ``stripes`` that serve one product. Workers and the decoder both go by this."""

    def __init__(self, stripes: list[Stripe]) -> None:
        self.stripes = stripes
        self.cut = [stripe.pieces for stripe in stripes if stripe.pieces]
        """How each stripe is cut."""
        count = max(pieces.first + len(pieces.nnz) for pieces in self.cut)
        self.parts: list[list[Part]] = [[] for _ in range(count)]
        """For each piece. A piece with no columns has none."""
        self.nnz = [0] * count
        for number, pieces in enumerate(self.cut):
            own = zip(pieces.nnz.tolist(), pairwise(pieces.cuts.tolist()), strict=True)
            for piece, (nnz, (start, stop)) in enumerate(own, pieces.first):
                self.nnz[piece] += nnz
                if start < stop:
                    self.parts[piece].append(Part(piece, number, start, stop))
        self.wanted = frozenset(piece for piece, parts in enumerate(self.parts) if parts)
        """The pieces that have columns."""
        self._triangle = 0

    def adding_to(self, triangle: int) -> Self:
        """Give the pieces of a job whose y is a ``triangle`` of so many entries, which each piece adds to."""
        if not triangle:
            return self
        other = copy(self)
        other._triangle = triangle
        return other

    @cached_property
    def needs(self) -> list[list[Range]]:
        """For each piece, the ranges of the stripes' inputs that it touches."""
        needs: list[list[Range]] = [[] for _ in self.parts]
        for stripe, pieces in zip(self.stripes, self.cut, strict=True):
            for piece, start, stop in pieces.needs.tolist():
                needs[pieces.first + piece].append((stripe.inputs[0] + start, stripe.inputs[0] + stop))
        return list(map(merged, needs))

    def placement(self, code: Code) -> Placement:
        """Even shares for the code's workers."""
        work = [
            nnz + sum(p.stop - p.start for p in parts)
            for nnz, parts in zip(self.nnz, self.parts, strict=True)
        ]
        scale = code.workers / max(1, sum(work))
        stored = sum(sum(stripe.block_bytes) for stripe in self.stripes)
        placed = place([scale * own for own in work], code.workers, code.stragglers)
        return placed._replace(share_bytes=stored / code.workers)

    def within(self, runs: Iterable[Range]) -> list[int]:
        """The pieces in ``runs`` that have columns."""
        return [piece for run in runs for piece in range(*run) if self.parts[piece]]

    def by_stripe(self, runs: Iterable[Range]) -> dict[int, list[Part]]:
        """The parts of these runs, for each stripe that has any. A result has its rows in this order."""
        found: dict[int, list[Part]] = {}
        for piece in self.within(runs):
            for part in self.parts[piece]:
                found.setdefault(part.stripe, []).append(part)
        return dict(sorted(found.items()))

    def outputs(self, part: Part) -> Range:
        """The entries of y that a part gives, in the product that the stripes were cut for."""
        first = self.stripes[part.stripe].outputs[0]
        return first + part.start, first + part.stop

    def reach(self, run: Range) -> slice:
        """The least range that holds all inputs which a run touches. In a sum, they are its outputs."""
        touched = [needs for needs in self.needs[slice(*run)] if needs]
        if self._triangle or not touched:
            return slice(0, self._triangle if touched else 0)
        return slice(min(own[0][0] for own in touched), max(own[-1][1] for own in touched))


def checksum(arrays: Sequence[Array], entries: Range, rows: Range) -> int:
    """Compute the checksum of one part, from a stripe's values and any indices and pointers."""
    digest = xxhash.xxh3_64()
    for array, (start, stop) in zip(arrays, (entries, entries, (rows[0], rows[1] + 1)), strict=False):
        digest.update(array[start:stop].reshape(-1).view("u1").data)
    return digest.intdigest() >> 1 | TOP_BIT
