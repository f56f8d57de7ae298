"""What the maker of an encoding should be told."""

from msgspec.structs import replace

from kofn.pipeline.manifest import Manifest
from kofn.pipeline.privacy import Privacy
from kofn.pipeline.report import Report


def caveats(manifest: Manifest) -> list[str]:
    """The warnings that go with an encoding."""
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
