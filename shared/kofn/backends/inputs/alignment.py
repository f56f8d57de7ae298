"""Putting the entries of a vector that has labels in the order of the matrix's labels."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.ids import numbering

LabelSource = Callable[[int], Iterable[str] | None]
"""Gives a matrix's labels along an axis. It is called only for a vector that has labels."""


def no_labels(axis: int) -> None:
    """Stands for a matrix that has no labels, or whose labels are not known here."""


def aligned(x: Array, names: Sequence[str] | None, labels: LabelSource, axis: int, what: str = "x") -> Array:
    """Reorder the rows of ``x`` to follow the matrix's labels, if both have any.

    Args:
        x: A vector or a batch.
        names: A label for each of its rows. Those that merely count the rows are used only if they all match.
        labels: The matrix's.
        axis: The one along which x runs.
        what: What to call x in a message.
    """
    if names is None or not (wanted := list(labels(axis) or ())) or wanted == list(names):
        return x
    places, side = {name: place for place, name in enumerate(names)}, ("row", "column")[axis]
    missing, known = [label for label in wanted if label not in places], set(wanted)
    unknown = [name for name in names if name not in known]
    if (missing or unknown) and numbering(names) is not None and len(names) == len(wanted):
        return x
    fix = "To go by position instead, give its values without their labels"
    if missing or unknown:
        problems = [f"no value for the {side} {first_few(missing)}"] if missing else []
        problems += [f"a value for {first_few(unknown)}, which the matrix's {side}s lack"] if unknown else []
        raise InputError(f"{what} has {', and '.join(problems)}. {fix}")
    for owner, own in ((what, names), ("the matrix", wanted)):
        if len(own) > len(known):
            repeated = [name for name, count in Counter(own).items() if count > 1]
            raise InputError(
                f"{owner} repeats the label {first_few(repeated)}, so they cannot be matched. {fix}"
            )
    return x[[places[label] for label in wanted]]


def first_few(names: list[str]) -> str:
    return ", ".join(map(repr, names[:3])) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
