"""Whatever a caller passes in memory is converted here to finite doubles, or is refused.

That covers lists, numpy and scipy arrays, pandas objects and pydata-sparse arrays. ``as_matrix``,
``as_sparse`` and ``as_vectors`` are the entry points. Throughout, ``what`` is the value's name in messages.
"""

import sys
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, Array
from kofn.errors import InputError
from kofn.formats.chunk import NO_LABELS, Labels
from kofn.kernels import dense

WHY_FINITE = "every scheme checks a product by one sum over all its outputs, which NaN or infinity would void"


def doubles(values: Array) -> Array:
    """Numbers as real or complex doubles, copied only if they are not."""
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def unframed(value: Any, what: str) -> Any:
    """Convert a pandas object to an array of numbers, which is CSC if a frame has a sparse column.

    Any other value is returned as it is.
    """
    if (pandas := sys.modules.get("pandas")) is None:
        return value
    if isinstance(value, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray):
        return _numbers(pandas.Series(value), what, None)
    if not isinstance(value, pandas.DataFrame):
        return value
    dtypes = set(value.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        return value.to_numpy(np.result_type(float, *dtypes))
    columns = enumerate(column for _, column in value.items())
    if not any(isinstance(dtype, pandas.SparseDtype) for dtype in dtypes):
        return np.column_stack([_numbers(column, what, place) for place, column in columns])
    rows, values = zip(*(_entries(column, what, place) for place, column in columns), strict=True)
    pointers = np.cumsum([0, *map(len, rows)])
    index = sp.get_index_dtype(maxval=max(*value.shape, pointers[-1]))
    arrays = np.concatenate(values), np.concatenate(rows, dtype=index), pointers.astype(index)
    return sp.csc_array(arrays, shape=value.shape)


def labels_of(value: Any) -> Labels:
    """The index and the columns of a pandas object. pandas's own count from 0 is no label."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(value, pandas.Series | pandas.DataFrame):
        return NO_LABELS
    rows, columns = (
        None if own is None or own.equals(pandas.RangeIndex(len(own))) else list(map(str, own))
        for own in (value.index, value.columns if value.ndim == 2 else None)
    )
    return rows, columns


def _entries(column: Any, what: str, place: int) -> tuple[Array, Array]:
    """The rows and the values of what is not 0 in a column."""
    stored = column.array
    is_sparse = hasattr(stored, "sp_values") and stored.sp_values.dtype.kind in "biufc"
    if is_sparse and isinstance(stored.fill_value, Number | np.bool_) and stored.fill_value == 0:
        return stored.sp_index.to_int_index().indices, doubles(stored.sp_values)
    values = _numbers(column, what, place)
    rows = np.flatnonzero(values)
    return rows, values[rows]


def _numbers(column: Any, what: str, place: int | None) -> Array:
    """Every value of a series, which lies at ``place`` if it is a frame's column."""
    if (missing := np.asarray(column.isna())).any():
        row = int(missing.argmax())
        where = f"entry {row}" if place is None else f"row {row}, column {place}"
        raise InputError(
            f"{what} holds {column.iloc[row]} at {where} (counting from 0); "
            "replace what is missing with a finite number, as with fillna(0)"
        )
    values = np.asarray(column)
    if values.dtype == object and all(isinstance(value, Number | np.bool_) for value in values):
        values = values.astype(complex if any(map(np.iscomplexobj, values)) else float)
    if values.dtype.kind not in "biufc":
        if place is None:
            raise InputError(f"{what} must hold real or complex numbers, not {column.dtype}")
        raise InputError(
            f"{what} must hold real or complex numbers, but its column {column.name!r} holds {column.dtype}; "
            "drop that column, or make it the index"
        )
    return doubles(values)


def _is_masked(value: Any, depth: int = 2) -> bool:
    """Tell whether any entry is masked. Lists are searched too, since numpy would drop their items' masks."""
    if not isinstance(value, Sequence) or isinstance(value, str | bytes | memoryview):
        return bool(np.ma.is_masked(value))
    may_hide = depth > 0 and any(
        issubclass(kind, Sequence | np.ma.MaskedArray) for kind in set(map(type, value))
    )
    return may_hide and any(_is_masked(item, depth - 1) for item in value)


def _is_pydatas(value: Any) -> bool:
    """Whether it is an array of pydata-sparse, which refuses to become numpy's by itself."""
    return hasattr(value, "fill_value") and hasattr(value, "todense")


def _from_pydata(value: Any, what: str) -> Any:
    _require_two_dimensions(value, what)
    if value.fill_value != 0:
        raise InputError(
            f"{what} has the fill value {value.fill_value}, not 0, so it is not sparse; pass its todense()"
        )
    if not hasattr(value, "coords"):
        value = value.asformat("coo")
    values = value.data.astype(_double(value.data.dtype, what), copy=False)
    return sp.coo_array((values, tuple(value.coords)), shape=value.shape)


def _dense(value: Any, what: str) -> Array:
    if type(value) is np.ndarray:
        return value
    value = unframed(value, what)
    if hasattr(value, "toarray"):
        return np.asarray(value.toarray())
    if _is_pydatas(value):
        return np.asarray(value.todense())
    if _is_masked(value):
        raise InputError(f"{what} has masked entries; fill them first")
    try:
        return np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} is not a rectangular array of numbers: {error}") from None


