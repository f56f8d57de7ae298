"""Choosing some of a matrix's columns: by a mask, by indices, by labels or by their dispersion."""

from collections import Counter
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.api.matrix import CodedMatrix
from kofn.backends.inputs.alignment import first_few
from kofn.errors import InputError
from kofn.linalg.dispersion import most_dispersed
from kofn.pipeline.model.settings import whole


def top_columns(M: CodedMatrix, count: int) -> Array:
    """Choose the columns of highest dispersion, which is the variance ÷ the mean's magnitude.

    It takes no product. The values are those that were encoded, after ``normalize`` and ``log1p``. Of equals,
    the earlier is chosen.

    Args:
        M: The encoded matrix.
        count: How many to choose. A matrix that has no more gives all its columns.

    Returns:
        A mask with an entry for each column, for the argument ``columns`` of ``pca``.

    >>> kofn.top_columns(cluster.encode([[1, 0, 4], [1, 9, 5]]), 2)
    array([False,  True,  True])
    """
    return most_dispersed(M.mean(axis=0), M.var(axis=0), whole("the number of top columns", count, 1))


def mask_of(M: CodedMatrix, columns: Any) -> Array:
    """Which of M's columns a mask, some indices or some labels name. None names all."""
    length = M.shape[1]
    if columns is None:
        return np.ones(length, bool)
    given = np.asarray(sorted(columns) if isinstance(columns, set | frozenset) else columns)
    if given.dtype == object:
        given = np.array(given.tolist())
    if given.ndim != 1 or not len(given) or given.dtype.kind not in "biuUT":
        raise InputError("columns must be a mask, or a list of at least one index or label")
    if given.dtype == bool:
        if len(given) != length or not given.any():
            raise InputError(f"as a mask, columns must have {length:,} entries, and some must be True")
        return given.copy()
    if given.dtype.kind in "UT":
        return _labelled(M, given.tolist())
    if outside := given[(given < -length) | (given >= length)].tolist():
        raise InputError(f"there is no column {outside[0]}: they are 0 to {length - 1}")
    mask = np.zeros(length, bool)
    mask[given] = True
    return mask


def _labelled(M: CodedMatrix, names: list[str]) -> Array:
    if (labels := M.labels(1)) is None:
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
