"""Finding the table in a text: its delimiter, its header, and where its data begins."""

import re
from itertools import islice
from typing import NamedTuple

from kofn.formats.grid import Grid, Row, is_remark, split
from kofn.formats.numbers import is_number
from kofn.formats.source import Source, numbered_lines, quoted

_HEAD = 200  # The lines that are looked at.
_DELIMITERS = {"tab": "\t", ";": ";", "|": "|", ",": ",", "space": None}
# What is more likely a missing or mistyped value than a heading.
_SPOILED = re.compile(
    r"n/?a|null|none|missing|true|false|[\W\d_]+|#\S+"
    r"|[-+−(<>~$€£ ]*\.?\d[\W\d_]*\w{0,3}\d*"  # A number with something stuck to it.
    r"|\S+ -?\d+[.,]\d+",  # A word, and then a fraction.
    re.IGNORECASE,
)


class Table(NamedTuple):
    grid: Grid
    header: list[str]
    """A name for each column, or none at all."""
    remark: list[str]
    """The cells of the last comment above the data, where numpy and SNAP put their headers."""
    sample: list[list[str]]
    """The first rows."""


def is_spoiled(cell: str) -> bool:
    return _SPOILED.fullmatch(cell) is not None


def find_table(source: Source, text: str) -> Table:
    skip = source.options.skip or 0
    lines = ((n, line) for n, line in numbered_lines(text) if n > skip and line.strip())
    head = list(islice(((n, line) for n, line in lines if not is_remark(line)), _HEAD))
    declared = re.fullmatch(r'"?sep=([,;|\t])"?', head[0][1].strip(" ")) if head else None
    head = head[bool(declared) :]
    if source.options.delimiter:
        delimiter = _DELIMITERS[source.options.delimiter]
    else:
        delimiter = declared[1] if declared else _delimiter(source, head)
    rows = [(n, cells) for n, line in head if any(cells := split(line, delimiter)) or line.strip() == '""']
    if not any(is_number(cell) for _, cells in rows for cell in cells):
        raise source.error("it holds no numbers" + (f": it begins {quoted(head[0][1])}" if head else ""))

    start = _start(rows)
    above, data = rows[:start], rows[start:]
    first = data[0][0]
    width = max(_filled(cells) for _, cells in data if len(cells) == len(data[0][1]))
    header = next((cells for _, cells in reversed(above) if _fits(cells, width, len(data[0][1]))), [])
    width = max(width, _filled(header))
    header = ["", *header] if len(header) == width - 1 > 0 else header[:width]  # R leaves out the corner.
    if above and source.options.skip is None:
        line, cells = above[-1]
        joined = " ".join(cells).strip()
        # Between a header and the data, even "about 7" is no title.
        under_header = start > 1 and above[-2][0] == line - 1 and any(map(is_number, joined.split()))
        if (is_spoiled(joined) or under_header) and not _is_pandas_header(cells):
            raise source.error(
                f"{quoted(joined)} is not a number; if it is a heading, set {source.option('skip')}", line
            )
        source.assume(
            f"took {quoted(joined)} on line {line}{' and all above it' * (start > 1)} for a heading", "skip"
        )
    remarks = [line for _, line in islice(numbered_lines(text), first - 1) if is_remark(line)]
    remark = split(remarks[-1].strip().lstrip("#% "), delimiter) if remarks else []
    grid = Grid(source, text, first, width, delimiter)
    return Table(grid, header, remark, [cells for _, cells in islice(grid.rows(), _HEAD)])


def _filled(cells: list[str]) -> int:
    """The width of a row without its trailing empty cells."""
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=len(cells))


def _fits(cells: list[str], width: int, with_empties: int) -> bool:
    """Whether a line above the data names its columns."""
    named = width <= _filled(cells) <= with_empties or len(cells) == _filled(cells) == width - 1
    return named and not any(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in cells)  # Those are units.


def _is_pandas_header(cells: list[str]) -> bool:
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _start(rows: list[Row]) -> int:
    """The first row of data. A row of numbers alone is never skipped, unless it is pandas's header."""
    width = len(next(cells for _, cells in reversed(rows) if any(map(is_number, cells))))
    for place, (line, cells) in enumerate(rows):
        numeric = [is_number(cell) for cell in cells if cell]
        if not any(numeric) and (numeric or not any(map(is_number, rows[place + 1][1]))):
            continue
        if _is_pandas_header(cells) and place + 1 < len(rows):
            continue
        if all(numeric):
            return place
        # Words and numbers: a labelled row, or else a title or a detail such as "Rows,120" above the table.
        later = rows[place + 1 :]
        heading = next((i for i, (_, others) in enumerate(later) if not any(map(is_number, others))), None)
        set_apart = (
            heading is not None and later[heading][0] > line + heading + 1 and heading + 1 < len(later)
        )
        labelled = not (set_apart and not any(all(map(is_number, others)) for _, others in later[:heading]))
        if len(cells) == width and labelled:
            return place
    return len(rows) - 1


def _delimiter(source: Source, head: list[tuple[int, str]]) -> str | None:
    """The delimiter that leaves the largest share of cells as numbers."""
    lines = [line for _, line in head if re.search(r"\d", line)][-20:]

    def share(delimiter: str | None) -> float:
        if delimiter and not any(len(split(line, delimiter)) > 1 for line in lines):
            return -1
        cells = [cell for line in lines for cell in split(line, delimiter) if cell]
        return sum(map(is_number, cells)) / max(1, len(cells))

    best = max(_DELIMITERS.values(), key=share)
    return None if best == "," and _commas_are_in_numbers(source, head) else best


def _commas_are_in_numbers(source: Source, head: list[tuple[int, str]]) -> bool:
    """Whether lines like 1,5 are each one number."""
    start = next((place for place, (_, line) in enumerate(head) if any(map(is_number, split(line, ",")))), 0)
    data = head[start:]
    if not all(
        is_number(line.strip()) and not line.strip().endswith(",") and line[0] != "," for _, line in data
    ):
        return False
    if len(widths := {line.count(",") for _, line in data}) > 1:
        return True
    if widths != {1}:
        return False
    if source.options.decimal:
        return source.options.decimal == ","
    if start and "," in head[start - 1][1]:
        return False
    raise source.error(
        f"{quoted(data[0][1])} may be one number or two; set {source.option('decimal')} to ',' for one, "
        "or to '.' for two",
        data[0][0],
    )
