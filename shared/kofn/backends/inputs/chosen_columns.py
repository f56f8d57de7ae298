"""The columns that a user names for a PCA: by a mask, by indices or by labels."""

import re
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.backends.inputs.vectors import LabelSource, first_few, in_order
from kofn.errors import InputError
from kofn.formats.arrays import labels_of

WHAT_COLUMNS_ARE = "columns must be a mask, or a list of at least one index or label"


def mask_of(columns: Any, length: int, labels: LabelSource) -> Array:
    """Mark which of a matrix's ``length`` columns are named. Digits that label no column are indices."""
    if isinstance(columns, PathLike):
        columns = columns_in(Path(columns))
    given = as_array(columns)
    names = list(labels(1) or ()) if given.ndim == 1 and given.dtype.kind in "UT" else []
    if given.ndim == 1 and given.dtype.kind in "UT" and _are_indices(given.tolist(), names):
        given = given.astype(np.int64)
    if given.ndim == 1 and is_mask(given, length, has_labels=bool(labels_of(columns)[0])):
        if hasattr(columns, "iloc"):
            given = np.asarray(in_order(columns, labels, 1, "columns"))
        given = given.astype(int).astype(bool)
    if given.ndim != 1 or not len(given) or given.dtype.kind not in "biuUT":
        raise InputError(WHAT_COLUMNS_ARE)
    if given.dtype == bool:
        if len(given) != length or not given.any():
            raise InputError(f"as a mask, columns must have {length:,} entries, and some must be True")
        return given.copy()
    if given.dtype.kind in "UT":
        return _labelled(given.tolist(), names)
    if outside := given[(given < -length) | (given >= length)].tolist():
        raise InputError(f"there is no column {outside[0]}: they are 0 to {length - 1}")
    mask = np.zeros(length, bool)
    mask[given] = True
    return mask


def as_array(columns: Any) -> Array:
    """Give a user's collection of columns as an array of truth values, numbers or text."""
    try:
        given = np.asarray(sorted(columns) if isinstance(columns, set | frozenset) else columns)
        return np.array(given.tolist()) if given.dtype == object else given
    except (ValueError, TypeError):
        raise InputError(WHAT_COLUMNS_ARE) from None


def columns_in(path: Path, name: str | None = None) -> list[str]:
    """Read a file that names a column on each line. Messages call it ``name``, by default its path."""
    try:
        lines = [line.strip() for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
    except (OSError, UnicodeDecodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"cannot read the columns from {name or path}: {cause}") from None
    if not lines:
        raise InputError(f"{name or path} is empty: put a column's label, or its index from 0, on each line")
    return lines


def is_mask(given: Array, length: int, *, has_labels: bool) -> bool:
    """Tell whether these are truth values, or are zeros and ones that cannot be meant as indices."""
    if given.dtype.kind not in "iufUT":
        return bool(given.dtype == bool)
    is_binary = np.isin(given, ("0", "1") if given.dtype.kind in "UT" else (0, 1)).all()
    repeats = len(set(given.tolist())) < len(given)
    return bool(is_binary and (len(given) > 2 or (len(given) == length and (repeats or has_labels))))


def _are_indices(texts: list[str], labels: list[str]) -> bool:
    return all(re.fullmatch(r"[0-9]{1,18}", text) for text in texts) and set(texts).isdisjoint(labels)


def _labelled(names: list[str], labels: list[str]) -> Array:
    if not labels:
        raise InputError(f"the matrix's columns have no labels, so {names[0]!r} names none: give indices")
    counts = Counter(labels)
    for problem, count in (("no", 0), ("more than one", 2)):
        if found := [name for name in names if min(counts[name], 2) == count]:
            raise InputError(
                f"the matrix has {problem} column named {first_few(found)}; "
                f"leave these out, or give indices. Its first column is named {labels[0]!r}"
            )
    wanted = set(names)
    return np.array([label in wanted for label in labels])
