"""A size line stands above a list of entries and gives the matrix's size. It must not be read as an entry."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from kofn._types import Array
from kofn.formats.entries import Entries
from kofn.formats.source import Source, numbered_lines
from kofn.formats.text.grid import is_remark

_CELL = re.compile(r'[^\s,;|"]+')
_UNSIGNED = re.compile(r"\d{1,18}(\.\d*)?([eE]\+?[01]?\d)?")
_BEGINS_WITH_NUMBER = re.compile(r'[\s"]*[-+.\d][-+.\deE]*([\s,;|"]|$)')
_COUNT_NAME = re.compile(r"nnz|nz|entries|non-?zeros", re.IGNORECASE)
_IN_WORDS = (
    re.compile(r"(?i)^\W*(?:matrix )?shape\W+(\d{1,18})[ ,x×]+(\d{1,18})\W*(?:nnz|$)"),
    re.compile(r"(?i)^\W*n?rows *[=:] *(\d{1,18})[\s,;]+n?col(?:umn)?s *[=:] *(\d{1,18})\b"),
    re.compile(r"^(\d{1,18}) x (\d{1,18}) sparse Matrix of class"),  # As R prints a summary.
)
_BEYOND_CHANCE = 20  # So many entries, counted rightly by a first line, are no coincidence.


class SizeLine(NamedTuple):
    """A size line gives rows, columns and entries; rows and columns; nodes and edges; or nodes alone."""

    sizes: list[int]
    lines: list[int]
    """UCI's bags of words have a line for each size."""
    stands_apart: bool
    """Whether it is unlike the lines below it, so that it cannot be an entry."""

    def __str__(self) -> str:
        return repr(" ".join(map(str, self.sizes)))

    def shapes(self, source: Source, rows: Array, columns: Array) -> list[tuple[int, int]]:
        """The shapes that the line can mean, above these entries."""
        first, *others = self.sizes
        meant = set()
        if others[1:] == [len(rows)] or (len(others) == 1 and self.stands_apart):
            meant.add((first, others[0]))
        if others in ([], [len(rows)]):
            meant.add((first, first))
        return [shape for shape in sorted(meant) if _holds(source, shape, rows, columns)]


def whole_numbers(line: str) -> list[int]:
    """The numbers of a line that holds one to three counts and nothing else."""
    line = re.split("[#%]", line[:200])[0]
    cells = _CELL.findall(_with_points(line))
    if len(cells) > 3 or not all(map(_UNSIGNED.fullmatch, cells)) or re.search(r"([,;|]) *\1 *\d", line):
        return []
    numbers = [float(cell) for cell in cells]  # numpy's savetxt writes even a size as 3.0e+00.
    return list(map(int, numbers)) if all(number.is_integer() for number in numbers) else []


def candidate(source: Source, text: str) -> SizeLine | None:
    """The first line of numbers, if it could give sizes."""
    head = list(islice(_filled(source, text), 20))
    start = next((i for i, (_, line) in enumerate(head) if _BEGINS_WITH_NUMBER.match(line)), None)
    if start is None or not (sizes := whole_numbers(head[start][1])) or not all(sizes[:2]):
        return None
    lines = [head[start][0]]
    for number, line in head[start + 1 : start + 3]:
        if len(sizes) == len(lines) and len(more := whole_numbers(line)) == 1:
            sizes += more
            lines.append(number)
    if not (below := head[start + len(lines) :]):
        return None
    is_named = start > 0 and _COUNT_NAME.fullmatch(_CELL.findall(head[start - 1][1])[-1]) is not None
    is_unlike = _width(below[0][1]) != _width(head[start][1]) or not re.search(r"\d", below[0][1])
    lacks_value = source.options.empty is not None and head[start][1].rstrip(" ")[-1] in ",;|\t"
    return SizeLine(sizes, lines, is_named or (is_unlike and not lacks_value))


def shape_without_entries(source: Source, text: str) -> tuple[int, int] | None:
    """The shape, if the text is a size line that counts no entries, and nothing else."""
    head = list(islice(_filled(source, text), 2))
    sizes = whole_numbers(head[0][1]) if len(head) == 1 else []
    if sizes[2:] != [0] or not all(sizes[:2]):
        return None
    if source.settled.format == "mtx" or source.precedent.has_size_line:
        return sizes[0], sizes[1]
    if source.is_shard and not source.precedent.places and source.options.skip is None:
        fix = (
            f"set {source.option('format')} to mtx if it is the size, or {source.option('skip')} to 0 if not"
        )
        raise source.error(f"its only line may be an entry, or the size of an empty shard; {fix}", head[0][0])
    return None


def shape_in_words(source: Source, text: str, first: int, entries: Entries) -> tuple[int, int] | None:
    """The shape, if a title or a comment above line ``first`` spells out one that holds the entries."""
    for number, line in islice(numbered_lines(text), first - 1):
        if found := next(filter(None, (pattern.search(line[:200]) for pattern in _IN_WORDS)), None):
            shape = int(found[1]), int(found[2])
            if _holds(source, shape, entries.rows, entries.columns):
                source.assume(f"took its shape from line {number}")
                return shape
    return None


