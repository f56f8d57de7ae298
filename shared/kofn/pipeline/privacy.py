"""What a private encoding protects, and what it costs."""

from typing import NamedTuple, Self

from kofn.coding.masks import leak_bits
from kofn.pipeline.footprint import format_bytes, share
from kofn.pipeline.manifest import Manifest


class Privacy(NamedTuple):
    density: float
    """μ."""
    colluders: int
    leak_bits: float
    """The paper's estimate of what one worker learns about A."""
    colluders_leak_bits: float
    """The same for ``colluders`` workers together."""
    unmasked: float
    """The measured share of coded nonzeros that no mask covers."""
    growth: float
    """The entries of the masked blocks ÷ those of the same blocks without masks."""

    @classmethod
    def of(cls, manifest: Manifest) -> Self | None:
        settings, code = manifest.encoding.settings, manifest.encoding.code
        if not settings.privacy:
            return None
        held = sum(sum(stripe.block_nnz) for stripe in manifest.stripes)
        coded = max(1, sum(stripe.coded_nnz for stripe in manifest.stripes))
        unmasked = sum(stripe.unmasked_nnz for stripe in manifest.stripes)
        copies = len({stripe.product for stripe in manifest.stripes}) * (1 + manifest.is_complex)
        leak = leak_bits(copies * share(code) * manifest.nnz, settings.privacy)
        return cls(settings.privacy, code.masks, leak, code.masks * leak, unmasked / coded, held / coded)

    def __str__(self) -> str:
        who = "a worker learns" if self.colluders == 1 else f"any {self.colluders} workers together learn"
        leak = (
            f"about {format_bytes(self.colluders_leak_bits / 8)}"
            if self.density < 1
            else "nothing but the shape"
        )
        return (
            f"privacy {self.density:g}: {who} {leak} of A; {self.unmasked:.1%} of coded nonzeros are "
            f"unmasked; blocks hold {self.growth:,.1f} times the entries; workers see x"
        )
