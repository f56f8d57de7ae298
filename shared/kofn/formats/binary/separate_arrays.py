"""A sparse matrix rebuilt from separate arrays, such as ``data``, ``indices`` and ``indptr``."""

import re
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.formats.arrays import doubles
from kofn.formats.chunk import Extent, Guess
from kofn.formats.entries import Entries, assemble_unsized, guess_base
from kofn.formats.source import Source

_INDEX = "(s|_?(ind|inds|idx|index|indices))?"
# The first that matches counts, so a longer name comes before one that it ends with.
_ROLES = {
    "fill": "fill_value",
    "axes": "compressed_axes",
    "row pointers": "row_?ptr|crow_indices",
    "column pointers": "col_?ptr|ccol_indices",
    "pointers": "indptr",
    "rows": f"row{_INDEX}|i",
    "columns": f"col(umn)?{_INDEX}|j",
    "edges": "edge_index",
    "coords": "coords",
    "indices": "indices",
    "offsets": "offsets",
    "values": "edge_weight|data|val(ue)?s?|weights?|v|s",
    "shape": "dense_shape|shape|size",
    "format": "format",
}
_POINTERS = {"pointers": None, "row pointers": "csr", "column pointers": "csc"}
_SCIPYS = ("data", "row", "col", "shape")
UNNAMED = "sparse"
"""What parts are called together if their names have no prefix."""


def role_of(name: str) -> tuple[str, str] | None:
    """The matrix and the role that a name such as ``adj_data`` or ``data_adj`` speaks of."""
    for form in (r"(?:(?P<matrix>.*?)[_./-])??(?:{})", r"(?:{})_(?P<matrix>.+)"):
        for role, spellings in _ROLES.items():
            if match := re.fullmatch(form.format(spellings), name, re.IGNORECASE):
                return match["matrix"] or UNNAMED, role
    return None


def find(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, dict[str, str]]:
    """For each sparse matrix among arrays of these shapes, the name of the array in each role."""
    named: dict[str, dict[str, list[str]]] = {}
    for name in shapes:
        if found := role_of(name):
            named.setdefault(found[0], {}).setdefault(found[1], []).append(name)
    matrices = {}
    for matrix, claims in named.items():
        # Where several claim a role, only the one that is spelled as scipy spells it is sure.
        sure = {
            role: names if len(names) == 1 else [name for name in names if name.endswith(_SCIPYS)]
            for role, names in claims.items()
        }
        roles = {role: names[0] for role, names in sure.items() if len(names) == 1}
        if "shape" in roles and prod(shapes[roles["shape"]]) == 1 and not roles.keys() & {"format", "fill"}:
            del roles["shape"]  # A lone number may count anything.
        if _is_matrix({role: shapes[name] for role, name in roles.items()}):
            matrices[f"{matrix}_parts" if matrix in shapes else matrix] = roles
    return matrices


def _is_matrix(shapes: Mapping[str, tuple[int, ...]]) -> bool:
    """Whether arrays in these roles are a matrix, and not counters or labels under the same names."""
    roles = shapes.keys()
    if {"values", "shape"} <= roles and roles & {"format", "fill", "offsets"}:
        return True
    if roles & _POINTERS.keys():
        return bool(roles & {"indices", "rows", "columns"})
    if "edges" in roles:
        return True
    if {"rows", "columns"} <= roles:
        count = prod(shapes["rows"])
        if count != prod(shapes["columns"]) or (count == 1 and "shape" not in roles):
            return False
        return prod(shapes["values"]) == count if "values" in roles else "shape" in roles
    pairs = shapes.get("coords") or shapes.get("indices") or ()
    return {"values", "shape"} <= roles and sorted(pairs) == sorted([2, prod(shapes["values"])])


def join(source: Source, name: str, arrays: Mapping[str, Array], layout: str | None, is_numpys: bool) -> Any:
    """The matrix of ``arrays``, which are keyed by role. ``layout`` is "csr" or "csc", if the user said."""
    if "fill" in arrays and (fill := arrays["fill"].item()) != 0:
        raise source.error(
            f"its fill value is {fill}, not 0; save it dense, with numpy.save(path, A.todense())"
        )
    stated = _format(arrays)
    shape = _shape(source, arrays)
    if shape and len(shape) == 1:
        rows = _indices(arrays["coords" if "coords" in arrays else "indices"], shape[0])
        return sp.coo_array((_values(source, arrays, len(rows)), (rows, 0 * rows)), shape=(shape[0], 1))
    if stated == "dia" or (stated is None and "offsets" in arrays):
        return sp.dia_array((arrays["values"], arrays["offsets"].ravel()), shape=shape)
    if arrays.keys() & _POINTERS.keys():
        return _compressed(source, name, arrays, shape, stated or layout)
    if stated not in (None, "coo"):
        raise ValueError(f"it lacks the parts of the format {stated!r}")
    return _coordinates(source, arrays, shape, is_numpys)


def checked(A: Any) -> Any:
    """``A``, if its indices are sound. scipy's kernels trust them, and would read out of bounds."""
    if hasattr(A, "check_format"):
        if (A.indptr[1:] < A.indptr[:-1]).any():
            raise ValueError("the index pointers decrease")
        A.check_format(full_check=True)
    return A


def are_indices(array: Array) -> bool:
    if array.dtype.kind == "f":
        return bool(((array >= 0) & (array < 2**62) & (array == np.floor(array))).all())
    return array.dtype.kind in "iu" and bool(array.min(initial=0) >= 0)