def _filled(source: Source, text: str) -> Iterator[tuple[int, str]]:
    unskipped = islice(numbered_lines(text), source.options.skip, None)
    return ((n, line) for n, line in unskipped if _CELL.search(line) and not is_remark(line))


def _with_points(line: str) -> str:
    """Between cells that something else separates, a comma is a decimal mark."""
    return re.sub(r"(?<=\d),(?=\d)", ".", line) if re.search(r"[;|\t]|\d +[-+.\d]", line) else line


def _width(line: str) -> int:
    """The filled cells."""
    return len(_CELL.findall(re.sub(r'"[^"]+"', "0", _with_points(line.partition(" # ")[0].strip()))))


def without(text: str, size: SizeLine) -> str:
    """The text with the size blanked out, and any names for it, so that lines keep their numbers."""
    *top, rest = text.split("\n", size.lines[-1])
    for place, line in enumerate(top):
        if place + 1 in size.lines or _COUNT_NAME.search(line):
            top[place] = ""
    return "\n".join([*top, rest])


def shape_apart(source: Source, size: SizeLine, entries: Entries) -> tuple[int, int]:
    """The shape that a line gives which can be nothing but a size line."""
    shapes = size.shapes(source, entries.rows, entries.columns)
    if source.options.shape in shapes:
        return source.options.shape
    if len(shapes) == 1:
        return shapes[0]
    if shapes:
        either = " or ".join(f"{rows}x{columns}" for rows, columns in shapes)
        cause = f"{size} may count rows and columns, or nodes and edges"
        raise source.error(f"{cause}; set {source.option('shape')} to {either}", size.lines[0])
    raise _misfit(source, size, entries, "")


def shape_in_first_entry(
    source: Source, size: SizeLine, entries: Entries, *, has_header: bool
) -> tuple[int, int] | None:
    """The shape, if what was read as the first entry is a size line. A close call is refused."""
    rest = after_first(entries)
    shapes, count = size.shapes(source, rest.rows, rest.columns), len(rest.rows)
    if source.settled.format == "mtx":
        return shape_apart(source, size, rest)
    may_be_cut = len(size.sizes) == 3 and _holds(source, (size.sizes[0], size.sizes[1]), *rest[:2])
    if source.precedent.has_size_line and may_be_cut and not shapes:
        raise _misfit(source, size, rest, "")
    if source.precedent.places:
        return shapes[0] if shapes and source.precedent.has_size_line else None
    if source.options.skip == 0:
        return None
    keep = "move it down" if source.options.skip else f"set {source.option('skip')} to 0"
    keep += " if it is an entry"
    fractions = rest.values.real % 1 != 0
    if shapes and count >= 4 - len(size.sizes):
        if len(size.sizes) == 2:  # A path listed backwards begins with its nodes and edges.
            is_plain = count >= _BEYOND_CHANCE and count > size.sizes[0]
        else:
            is_plain = count >= _BEYOND_CHANCE or (count >= 3 and fractions.any() and not has_header)
        if is_plain or source.options.shape == shapes[0]:
            source.assume(f"took line {size.lines[0]} for the size, and not for an entry", "skip")
            return shapes[0]
        cause = f"{size} may be an entry, or the size of the {count:,} below it"
        raise source.error(
            f"{cause}; set {source.option('format')} to mtx if it is the size, or {keep}", size.lines[0]
        )
    if may_be_cut and count >= 3:
        claimed = size.sizes[2]
        is_outsized = claimed > max(count, 10 * abs(rest.values).max())
        is_near = count / 2 <= claimed <= size.sizes[0] * size.sizes[1] and fractions.any()
        if is_outsized or (is_near and claimed > abs(rest.values).max()):
            raise _misfit(source, size, rest, f", or {keep}")
    return None


def shape_in_remarks(source: Source, remarks: list[str], entries: Entries) -> tuple[int, int] | None:
    """The shape, if a comment is a size line that counts the entries rightly."""
    for remark in remarks:
        if len(sizes := whole_numbers(remark.lstrip("#% "))) == 3:
            for shape in SizeLine(sizes, [], True).shapes(source, entries.rows, entries.columns):
                source.assume(f"took its size from the comment {remark!r}")
                return shape
    return None


def after_first(entries: Entries) -> Entries:
    rows, columns, values, line_of = entries
    return Entries(rows[1:], columns[1:], values[1:], lambda entry: line_of(entry + 1))


def _holds(source: Source, shape: tuple[int, int], rows: Array, columns: Array) -> bool:
    base = int(rows.all() and columns.all()) if source.options.base is None else source.options.base
    return bool(rows.real.max(initial=0) < shape[0] + base and columns.real.max(initial=0) < shape[1] + base)


def _misfit(source: Source, size: SizeLine, entries: Entries, other_fix: str) -> Exception:
    rows, columns = (f"{indices.real.max(initial=0):.0f}" for indices in entries[:2])
    below = f"the {len(entries.rows):,} entries below it, whose indices reach {rows} and {columns}"
    fix = f"the file may be truncated. Correct the line{other_fix}"
    return source.error(f"{size} looks like a size line, but does not fit {below}; {fix}", size.lines[0])
