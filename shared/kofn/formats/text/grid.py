"""A text as rows of cells, and the numbers in those cells."""

import csv
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from kofn._types import Array
from kofn.formats.source import Source, numbered_lines, slices
from kofn.formats.text import numbers

Row = tuple[int, list[str]]
"""A line's number and its cells."""

# A cell such as #N/A, #NV or #1 is a spreadsheet's error or a label, in any language, and no comment.
_NO_COMMENT = r"#[¡¿]?[^\Wa-z_][^\sa-z,;]*+(?:[,;\t]|\s*$)"
_REMARK = re.compile(rf"\s*+(?:%|```|(?!{_NO_COMMENT})#)")
SLICE = 1 << 20  # Characters that numpy parses at a time, since it cannot be interrupted.
_ROWS = 1 << 14
_WORD = re.compile(r'"([^"]*)"|([^ \t\f\v]+)')


def is_remark(line: str) -> bool:
    return _REMARK.match(line) is not None


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, unquoted and trimmed. A delimiter of None is any run of blanks."""
    if '"' not in line:
        line = line.partition(" # ")[0]
    if delimiter is None:
        return [(inside or bare).strip() for inside, bare in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


@dataclass
class Grid:
    """The rows of ``text`` from its line ``first`` on, each of which must have ``width`` cells."""

    source: Source
    text: str
    first: int
    width: int
    delimiter: str | None = None
    expectation: str = ""
    """Why the rows should have that width."""
    keeps_edges: bool = False
    """Whether empty rows of the full width count at the top and the bottom too."""

    def rows(self) -> Iterator[Row]:
        gap: list[Row] = []  # Empty rows count only between others, and where their value is given.
        for number, line in islice(numbered_lines(self.text), self.first - 1, None):
            if is_remark(line):
                continue
            cells = split(line, self.delimiter)
            while len(cells) > self.width and not cells[-1]:
                cells.pop()
            if any(cells) or line.strip() == '""':  # That is how pandas writes a lone missing value.
                if len(cells) != self.width:
                    why = self.expectation or f"line {self.first} has {self.width}"
                    raise self.source.error(
                        f"it has {len(cells)} field{'' if len(cells) == 1 else 's'}, but {why}", number
                    )
                yield from gap
                yield number, cells
                gap.clear()
            elif self.source.options.empty is not None and (self.width == 1 or len(cells) == self.width):
                gap.append((number, [""] * self.width))
        if self.keeps_edges:
            yield from gap

    def cells(self, wanted: Sequence[int]) -> Iterator[Array]:
        """Yield the text in these columns, many rows at a time. It may have blanks around it."""
        done = 0
        for piece in slices(self.text, "\n", SLICE, self._start()):
            if (block := self._plain_cells(piece)) is None:
                rows = islice(self.rows(), done, None)
                while some := [[row[place] for place in wanted] for _, row in islice(rows, _ROWS)]:
                    yield np.array(some, object)
                return
            done += len(block)
            yield block[:, list(wanted)]

    def _plain_cells(self, piece: str) -> Array | None:
        """Split lines with numpy, unless they have comments, gaps or quotes that it would treat otherwise."""
        lines = list(filter(str.strip, piece.split("\n")))
        is_odd = any(mark in piece for mark in "#%`") and (" # " in piece or any(map(is_remark, lines)))
        if is_odd or not lines or self.source.options.empty is not None or (self.delimiter and ' "' in piece):
            return None
        try:
            block = np.loadtxt(lines, object, None, self.delimiter, quotechar='"', ndmin=2)
        except ValueError:
            return None
        is_regular = block.shape == (len(lines), self.width) and all(map(str.strip, set(block[:, 0])))
        return block if is_regular else None

    def _start(self) -> int:
        start = 0
        for _ in range(self.first - 1):
            start = self.text.find("\n", start) + 1 or len(self.text)
        return start

    def line_of(self, row: int) -> int:
        return next(islice(self.rows(), row, None))[0]

    def columns(self, wanted: Sequence[int], likely_mark: str | None = None) -> Array:
        """The numbers in these columns: a rows × columns array, complex only where it must be."""
        self.source.heed("decimal", "empty")
        if (values := self._at_speed()) is not None:
            return values if list(wanted) == list(range(self.width)) else values[:, list(wanted)]
        if len(wanted) < self.width and (values := self._beside_words(wanted)) is not None:
            return values

        def cells() -> Iterator[tuple[int, str]]:
            return ((line, row[column]) for line, row in self.rows() for column in wanted)

        mark = numbers.decimal_mark(self.source, cells(), "," if self.delimiter == ";" else likely_mark)
        parts = array("d")
        for line, cell in cells():
            value = numbers.parse(self.source, line, cell, mark)
            parts.extend((value.real, value.imag))
        values = np.array(parts).view(complex).reshape(-1, len(wanted))
        return values if values.imag.any() else values.real

    def _at_speed(self) -> Array | None:
        """All columns by numpy's strict reader, if they are plain finite numbers."""
        options, start = self.source.options, self._start()
        if options.decimal == "," or options.empty is not None:
            return None
        parts = [np.empty((0, self.width))]
        for piece in slices(self.text, "\n", SLICE, start):
            values = plain_numbers(piece, self.delimiter)
            if values is None or (len(values) and values.shape[1] != self.width):
                return None
            parts.append(values.reshape(-1, self.width))
        if options.decimal is None and self.text.find(".", start) >= 0:
            self.source.settle(decimal=".")
        return np.concatenate(parts)

    def _beside_words(self, wanted: Sequence[int]) -> Array | None:
        """The wanted columns by numpy's strict reader, whatever the others hold."""
        if self.source.options.decimal == "," or self.source.precedent.decimal == ",":
            return None
        parts, has_point = [np.empty((0, len(wanted)))], False
        for block in self.cells(wanted):
            text = "\n".join(block.ravel().tolist())
            if (values := plain_numbers(text, ",")) is None or values.shape != (block.size, 1):
                return None
            parts.append(values.reshape(block.shape))
            has_point = has_point or "." in text
        if has_point and self.source.options.decimal is None:
            self.source.settle(decimal=".")
        return np.concatenate(parts)


def plain_numbers(text: str, delimiter: str | None) -> Array | None:
    """Rows × columns, unless a cell is anything but a plain finite number."""
    if not text.isascii():
        return None
    lines = text.replace("d", "e").replace("D", "e").split("\n")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None
