"""Ids that cannot be indices, such as words, become labels here, and their sorted order gives the indices."""

from collections.abc import Sequence


def numbering(labels: Sequence[str]) -> int | None:
    """Return 0 or 1 if the labels merely count up from there, and otherwise None."""
    start = int(labels[0]) if len(labels) and labels[0] in ("0", "1") else None
    counts = start is not None and all(label == str(i) for i, label in enumerate(labels, start))
    return start if counts else None