def _format(arrays: Mapping[str, Array]) -> str | None:
    if "axes" in arrays and arrays["axes"].size == 1:
        return "csc" if arrays["axes"].item() else "csr"
    if "format" in arrays:
        stated = arrays["format"].item()
        return str(stated.decode() if isinstance(stated, bytes) else stated).lower()
    return next((_POINTERS[role] for role in _POINTERS if role in arrays), None)


def _shape(source: Source, arrays: Mapping[str, Array]) -> Any:
    if "shape" not in arrays:
        return source.options.shape
    if not are_indices(arrays["shape"]):
        raise ValueError(f"its shape is {arrays['shape']}")
    shape = tuple(int(side) for side in arrays["shape"].ravel())
    if len(shape) not in (1, 2):
        raise source.error(f"it has {len(shape)} dimensions; reshape it to 2 before saving it")
    source.require_shape(shape)
    return shape


def _indices(given: Array, size: int, base: int = 0, fix: str = "") -> Array:
    if not are_indices(given) or (given.size and not base <= given.min() <= int(given.max()) < size + base):
        raise ValueError(f"its indices are not all whole numbers from {base} to {size + base - 1:,}{fix}")
    indices = given.ravel().astype(sp.get_index_dtype(maxval=size + base), copy=False)
    return indices - base if base else indices


def _values(source: Source, arrays: Mapping[str, Array], count: int) -> Array:
    if "values" not in arrays:
        source.assume("gave every entry the value 1")
        return np.ones(count)
    values = arrays["values"]
    if values.dtype.kind not in "biufc":
        raise source.error(f"its values are {values.dtype}, not numbers")
    return doubles(values if values.ndim == 3 else values.ravel())


def _compressed(
    source: Source, name: str, arrays: Mapping[str, Array], shape: Any, layout: str | None
) -> Any:
    pointers = next(arrays[role] for role in _POINTERS if role in arrays).ravel()
    lines, base = len(pointers) - 1, int(pointers[0] == 1)
    layout = layout or _guess_layout(source, name, arrays, shape, lines)
    given = arrays["indices"] if "indices" in arrays else arrays["rows" if layout == "csc" else "columns"]
    if shape is None:
        width = int(given.max(initial=0)) + 1 - base
        shape = (width, lines) if layout == "csc" else (lines, width)
        _leave_open(source, shape, (layout == "csc", layout != "csc"))
    source.require_shape(shape)
    indices = _indices(given, shape[0 if layout == "csc" else 1], base)
    pointers = _indices(pointers, len(indices) + 1, base)
    if pointers[-1] != len(indices) and "format" not in arrays:  # scipy's own may have room to spare.
        raise ValueError(f"its index pointers end at {pointers[-1]:,} of {len(indices):,} entries")
    kinds: dict[str, Any] = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}
    return checked(kinds[layout]((_values(source, arrays, len(indices)), indices, pointers), shape=shape))


def _leave_open(source: Source, shape: tuple[int, int], is_open: tuple[bool, bool]) -> None:
    """Record a shape that was taken from indices, which are known to count from 0."""
    if source.is_shard:
        source.extent = Extent(source.name, shape, is_open, has_zero=True)
    else:
        source.assume(f"took the shape {shape[0]:,} × {shape[1]:,} from its indices", "shape")
        source.guess = Guess(shape, is_open)


def _guess_layout(source: Source, name: str, arrays: Mapping[str, Array], shape: Any, lines: int) -> str:
    if "values" in arrays and arrays["values"].ndim == 3:
        return "bsr"
    if shape and shape[0] != shape[1]:
        return "csr" if lines == shape[0] else "csc"
    if "indices" not in arrays:
        return "csr" if "columns" in arrays else "csc"
    layout, other = ("csc", "csr") if "csc" in name.lower() else ("csr", "csc")
    source.assume(
        f"took the parts for {layout.upper()}; if they are {other.upper()}, which gives the transpose, "
        f"set {source.option('variable')} to {name}:{other}"
    )
    return layout


def _coordinates(source: Source, arrays: Mapping[str, Array], shape: Any, is_numpys: bool) -> Any:
    if {"rows", "columns"} <= arrays.keys():
        rows, columns = arrays["rows"], arrays["columns"]
    else:
        role = next(role for role in ("edges", "coords", "indices") if role in arrays)
        pairs = arrays[role]
        if role == "indices" and pairs.shape == (2, 2) and pairs[0, 1] != pairs[1, 0]:
            raise source.error(
                "its 2 × 2 indices may have an entry in each row or in each column; "
                "save the matrix with scipy.sparse.save_npz"
            )
        rows, columns = pairs if len(pairs) == 2 else pairs.T
    rows, columns, values = rows.ravel(), columns.ravel(), _values(source, arrays, rows.size)
    if shape is None:
        if not (are_indices(rows) and are_indices(columns)):
            raise ValueError("its indices are not all whole numbers from 0 up")
        if not is_numpys or source.options.base or "edges" in arrays:
            entries = Entries(rows.astype(np.int64), columns.astype(np.int64), values)
            return assemble_unsized(source, entries, is_graph="edges" in arrays)
        shape = int(rows.max(initial=0)) + 1, int(columns.max(initial=0)) + 1
        _leave_open(source, shape, (True, True))
    if arrays.keys() & {"format", "fill"}:
        base, fix = 0, ""
    else:
        source.heed("base")
        base = (source.options.base or 0) if is_numpys else guess_base(source, [rows, columns])
        fix = f"; if they count from {1 - base}, set {source.option('base')}"
    source.require_shape(shape)
    places = _indices(rows, shape[0], base, fix), _indices(columns, shape[1], base, fix)
    return sp.coo_array((values, places), shape=shape)
