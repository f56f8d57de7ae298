"""The reader of Matrix Market files: with scipy if they are well formed, and otherwise line by line."""

import io
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from kofn.formats.entries import MIRRORS, Entries, assemble
from kofn.formats.source import Source, numbered_lines, quoted
from kofn.formats.text import sizeline, triplets, wellformed
from kofn.formats.text.dense import glance_at_table
from kofn.formats.text.grid import Grid, is_remark

_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER = (
    ("object", ("matrix", "vector")),
    ("format", ("coordinate", "array")),
    ("field", tuple(_VALUES)),
    ("symmetry", ("general", *MIRRORS)),
)
_HEADER_BYTES = 1 << 20


class _Header(NamedTuple):
    """The header is what the banner and the size line say."""

    kind: str
    format: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int
    """The number of the size line."""

    @property
    def indices(self) -> int:
        return 0 if self.format == "array" else 2 if self.kind == "matrix" else 1


def read(source: Source) -> Any:
    """Read a file in coordinate or array format, with both triangles if it is symmetric."""
    text = source.text(_HEADER_BYTES)
    if len(source.data) > _HEADER_BYTES and not re.search(r"\n\s*\d.*\n", text):
        text = source.text()
    if not (source.is_vector or re.search(r"(?im)^\s*%%|matrix ?market", text)):
        matrix = _without_banner(source, text)
    elif (matrix := _by_scipy(source, header := _header(source, text))) is None:
        matrix = _by_line(source, header)
    source.heed("base")
    return matrix


def _without_banner(source: Source, text: str) -> Any:
    """A size line alone says enough, but for symmetry."""
    if not (sizeline.candidate(source, text) or sizeline.shape_without_entries(source, text)):
        fix = f"if each line is a row, a column and a value, set {source.option('format')} to triplets"
        raise source.error(f"it has neither the banner %%MatrixMarket nor a size line; {fix}")
    return triplets.read(source)


def _header(source: Source, text: str) -> _Header:
    lines = ((n, line) for n, line in numbered_lines(text) if line.strip() and not line.startswith("```"))
    line, banner = next(lines, (1, ""))
    mark, *words = banner.lower().replace("% ", "%").split() or [""]
    if mark not in ("%%matrixmarket", "%matrixmarket"):
        raise source.error(f"its banner should begin %%MatrixMarket, not {quoted(banner)}", line)
    words = [*words, "general"] if len(words) == 3 else words
    if len(words) != len(_BANNER):
        raise source.error("its banner should name an object, a format, a field and a symmetry", line)
    for word, (what, allowed) in zip(words, _BANNER, strict=True):
        if word not in allowed:
            raise source.error(
                f"the banner's {what} is {quoted(word)}, not one of {', '.join(allowed)}", line
            )
    kind, layout, field, symmetry = words
    if (layout, field) == ("array", "pattern"):
        raise source.error("an array cannot have the field pattern", line)

    names = ["rows", "columns"] if kind == "matrix" else ["rows"]
    if layout == "coordinate":
        names.append("entries")
    line, sizes = next(((n, text) for n, text in lines if not is_remark(text)), (0, ""))
    if not line:
        raise source.error(f"it is truncated: the size line ({', '.join(names)}) is missing")
    fields = sizes.split()
    if len(fields) != len(names) or not all(re.fullmatch(r"[0-9]{1,30}", f) for f in fields):
        cause = f"the size line is missing or wrong: it should be {', '.join(names)}, not {quoted(sizes)}"
        raise source.error(cause, line)
    given = dict(zip(names, map(int, fields), strict=True))
    rows, columns = shape = given["rows"], given.get("columns", 1)
    source.require_length(shape)
    source.require_shape(shape, line=line)
    if symmetry != "general" and rows != columns:
        raise source.error(f"a {symmetry} matrix must be square, not {rows} × {columns}", line)
    diagonal = 0 if symmetry == "skew-symmetric" else rows
    stored = rows * columns if symmetry == "general" else rows * (rows - 1) // 2 + diagonal
    return _Header(kind, layout, field, symmetry, shape, given.get("entries", stored), line)


def _by_scipy(source: Source, header: _Header) -> Any:
    """The matrix, if the file is so regular that scipy's reader cannot misread it."""
    data, start = source.data, 0
    for _ in range(header.line):
        start = data.find(b"\n", start) + 1 or len(data)
    values = _VALUES[header.field]
    # scipy cuts fractions off under an integer banner, so there all fields must look like indices.
    fields = (header.indices + values, 0) if "integer" in header.field else (header.indices, values)
    usual = header.format == "coordinate" and header.kind == "matrix" and source.options.base != 0
    if not (usual and header.entries and re.search(rb"[0-9][ \t\r]*\n\Z", data[:start][-80:])):
        return None
    if data[-1:] != b"\n" or data[: start - 2].count(b"\r") != data[: start - 2].count(b"\r\n"):
        return None
    if wellformed.count_lines(data, start, *fields) != header.entries:
        return None
    plain = source.path and source.path.suffix not in (".gz", ".bz2")  # scipy goes by the name.
    try:
        A: Any = scipy.io.mmread(
            source.path if source.path and plain else io.BytesIO(data[:]), spmatrix=False
        )
    except (ValueError, OverflowError, RuntimeError, TypeError):
        return None
    if not np.isfinite(A.data).all():
        return None
    A.data = A.data.astype(np.result_type(A.data, float), copy=False)
    if header.symmetry != "general":  # The file's own entries come first.
        own = A.row[: header.entries] - A.col[: header.entries]
        if own.min() < 0 < own.max():
            return None
    return A


def _by_line(source: Source, header: _Header) -> Any:
    indices, width = header.indices, header.indices + _VALUES[header.field]
    why = f"an entry of a {header.field} {header.kind} in {header.format} format has {width}"
    text = source.text()
    if header.entries < source.longest:  # The file may hold far more than it promises.
        glance_at_table(source, text)
    fix = "the line is cut short, or the banner is wrong"
    grid = Grid(source, text, header.line + 1, width, expectation=f"{why}; {fix}")
    table = grid.columns(range(width), likely_mark=None if "integer" in header.field else ",")
    promise = f"{header.entries:,} entries that line {header.line} promises"
    if len(table) < header.entries:
        raise source.error(f"it is truncated: it has {len(table):,} of the {promise}")
    if len(table) > header.entries:
        raise source.error(f"it has more than the {promise}", grid.line_of(header.entries))
    if np.iscomplexobj(table):
        line = grid.line_of(int(table.imag.any(axis=1).argmax()))
        raise source.error("a complex number must be written as two fields", line)
    values = table[:, indices] if width > indices else np.ones(len(table))
    if header.field == "complex":
        values = values + 1j * table[:, -1]
    if "integer" in header.field and (values % 1).any():
        source.assume("kept its fractions, although its banner says integer")

    base = 1 if source.options.base is None else source.options.base
    if header.format == "coordinate":
        rows, columns = table[:, 0], table[:, 1] if indices == 2 else np.full(len(table), base)
    elif header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    else:
        triangle = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
        columns, rows = np.add(triangle, base)
    return assemble(source, Entries(rows, columns, values, grid.line_of), header.shape, base, header.symmetry)