def _require_two_dimensions(M: Any, what: str) -> None:
    if len(M.shape) != 2:
        raise InputError(f"{what} must have 2 dimensions, but its shape is {M.shape}")


def _double(dtype: np.dtype[Any], what: str) -> np.dtype[Any]:
    if dtype.kind not in "biufc":
        raise InputError(f"{what} must hold real or complex numbers, not {dtype}")
    return np.dtype(complex if dtype.kind == "c" else float)


def _not_finite(what: str, value: Any, place: str, count: int) -> InputError:
    more = f" and {count - 1:,} more such values" if count > 1 else ""
    return InputError(
        f"{what} holds {value} at {place} (counting from 0){more}; replace it with a finite number, "
        f"since {WHY_FINITE}"
    )


def _is_finite(x: Array) -> bool:
    """Tell whether all of x is finite, a part at a time so that the flags take no fresh memory."""
    flat = x.reshape(-1)
    return all(np.isfinite(flat[start : start + (1 << 18)]).all() for start in range(0, len(flat), 1 << 18))


def require_finite(A: Any, what: str, start: tuple[int, int] = (0, 0)) -> None:
    """Refuse a CSR, CSC or COO array that is not finite. It lies at ``start`` in the matrix ``what``."""
    if (finite := np.isfinite(A.data)).all():
        return
    bad, (rows, columns) = np.flatnonzero(~finite), A.tocoo(copy=False).coords
    place = f"row {start[0] + int(rows[bad[0]])}, column {start[1] + int(columns[bad[0]])}"
    raise _not_finite(what, A.data[bad[0]], place, len(bad))


def _sparse(value: Any, what: str) -> Any:
    """``value`` as a matrix of numbers in CSR, CSC or COO format."""
    value = _from_pydata(value, what) if _is_pydatas(value) else unframed(value, what)
    is_sparse = sp.issparse(value)
    M: Any = value if is_sparse else _dense(value, what)
    dtype = _double(M.dtype, what)
    _require_two_dimensions(M, what)
    if not is_sparse:
        return sp.coo_array(M.astype(dtype, copy=False))
    if M.format in ("coo", "dok"):
        return _of_doubles(M.tocoo(), what)  # Repeated entries must not overflow when they are added up.
    return M if M.format == "csc" else M.tocsr()


def _of_doubles(M: Any, what: str) -> Any:
    """A sparse array that shares what it can with ``M``. scipy's ``astype`` would sort and copy it."""
    kind: Any = {"csr": sp.csr_array, "csc": sp.csc_array, "coo": sp.coo_array}[M.format]
    if M.dtype == (dtype := _double(M.dtype, what)):
        return M if isinstance(M, kind) else kind(M)
    places = (M.coords,) if M.format == "coo" else (M.indices, M.indptr)
    return kind((M.data.astype(dtype), *places), shape=M.shape)


def as_sparse(value: Any, what: str = "A") -> Any:
    """``value`` as a CSR, CSC or COO array of finite doubles. One that has such a format keeps it.

    Entries stay as they are stored, perhaps unsorted or repeated, and may share memory with ``value``.
    """
    A = _of_doubles(_sparse(value, what), what)
    require_finite(A, what)
    return A


def as_matrix(value: Any, what: str = "A") -> CSC:
    """Convert ``value``, without changing it, to a sorted CSC array with no duplicate and no stored zero."""
    A: CSC = _of_doubles(sp.csc_array(_sparse(value, what)), what)
    if not (A.has_canonical_format and A.data.all()):
        A = A.copy()
        A.sum_duplicates()
        A.eliminate_zeros()
    require_finite(A, what)  # Only now, since a sum may overflow.
    return A


def as_vectors(value: Any, what: str = "x") -> Array:
    """``value`` as one vector of shape (t,), or as a batch of shape (t, m)."""
    x = _dense(value, what)
    dtype = _double(x.dtype, what)
    if x.ndim not in (1, 2):
        raise InputError(f"{what} must be a vector, or vectors side by side, but its shape is {x.shape}")
    x = np.ascontiguousarray(x, dtype)
    if not all(dense.by_rows(lambda rows: _is_finite(x[rows]), x)):
        bad = np.argwhere(~np.isfinite(x))
        place = f"entry {bad[0, 0]}" if x.ndim == 1 else f"row {bad[0, 0]}, column {bad[0, 1]}"
        raise _not_finite(what, x[tuple(bad[0])], place, len(bad))
    return x


def as_numbers(value: Any) -> Array:
    """Do as ``as_vectors`` does, but leave integers as they are, so that they can still be told."""
    x = as_vectors(value)
    if holds_floats(value):
        return x
    given = np.asarray(value) if hasattr(value, "iloc") else _dense(value, "x")
    return given if given.dtype.kind in "biu" else x


def holds_floats(value: Any) -> bool:
    """Tell whether ``value`` has a type of real or complex floats. A list goes by its first number."""
    while isinstance(value, list | tuple) and value:
        value = value[0]
    if isinstance(value, float | complex):
        return True
    is_frame = hasattr(value, "iloc") and value.ndim == 2
    dtypes = value.dtypes if is_frame else [getattr(value, "dtype", None)]
    return any(getattr(dtype, "kind", None) in ("f", "c") for dtype in dtypes)
