"""Rows and columns that a file lists among its values but that may not belong there, and the option ``drop``.

They are a table's annotations and summaries, and the features of another type or genome in a file of counts.
"""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from kofn._types import Array
from kofn.formats.source import Source

NOTHING = "none"
"""As the option ``drop``, this keeps everything."""

_GENES = "gene expression"
_MOST_NAMED = 30


class Features(NamedTuple):
    """The ids of a matrix's features and, where the file gives them, the type, genome and symbol of each."""

    ids: Sequence[str]
    types: Sequence[str] = ()
    genomes: Sequence[str] = ()
    symbols: Sequence[str] = ()


def dropped(source: Source, *lists: Sequence[str]) -> list[Array]:
    """Mark, in each list of names, those that the option ``drop`` names. A star stands for any text."""
    source.heed("drop")
    marks = [np.zeros(len(names), bool) for names in lists]
    for pattern in _patterns(source):
        starred = re.sub(r"[?[]", r"[\g<0>]", pattern)
        found = [
            np.array(
                [fnmatchcase(name, starred) if "*" in pattern else name == pattern for name in names], bool
            )
            for names in lists
        ]
        if any(some.any() for some in found):
            source.dropped.add(pattern)
        marks = [earlier | some for earlier, some in zip(marks, found, strict=True)]
    return marks


def warn_of_unmatched(source: Source) -> None:
    """Warn of a name in the option ``drop`` that matched nothing."""
    unmatched = [pattern for pattern in _patterns(source) if pattern not in source.dropped]
    if unmatched and "drop" in source.heeded:
        source.warn(f"it has nothing named {unmatched[0]!r} to leave out; correct {source.option('drop')}")


def doubt(source: Source, reading: str, names: Iterable[str]) -> None:
    """Warn of a ``reading`` that keeps these names, unless the user has said what to drop."""
    if source.options.drop is None:
        source.warn(
            f"{reading}; set {source.option('drop')} to {','.join(names)!r} to leave that out, or to "
            f"{NOTHING} to keep it"
        )


def chosen_features(source: Source, features: Features) -> Array | None:
    """Mark the features that ``variable`` chooses and ``drop`` leaves. None stands for all.

    ``variable`` names a genome or a type. Genes that are left beside other types give a warning.
    """
    ids, types, genomes, _ = features
    kept = np.ones(len(ids), bool)
    if (wanted := source.options.variable) is not None and (types or genomes):
        kinds = [*dict.fromkeys(genomes), *dict.fromkeys(types)]
        source.choose(dict.fromkeys(filter(None, kinds)), "genome or type of feature")
        kept = np.array(genomes if wanted in genomes else types) == wanted
    if source.options.drop is not None:
        for marks in dropped(source, ids[:], types, genomes):
            kept &= ~marks if len(marks) else True
        if not kept.any():
            raise source.error(f"{source.option('drop')} leaves none of its features")
    left = [kind for kind, is_kept in zip(types, kept, strict=False) if is_kept and kind]
    others = [kind for kind in left if kind.lower() != _GENES]
    if 0 < len(others) < len(left):
        names = list(dict.fromkeys(others))[:_MOST_NAMED]
        doubt(
            source, f"read {len(others):,} features of the type {' or '.join(names)} among its genes", names
        )
    if kept.all():
        return None
    source.assume(f"kept {int(kept.sum()):,} of its {len(kept):,} features")
    return kept


def _patterns(source: Source) -> list[str]:
    given = source.options.drop or ()
    patterns = [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)
    return [] if patterns == [NOTHING] else patterns
