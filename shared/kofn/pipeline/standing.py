"""What the recent products of a matrix have shown about its workers."""

from msgspec import Struct

from kofn.pipeline.report import Report


class Standing(Struct, frozen=True):
    liars: frozenset[int] = frozenset()
    """Those whose last result was wrong. The decoder does without them if it can."""

    def after(self, report: Report) -> "Standing":
        """The standing once a product has ended well."""
        return Standing(self.liars.difference(report.having("used")).union(report.having("wrong")))
