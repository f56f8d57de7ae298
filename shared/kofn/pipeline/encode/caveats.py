"""What the maker of an encoding should be told: its warnings, and what it hides from the workers."""

from typing import NamedTuple, Self, cast

from msgspec.structs import replace

from kofn.coding.exact import Exact
from kofn.coding.masks import leak_bits
from kofn.pipeline.model.code import share
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.report import Report, format_bytes
from kofn.pipeline.schemes.choice import stored_scheme

_NEARLY_ALL = 0.5  # In count matrices, 55% to 74% of the nonzeros are 1.
_HIDDEN_AND_SEEN = {
    "x": ("x or y", "A"),
    "values": ("x, y or the values of A", "the pattern of A"),
    "all": ("x, y or any entry of A", "the shape of A"),
}


class Privacy(NamedTuple):
    """What the masks of a private encoding (the paper's Algorithm 2) hide, and what they cost.

    Args:
        density: The share of a mask's entries that are random, μ. At 1, workers learn only the shape.
        colluders: How many workers may pool what they hold.
        leak_bits: The paper's estimate of what one worker learns about A.
        colluders_leak_bits: The same for ``colluders`` workers together.
        unmasked: The measured share of coded nonzeros that no mask covers.
        growth: The entries of the masked blocks ÷ those of the same blocks without masks.
    """

    density: float
    colluders: int
    leak_bits: float
    colluders_leak_bits: float
    unmasked: float
    growth: float

    @classmethod
    def of(cls, manifest: Manifest) -> Self | None:
        settings, code = manifest.encoding.settings, manifest.encoding.code
        if not settings.privacy:
            return None
        held = sum(sum(stripe.block_nnz) for stripe in manifest.stripes)
        coded = max(1, sum(stripe.coded_nnz for stripe in manifest.stripes))
        unmasked = sum(stripe.unmasked_nnz for stripe in manifest.stripes)
        copies = len({stripe.product for stripe in manifest.stripes}) * (1 + manifest.is_complex)
        bits = cast("Exact", stored_scheme(manifest).arithmetic).field_bits
        leak = leak_bits(copies * share(code) * manifest.nnz, settings.privacy, bits)
        return cls(settings.privacy, code.masks, leak, code.masks * leak, unmasked / coded, held / coded)

    def __str__(self) -> str:
        who = "a worker learns" if self.colluders == 1 else f"any {self.colluders} workers together learn"
        amount = format_bytes(self.colluders_leak_bits / 8)
        leak = f"about {amount}" if self.density < 1 else "nothing but the shape"
        return (
            f"privacy {self.density:g}: {who} {leak} of A; {self.unmasked:.1%} of coded nonzeros are "
            f"unmasked; blocks hold {self.growth:,.1f} times the entries; workers see x"
        )


class Hiding(NamedTuple):
    """What ``hide`` keeps from the workers, and from how many of them.

    Args:
        hide: "x", "values" or "all".
        colluders: How many parties may pool what they see, and still learn nothing of what is hidden.
        parties: The workers of each party.
        needed: How many parties a product needs. Any other is a spare.
        hidden: What they do not learn, in words.
        seen: What every worker sees, in words.
    """

    hide: str
    colluders: int
    parties: list[list[int]]
    needed: int
    hidden: str
    seen: str

    @classmethod
    def of(cls, manifest: Manifest) -> Self | None:
        if (parties := manifest.encoding.code.parties) is None:
            return None
        hidden, seen = _HIDDEN_AND_SEEN[parties.hide]
        seen += ", and the number of products and of vectors"
        return cls(
            parties.hide, parties.colluders, list(map(list, parties.members)), parties.needed, hidden, seen
        )

    def __str__(self) -> str:
        count, T = len(self.parties), self.colluders
        who = (
            f"none of the {count} parties learns"
            if T == 1
            else f"no {T} of the {count} parties together learn"
        )
        return f"hide {self.hide}: {who} {self.hidden}, but {T + 1} together would; workers see {self.seen}"


def caveats(manifest: Manifest) -> list[str]:
    """The warnings that go with an encoding."""
    if manifest.encoding.settings.hide == "values":
        stripes = manifest.stripes_for(manifest.products[0])
        alike = sum(stripe.alike * (stripe.nnz or 0) for stripe in stripes) / max(1, manifest.nnz)
        if alike > _NEARLY_ALL:
            return [
                f"hide='values' hides little here: about {alike:.0%} of the nonzeros are alike, so the "
                "pattern, which every worker sees, gives most of the matrix away. Only hide='all' hides that"
            ]
    privacy = Privacy.of(manifest)
    if privacy is None or privacy.density == 1:
        return manifest.encoding.code._caveats()
    return [
        f"with privacy={privacy.density:g}, entries are visible to the workers: {privacy.unmasked:.1%} of "
        "coded nonzeros are unmasked. Only privacy=1 hides the matrix"
    ]


def with_caveats(report: Report, manifest: Manifest) -> Report:
    """``report``, for a run that made this encoding."""
    notes = [str(privacy)] if (privacy := Privacy.of(manifest)) else []
    return replace(report, notes=report.notes + notes, warnings=caveats(manifest))
