"""What may be done to the values as they are encoded: scaling each row to one sum, and taking log(1 + v)."""

from typing import TypeVar

import numpy as np

from kofn._types import CSC, CSR, Array
from kofn.coding.sparse import major_range
from kofn.errors import InputError
from kofn.pipeline.model.settings import Settings
from kofn.storage.packed import narrowed

C = TypeVar("C", CSR, CSC)

_IN_CACHE = 1 << 16  # Values.
_SINGLE = np.finfo(np.float32)


def fits_single(values: Array) -> bool:
    """Whether all ``values`` are 32-bit integers or floats. Their transforms are then kept as float32."""
    return (values if values.itemsize <= 4 else narrowed(values)).itemsize <= 4


def transformed(
    A: C, corner: tuple[int, int], row_sums: Array | None, settings: Settings, *, is_single: bool
) -> C:
    """Apply ``normalize`` and then ``log1p`` to a part of the matrix, which is left as it is.

    Args:
        A: The part, with no entry twice.
        corner: Its first row and column in the matrix.
        row_sums: Under ``normalize``, the sum of each of its rows over the whole matrix.
        settings: What is to be done.
        is_single: Whether to round the results to float32.
    """
    require_transformable(A, corner, row_sums, settings)
    values = np.empty(A.nnz)
    lines: list[int] = np.searchsorted(A.indptr, np.arange(0, A.nnz, _IN_CACHE)).tolist()
    for start, stop in zip(lines, [*lines[1:], len(A.indptr) - 1], strict=False):
        part, own = major_range(A, start, stop), values[A.indptr[start] : A.indptr[stop]]
        own[:] = part.data
        if row_sums is not None and settings.normalize:
            by_rows, counts = A.format == "csr", np.diff(part.indptr)
            sums = np.repeat(row_sums[start:stop], counts) if by_rows else row_sums[part.indices]
            own /= np.maximum(sums, own)  # Only a negative value, which its stripe refuses, makes a sum less.
            own *= settings.normalize
        if settings.log1p:
            np.log1p(own, out=own)
        if is_single:
            _round_to_single(own)
    result = type(A)((values, A.indices, A.indptr), shape=A.shape)
    if not values.all():  # Some have underflowed.
        result = result.copy()
        result.eliminate_zeros()
    return result


def describe_transforms(settings: Settings, *, is_single: bool) -> list[str]:
    """A note of what was done to the input, if anything was."""
    steps = ["transposed it"] * settings.transpose
    steps += [f"scaled each row to a sum of {settings.normalize:g}"] if settings.normalize else []
    steps += ["took log(1 + value)"] * settings.log1p
    kept = "; the input had only integers or float32, so the results are rounded to float32" * is_single
    return [f"before encoding the matrix, kofn {', then '.join(steps)}{kept}"] if steps else []


def _round_to_single(values: Array) -> None:
    """Round values to float32 in place, except those beyond its range."""
    with np.errstate(over="ignore", under="ignore"):
        rounded = values.astype(np.float32)
    np.copyto(values, rounded, where=(abs(rounded) >= _SINGLE.smallest_normal) & np.isfinite(rounded))


def require_transformable(A: C, corner: tuple[int, int], row_sums: Array | None, settings: Settings) -> None:
    """Refuse values that ``normalize`` or ``log1p`` has no sense for. ``transformed`` has the arguments."""
    option = "normalize" if settings.normalize else "log1p"
    if A.dtype.kind == "c":
        raise InputError(f"the matrix is complex, and {option} is for real values: leave it out")
    if row_sums is not None and not np.isfinite(row_sums).all():
        line = f"{'column' if settings.transpose else 'row'} {corner[0] + np.isfinite(row_sums).argmin()}"
        raise InputError(f"the sum of {line} (counting from 0) overflows: scale the matrix down")
    least = A.data.min(initial=0)
    if least >= 0 or (least > -1 and not settings.normalize):
        return
    entries = A.tocoo()
    first = np.argmax(entries.data < 0 if settings.normalize else entries.data <= -1)
    row, column = settings.oriented((corner[0] + entries.row[first], corner[1] + entries.col[first]))
    needed = "counts, which are never negative" if settings.normalize else "values above -1"
    raise InputError(
        f"the input holds {entries.data[first]:g} at row {row}, column {column} (counting from 0), and "
        f"{option} needs {needed}. If its values have been transformed already, leave out {option}"
    )
