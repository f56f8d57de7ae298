"""Ids that cannot be indices, such as words, become labels here, and their sorted order gives the indices."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, compress, count
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from kofn._types import Array
from kofn.formats.dropping import doubt, dropped
from kofn.formats.source import MOST_CLAIMED, Source, quoted
from kofn.formats.table_layout import names_annotation, names_gene
from kofn.formats.text.numbers import is_number

_WHOLE = re.compile(r"-?[0-9]{1,400}")
_AS_FLOAT = re.compile(r"(-?[0-9]+)\.0+")  # pandas writes ids so, in a column that once had a gap.
_PLAIN = re.compile(r"\d+(\.\d*)?([eE]\+?\d+)?")
_TOTAL = re.compile(r"(grand |sub)?totals?:?", re.IGNORECASE)
# What HTSeq, STAR and featureCounts call the reads that they gave to no gene. R puts an X before a __.
_SUMMARY = re.compile(
    r"X?__\w+|(n_)?(unmapped|multimapping|no_?feature|ambiguous)|too_low_aqual|not_aligned"
    r"|alignment_not_unique|unassigned_\w+",
    re.IGNORECASE,
)
_SIZE = re.compile(r"height|weight|depth|area|mass|duration", re.IGNORECASE)
_FEW_UNUSED = 20


class Ids(NamedTuple):
    """The distinct ids in a table's two columns, and each entry's two positions in that list."""

    names: list[str]
    codes: Array

    @classmethod
    def of(cls, blocks: Iterable[Array]) -> "Ids":
        """Collect the ids in arrays of strings, each with two columns. Only distinct ones are held."""
        seen: dict[str, int] = defaultdict(count().__next__)
        parts = [np.fromiter(map(seen.__getitem__, block.ravel().tolist()), np.int64) for block in blocks]
        names = [name.strip() for name in seen]
        names = [whole[1] if "." in name and (whole := _AS_FLOAT.fullmatch(name)) else name for name in names]
        return cls(names, np.concatenate([np.zeros(0, np.int64), *parts]).reshape(-1, 2))


def in_order(labels: Iterable[str]) -> list[str]:
    """Sort distinct ids: by their values if all are whole numbers, and otherwise as text."""
    ordered = sorted(set(labels))
    return sorted(ordered, key=int) if all(map(_WHOLE.fullmatch, ordered)) else ordered


def numbering(labels: Sequence[str]) -> int | None:
    """Return 0 or 1 if the labels merely count up from there, and otherwise None."""
    start = int(labels[0]) if len(labels) and labels[0] in ("0", "1") else None
    counts = start is not None and all(label == str(i) for i, label in enumerate(labels, start))
    return start if counts else None


def are_asked_for(source: Source) -> bool:
    """Whether the option, or an earlier shard, says that some ids are labels."""
    return source.options.ids == "labels" or any(source.precedent.keyed)


def too_large(source: Source, largest: Sequence[float], is_square: bool) -> list[bool]:
    """For each axis, whether its largest id would call for an absurd shape as an index."""
    most = max(MOST_CLAIMED, source.options.max_bytes or 0) // 8
    sides = [max(largest)] * 2 if is_square else largest
    is_absurd = source.options.ids is None and sum(sides) + 2 > most
    return [is_absurd and side + 1 > most // 2 for side in sides]


def key(
    source: Source, ids: Ids, is_square: bool, line_of: Callable[[int], int | None]
) -> list[Array | None]:
    """Make labels of the ids that cannot be indices, and set ``source.labels`` and ``source.keyed``.

    Returns:
        For each axis, the entries' indices among its labels, or None if its ids are left to be indices.
    """
    source.heed("ids")
    names, codes = np.array(ids.names, object), ids.codes
    is_word = np.fromiter(map(_is_word, ids.names), bool, len(names))
    digits = np.fromiter((float(name) if _PLAIN.fullmatch(name) else 0 for name in ids.names), float)
    large = too_large(source, digits[codes].max(axis=0, initial=0).tolist(), is_square)
    labels: list[list[str] | None] = [None, None]
    indices: list[Array | None] = [None, None]
    for axes in [[0, 1]] if is_square else [[0], [1]]:
        some = codes[:, axes]
        is_told = source.options.ids == "labels" or source.precedent.keyed[axes[0]]
        words = is_word[some]
        has_words = source.options.ids is None and bool(words.any())
        if not (is_told or has_words or large[axes[0]]):
            continue
        faults = [(names == "", "an id is empty; fill it in, or remove the entry")]
        if not is_told:
            fix = f"correct it, or set {source.option('ids')} to labels if all the ids are names"
            if not has_words:
                is_odd = ~np.fromiter(map(_WHOLE.fullmatch, ids.names), bool, len(names))
                faults.append((is_odd, "the id {} may have been rounded; " + fix))
            elif words.mean(axis=0).max() <= 1 / 2:
                faults.append((is_word, "{} is not a number, although most ids are; " + fix))
        for is_faulty, cause in faults:
            if (found := is_faulty[some]).any():
                name = names[some.ravel()[found.argmax()]]
                raise source.error(cause.format(quoted(name)), line_of(int(found.argmax()) // len(axes)))
        used = np.flatnonzero(np.bincount(some.ravel(), minlength=len(names)))
        ordered = in_order(names[used].tolist())
        if not is_told:
            _doubt_lookalikes(source, ordered)
        place = dict(zip(ordered, count()))
        ranks = np.zeros(len(names), np.int64)
        ranks[used] = list(map(place.__getitem__, names[used].tolist()))
        for axis in axes:
            labels[axis], indices[axis] = ordered, ranks[codes[:, axis]]
        whose = "nodes" if is_square else ("rows", "columns")[axes[0]]
        source.assume(f"took the ids of its {len(ordered):,} {whose} for labels, and sorted them", "ids")
    source.labels, source.keyed = (labels[0], labels[1]), (labels[0] is not None, labels[1] is not None)
    source.settle(keyed=source.keyed)
    return indices


def _doubt_lookalikes(source: Source, labels: list[str]) -> None:
    """Warn of two ids that differ only in case, in their Unicode form or by a final full stop."""
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault(normalize("NFKC", label).casefold().rstrip("."), label)) != label:
            source.warn(
                f"took {other!a} and {label!a} for different ids; spell them alike if they are one, or set "
                f"{source.option('ids')} to labels if they are two"
            )
            return


def all_indices(
    source: Source, ids: Ids, is_square: bool, line_of: Callable[[int], int | None]
) -> list[Array]:
    """Do as ``key`` does, and parse the ids that are left to be indices."""
    found = []
    for axis, indices in enumerate(key(source, ids, is_square, line_of)):
        if indices is not None:
            found.append(indices)
            continue
        codes = ids.codes[:, axis]
        found.append(np.array([float(name) if name.isdecimal() else -1 for name in ids.names])[codes])
        if found[-1].min(initial=0) < 0:
            entry = int(found[-1].argmin())
            fix = f"if it is a name, set {source.option('ids')} to labels"
            raise source.error(f"{quoted(ids.names[codes[entry]])} is not an index; {fix}", line_of(entry))
    return found


def _is_word(name: str) -> bool:
    return name[:1].isalpha() or not (name.isdecimal() or is_number(name))


def warn_of_unused(source: Source, indices: list[Array], side: int, what: str) -> None:
    """Warn if most of an axis is empty, which suggests that its ids are names and no positions."""
    if side > 4 * sum(map(len, indices)):
        used = len(np.unique(np.concatenate(indices)))
    else:
        is_used = np.zeros(side, bool)
        for some in indices:
            is_used[some] = True
        used = int(is_used.sum())
    if side - used > max(used, _FEW_UNUSED):
        source.warn(
            f"only {used:,} of its {side:,} {what} occur in it; set {source.option('ids')} to labels "
            "if its ids are names, or to indices if the others are meant to be empty"
        )


def label_table(
    source: Source, values: Array, rows: list[str] | None, columns: list[str], *, is_named: bool
) -> Array:
    """Keep a dense table's ids and header as its labels, and return its values.

    A vector whose ids are its positions, shuffled, is put in their order if their column ``is_named`` as
    ids or the option says so. pandas's unnamed index may just be left over from sorting.
    """
    if rows is not None:
        rows = [whole[1] if "." in name and (whole := _AS_FLOAT.fullmatch(name)) else name for name in rows]
        if (marks := dropped(source, rows)[0]).any():
            values, rows = values[~marks], list(compress(rows, ~marks))
    if rows is not None and source.options.ids == "labels":
        source.heed("ids")
    elif rows is not None and source.is_vector and numbering(ordered := in_order(rows)) is not None:
        source.heed("ids")
        if len(ordered) == len(rows) and ordered != rows:
            if is_named or source.options.ids == "indices":
                source.assume("put its values in the order of their index", "ids")
                values, rows = values[np.argsort(np.array(rows, np.int64))], ordered
            else:
                source.warn(
                    f"its index is shuffled, and its values were left in the order of the lines; set "
                    f"{source.option('ids')} to indices for the order of the index, or to labels for this one"
                )
    _doubt_extras(source, rows, columns)
    if rows is not None and not source.is_vector and numbering(rows) is not None:
        rows = None
    source.labels = rows, (columns if columns and numbering(columns) is None else None)
    return values


def _doubt_extras(source: Source, rows: list[str] | None, columns: list[str]) -> None:
    """Warn of the rows and columns whose names mark them as totals, summaries or annotations."""
    found: dict[str, list[str]] = {}
    for names, side in ((rows or [], "row"), (columns, "column")):
        if len(names) > 1 and _TOTAL.fullmatch(names[-1]):
            found[f"its last {side}, {quoted(names[-1])},"] = names[-1:]
        if 0 < len(summaries := list(filter(_SUMMARY.fullmatch, names))) < len(names):
            found[f"the summary {side}s {', '.join(summaries)}"] = summaries
    # A first column of genes' ids has a warning of its own. Beside a height, a length is a measurement.
    rest = columns[rows is None :]
    has_ids = rows is not None or any(map(names_gene, columns[:1]))
    described = [name for name in rest if names_annotation(name)]
    if has_ids and 0 < len(described) < len(rest) and not any(map(_SIZE.fullmatch, columns)):
        found[f"the annotations {', '.join(described)}"] = described
    if found:
        doubt(source, f"took {' and '.join(found)} for values", chain(*found.values()))
