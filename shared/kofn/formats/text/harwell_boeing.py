"""The reader of Harwell-Boeing and Rutherford-Boeing files: CSC arrays in fixed-width Fortran fields."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from kofn._types import Array
from kofn.formats.entries import Entries, assemble
from kofn.formats.source import Source, quoted

TYPE_LINE = re.compile(r"\s*([rcpiq])([suhzr])([ae])((?:\s+[0-9]{1,30}){3,4})\s*", re.IGNORECASE)

_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}
_FORMAT = re.compile(
    r"\((?:([-+]?\d)P,?)?(\d{0,3})\(?(?:([-+]?\d)P,?)?(?:[IDFG]|E[SN]?)(\d{1,3})(?:\.(\d{1,3}))?(?:E\d)?\)+"
)
_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:(?:[EDQ]|(?=[-+]))([-+]?[0-9]{1,4}))?")


class _Format(NamedTuple):
    """A Fortran format such as (1P,5D16.9).

    That one means five fields a line, 16 wide, with 9 implied decimals and a scale of 10¹.
    """

    repeat: int
    width: int
    decimals: int
    scale: int

    def value(self, field: str) -> float:
        """As Fortran reads a field: blanks are nothing, and the exponent's letter may be left out."""
        if not (match := _NUMBER.fullmatch(field.replace(" ", "").upper())):
            return math.nan
        digits, exponent = match.groups()
        power = (-self.scale if exponent is None else int(exponent)) - ("." not in digits) * self.decimals
        return float(f"{digits}e{power}")


class _Cards:
    """The lines of a file (Fortran's cards), read one section after another."""

    def __init__(self, source: Source, lines: list[str], position: int) -> None:
        self._source, self._lines, self.position = source, lines, position

    def read(self, what: str, count: int, form: _Format) -> Array:
        first, self.position = self.position, self.position + math.ceil(count / form.repeat)
        if self.position > len(self._lines):
            raise self._source.error(f"it is truncated: it ends before the last of its {count:,} {what}")
        values: list[float] = []
        for number, line in enumerate(self._lines[first : self.position], first + 1):
            expected = min(form.repeat, count - len(values))
            # Fields may touch, and then only their width tells. But some writers do not keep to it.
            fields = line.split()
            if len(fields) != expected or any(len(field) > form.width for field in fields):
                fields = [line[i * form.width : (i + 1) * form.width] for i in range(expected)]
            for field in fields:
                value = form.value(field)
                if not math.isfinite(value):
                    cause = f"{quoted(field)} is not a finite number" if field.strip() else "it is cut short"
                    raise self._source.error(f"among the {what}, {cause}", number)
                values.append(value)
        return np.array(values)


def read(source: Source) -> Any:
    """Read an assembled matrix as a COO array, with both triangles if it is symmetric."""
    text = source.text()
    lines = text.removesuffix("\n").split("\n")
    if len(lines) < 4:
        raise source.error("it is truncated: a Harwell-Boeing header has four lines or five")
    if not re.fullmatch(r"(\s*[0-9]{1,30}\b){3,5}\s*", lines[1]):
        raise source.error(f"expected the counts of its lines, not {quoted(lines[1])}", 2)
    if not (match := TYPE_LINE.fullmatch(lines[2])):
        raise source.error(f"expected a type such as RUA and the sizes, not {quoted(lines[2])}", 3)
    field, symmetry, assembly = (letter.lower() for letter in match.groups()[:3])
    if assembly == "e" or field == "q":
        raise source.error("it is elemental, or keeps its values elsewhere; kofn reads assembled matrices", 3)
    rows, columns, count = map(int, match[4].split()[:3])
    source.require_shape((rows, columns), line=3)
    formats = [
        _Format(int(repeat or 1), int(width), int(decimals or 0), int(before or after or 0))
        for before, repeat, after, width, decimals in _FORMAT.findall(lines[3].upper().replace(" ", ""))
    ]
    if len(formats) < (2 if field == "p" else 3) or not all(form.repeat for form in formats):
        raise source.error(f"expected Fortran formats such as (16I5), not {quoted(lines[3])}", 4)

    has_right_sides = any(map(int, lines[1].split()[4:]))
    cards = _Cards(source, lines, 4 + has_right_sides)
    pointers = cards.read("column pointers", columns + 1, formats[0]._replace(decimals=0))
    steps = np.diff(pointers)
    if pointers[0] != 1 or pointers[-1] != count + 1 or (steps < 0).any() or (steps % 1).any():
        raise source.error(f"its column pointers do not rise from 1 to {count + 1:,}", 5 + has_right_sides)
    first = cards.position + 1
    last = formats[1]._replace(decimals=0)
    indices = cards.read("row indices", count, last)
    values = np.ones(count)
    if field != "p":
        last = formats[2]._replace(decimals=0) if field == "i" else formats[2]
        parts, dtype = (2, complex) if field == "c" else (1, float)
        values = cards.read("values", parts * count, last).view(dtype)
    ends_whole = re.search(r"(\n|[EeDd][-+]\d\d)\Z", text[-4:]) or len(lines[-1]) % max(1, last.width) == 0
    if cards.position == len(lines) and not ends_whole:
        raise source.error("it is truncated in the middle of a number", len(lines))
    owners = np.repeat(np.arange(1, columns + 1), steps.astype(int))
    entries = Entries(indices, owners, values, lambda entry: first + entry // formats[1].repeat)
    return assemble(source, entries, (rows, columns), 1, _SYMMETRIES[symmetry])
