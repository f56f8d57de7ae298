"""Finding the table in a text: its delimiter, where its data begins, and what the lines above it are."""

import re
from itertools import islice
from typing import NamedTuple

from kofn.formats.ids import are_asked_for
from kofn.formats.source import Source, numbered_lines, quoted
from kofn.formats.table_layout import INDEX_NAME, Layout, names_gene, names_ids, names_indices, names_thing
from kofn.formats.text.grid import Grid, Row, is_remark, split
from kofn.formats.text.numbers import is_number

_HEAD = 200  # The lines that are looked at.
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t])"[^"]*$')
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}")
_TYPED = re.compile(
    r"(?i)(?<=\w):(token|float|double|int|long|string)(_seq)?$"
)  # As RecBole and Neo4j write.
_SPOILED = re.compile(
    r"<?n/?a>?|null|none|missing|tb[ad]|true|false|err:\d+|[\W\d_]+|#\S+"
    r"|[-+−(<>~$€£ ]*\.?\d[\W\d_]*\w{0,3}\d*"  # A number with something stuck to it.
    r"|\S+ -?\d+[.,]\d+"  # A word, and then a fraction.
    r"|\S*\d\.\d+e[-+]\d+( \*)?",  # Likewise with an exponent, and the scale above what MATLAB prints.
    re.IGNORECASE,
)

Line = tuple[int, str]

DELIMITERS = {"tab": "\t", ";": ";", "|": "|", ",": ",", "space": None}
_SAMPLED = 2000  # Characters of a line.


class TextTable(NamedTuple):
    """A grid of data, with the header and the comments that stand above it."""

    grid: Grid
    header: list[str]
    """A name for each column, or none at all. An index with no name has an empty one."""
    remarks: list[str]
    """The comments above the data. numpy and SNAP put their headers in the last."""
    sample: list[list[str]]
    """The first rows."""

    def layout(self) -> Layout:
        return Layout(self.header, self.grid.width, lambda place: not self._holds_words(place), self.sample)

    def _holds_words(self, column: int) -> bool:
        """Whether a column has labels or dates, and nothing that was meant for a number."""
        cells = (row[column] for row in self.sample if not _DATE.match(row[column]))
        return all(cell and not is_number(cell) and not is_spoiled(cell) for cell in cells)


def is_spoiled(cell: str) -> bool:
    """Whether a cell that is no number is more likely a missing or mistyped one than a word."""
    return len(cell) < 100 and _SPOILED.fullmatch(cell) is not None


def find_table(
    source: Source, text: str, *, may_be_one_column: bool, may_be_names: bool = False
) -> TextTable:
    """Find the data and its header. With ``may_be_names``, rows without any number can be data."""
    source.heed("skip", "delimiter")
    skip = source.options.skip or 0
    lines = ((n, line) for n, line in numbered_lines(text) if n > skip and line.strip())
    head = list(islice(((n, line) for n, line in lines if not is_remark(line)), _HEAD))
    if head and (declared := re.fullmatch(r'"?sep=([,;|\t])"?', head[0][1].strip(" "))):
        head, delimiter = head[1:], declared[1]
    else:
        delimiter = _find_delimiter(source, head, may_be_one_column=may_be_one_column)
        delimiter = delimiter if source.options.delimiter else _outer_delimiter(head, delimiter)
    every = [(n, line, split(line, delimiter)) for n, line in head]
    rows = [(n, cells) for n, line, cells in every if any(cells) or line.strip() == '""']
    start = _start_of_names(source, rows) if may_be_names else None
    if start is None and not any(is_number(cell) for _, cells in rows for cell in cells):
        raise source.error("it holds no numbers" + (f": it begins {quoted(head[0][1])}" if head else ""))

    start = _start(rows) if start is None else start
    start = _with_missing_values(rows, start)
    above, data = rows[:start], rows[start:]
    if above and _OPEN_QUOTE.search(line := dict(head)[above[-1][0]]) and line.count('"') % 2:
        raise source.error("a quoted cell goes on in the next line; remove its line break", above[-1][0])
    first = data[0][0]
    width = max(_filled(cells) for _, cells in data if len(cells) == len(data[0][1]))
    has_row_names = dict(head)[first].lstrip().startswith('"') or not is_number(data[0][1][0])
    if above and names_indices(above[-1][1]) and len(data) > 1:  # R prints its row numbers without quotes.
        has_row_names |= all(cells[0] == str(row) for row, (_, cells) in enumerate(data, 1))
    header = _header(above, width, len(data[0][1]), has_row_names)
    if source.options.variable not in header:
        header = [_TYPED.sub("", name) for name in header]
    grid = Grid(source, text, first, len(header) or width, delimiter)
    if source.options.empty is not None and source.settled.format == "table" and grid.width > 1:
        grid.keeps_edges = not source.is_vector
        top = above[-1][0] if above else 0
        empties = (n for n, _, cells in every if top < n < first and len(cells) == grid.width)
        grid.first = next(empties, first)
    remarks = [line.strip() for _, line in islice(numbered_lines(text), first - 1) if is_remark(line)]
    if source.options.skip is None and above:
        _account_for_headings(source, above)
    table = TextTable(grid, header, remarks, [cells for _, cells in islice(grid.rows(), _HEAD)])
    if source.options.skip is None and not header and not source.precedent.format:
        _doubt_numbered_columns(source, table)
    return table


def _start_of_names(source: Source, rows: list[Row]) -> int | None:
    """The first row of data, in a table whose rows are mostly words alone. For any other it is None."""
    width = len(rows[-1][1]) if rows else 0
    start = next((place for place, (_, cells) in enumerate(rows) if len(cells) == width), 0)
    table = [cells for _, cells in rows[start:]]
    wordy = [not any(map(is_number, cells)) for cells in table]
    if are_asked_for(source):
        is_names = any(wordy[1:]) or wordy == [True]
    elif all(wordy):
        is_names = len(table) > 1 or source.options.format is not None
    else:  # A few rows of words are the headings above a table of numbers.
        is_names = sum(wordy) > len(table) / 2 and any(wordy[2 if width == 2 else 3 :])
    if width < 2 or not is_names or (len(table) == 1 and names_ids(table[0])):
        return None
    for place, cells in enumerate(table[: min(3, len(table) - 1)]):
        is_unique = set(cells[:2]).isdisjoint(cell for row in table[place + 1 :] for cell in row[:2])
        is_letters = all(len(cell) == 1 for cell in cells[:2])  # u and v may be nodes.
        if (names_ids(cells) and (is_unique or not is_letters)) or tuple(cells) == source.precedent.header:
            return start + place + 1
    first, *below = ([*cells[:2]] for cells in table)
    if source.options.skip is not None or source.precedent.format or not below:
        return start
    if set(first).isdisjoint(cell for row in below for cell in row) and not re.search(r"\d", "".join(first)):
        if all(re.search(r"\d", "".join(row)) for row in below):
            return start + 1
        source.warn(
            f"took line {rows[start][0]} for an entry, although it may be a header; "
            f"set {source.option('skip')} to {rows[start][0]} to drop it, or to 0 to keep it"
        )
    return start


def _start(rows: list[Row]) -> int:
    """The first row of data. A row of numbers alone is never passed over."""
    width = len(next(cells for _, cells in reversed(rows) if any(map(is_number, cells))))
    for place, (line, cells) in enumerate(rows[:-1]):
        numeric = [is_number(cell) for cell in cells if cell]
        if not numeric:  # A lone missing value, unless it is the gap under a title.
            is_data = any(map(is_number, rows[place + 1][1]))
        elif _is_pandas_header(cells) or _has_numbered_samples(cells, rows[place + 1][1]):
            is_data = place > 0 and rows[place - 1][0] == line - 1 and _filled(rows[place - 1][1]) == width
        else:
            is_data = all(numeric) or (any(numeric) and len(cells) == width and not _is_detail(rows, place))
        if is_data:
            return place
    return len(rows) - 1


def _with_missing_values(rows: list[Row], start: int) -> int:
    """Move the start of the data up over rows such as "ann,n/a", which have ids but lack values."""
    numeric = [is_number(cell) for cell in rows[start][1]]
    if all(numeric) or not any(numeric):
        return start

    def lacks_values(cells: list[str]) -> bool:
        return [not cell or is_spoiled(cell) for cell in cells] == numeric

    first = start
    while first and rows[first - 1][0] == rows[first][0] - 1 and lacks_values(rows[first - 1][1]):
        first -= 1
    has_header = first > 0 and _filled(rows[first - 1][1]) == len(numeric)
    return first if has_header else start


def _is_detail(rows: list[Row], place: int) -> bool:
    """Whether a row such as "Rows,120" is parted from a header below it by a blank line."""
    for later, (line, cells) in enumerate(rows[place + 1 : -1], place + 1):
        if all(map(is_number, cells)):
            return False
        if not any(map(is_number, cells)):
            return line - rows[place][0] > later - place
    return False


def _numbered(count: int) -> list[str]:
    return [str(column) for column in range(count)]


def _is_pandas_header(cells: list[str]) -> bool:
    """Such as ",0,1": an index, and columns that were never named."""
    corner, *names = cells
    is_index = not corner or INDEX_NAME.fullmatch(corner) is not None
    return is_index and bool(names) and names == _numbered(len(names))


def _has_numbered_samples(cells: list[str], below: list[str]) -> bool:
    """Whether a row is a header such as "gene,0,6,12": what the rows are, and a number for each sample."""
    corner, *names = cells
    are_distinct = len(set(names)) == len(names) > 1 and all(map(str.isdecimal, names))
    return are_distinct and (names_thing(corner) or names_gene(corner)) and not names_thing(below[0])


def _filled(cells: list[str]) -> int:
    """The width of a row without its trailing empty cells."""
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=len(cells))


def _header(above: list[Row], width: int, with_empties: int, has_row_names: bool) -> list[str]:
    """The nearest line above the data that names its columns."""
    for _, cells in reversed(above):
        if any(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in cells):  # Units.
            continue
        if width <= _filled(cells) <= with_empties:
            return cells[: _filled(cells)]
        if has_row_names and len(cells) == _filled(cells) == width - 1:  # R leaves out the corner.
            return ["", *cells]
    return []


def _account_for_headings(source: Source, above: list[Row]) -> None:
    """Say that they were dropped, and refuse one that may be a spoiled first value."""
    line, cells = above[-1]
    joined = " ".join(cells).strip()
    # Between a header and the data, even "about 7" is no title.
    under_header = len(above) > 1 and above[-2][0] == line - 1 and any(map(is_number, joined.split()))
    if (is_spoiled(joined) or all(map(is_spoiled, cells)) or under_header) and not _is_pandas_header(cells):
        # Skipping would drop the header too, which says what the columns of entries mean.
        needs_header = len(above) > 1 and source.settled.format != "table"
        fix = "remove the line" if needs_header else f"set {source.option('skip')}"
        raise source.error(f"{quoted(joined)} is not a number; if it is a heading, {fix}", line)
    more = " and all above it" if len(above) > 1 else ""
    source.assume(f"took {quoted(joined)} on line {line}{more} for a heading", "skip")


def _doubt_numbered_columns(source: Source, table: TextTable) -> None:
    """pandas heads unnamed columns 0,1,2, and writes even a whole float with its decimal mark."""
    grid, (first, *below) = table.grid, table.sample
    if not below or first != _numbered(grid.width):
        return
    has_floats = any(all(re.search("[.,e]", cell) for cell in column) for column in zip(*below, strict=True))
    fix = f"set {source.option('skip')} to {grid.first} to drop it, or to 0 to keep it"
    if not (source.is_vector or source.options.format):  # Without a header it would be taken for a graph.
        fix += f", and {source.option('format')} to triplets, edges or table"
    if has_floats and grid.delimiter:
        raise source.error(f"this may be values or the header that pandas writes; {fix}", grid.first)
    doubt = f"took line {grid.first} for values, although pandas writes such a header"
    if grid.width == 1:
        source.assume(doubt, "skip")
    elif grid.delimiter:
        source.warn(f"{doubt}; {fix}")


def _find_delimiter(source: Source, head: list[Line], *, may_be_one_column: bool) -> str | None:
    """Return the delimiter that was asked for, or else that which makes the most cells numbers.

    None stands for any run of blanks.
    """
    if source.options.delimiter:
        return DELIMITERS[source.options.delimiter]
    if not may_be_one_column and (between_names := _between_names(head)):
        return DELIMITERS[between_names]
    lines = [line[:_SAMPLED] for _, line in head if re.search(r"\d", line)][-20:]

    def share(delimiter: str | None) -> float:
        if delimiter and not any(len(split(line, delimiter)) > 1 for line in lines):
            return -1
        cells = [cell for line in lines for cell in split(line, delimiter) if cell]
        return sum(map(is_number, cells)) / max(1, len(cells))

    best = max(DELIMITERS.values(), key=share)
    return None if best == "," and may_be_one_column and _commas_are_in_numbers(source, head) else best


def _outer_delimiter(head: list[Line], found: str | None) -> str | None:
    """Give the delimiter of the header and of all lines, if ``found`` only parts lists within cells."""
    if found is None or len(head) < 2 or found in head[0][1]:
        return found
    for delimiter in DELIMITERS.values():
        width = len(split(head[0][1], delimiter))
        if width > 4 and all(len(split(line, delimiter)) == width for _, line in head[:20]):
            return delimiter
    return found


def _between_names(head: list[Line]) -> str | None:
    """Name the delimiter that splits the last lines alike, if they begin with ids that are words."""
    lines = [line[:_SAMPLED] for _, line in head[len(head) // 2 :][-20:] if line.strip(' \t,;|"')]
    for name, delimiter in DELIMITERS.items():
        if delimiter is None:
            break
        rows = [split(line, delimiter) for line in lines]
        if len(set(map(len, rows))) != 1 or len(rows[0]) < 2:
            continue
        words = [word for line in lines for word in split(line, None) if delimiter in word]
        if delimiter == "," and all(map(is_number, words)):  # Decimal commas.
            return "space" if all(len(split(line, None)) > 2 for line in lines) else None
        ids = (cell for row in rows for cell in row[:2] if not all(map(is_number, cell.split())))
        return name if any(re.search(r"[^\W\d]", cell) for cell in ids) else None
    return None


def _commas_are_in_numbers(source: Source, head: list[Line]) -> bool:
    """Whether lines like 1,5 are each one number."""
    start = next((place for place, (_, line) in enumerate(head) if any(map(is_number, split(line, ",")))), 0)
    data = head[start:]
    if not all(
        is_number(line.strip()) and not line.strip().endswith(",") and line[0] != "," for _, line in data
    ):
        return False
    widths = {line.count(",") for _, line in data}
    if len(widths) > 1:
        return True
    if widths != {1}:
        return False
    if source.options.decimal or source.precedent.format:
        return (source.options.decimal or source.precedent.decimal) == ","
    if start and "," in head[start - 1][1]:
        return False
    raise source.error(
        f"{quoted(data[0][1])} may be one number or two; set {source.option('decimal')} to ',' for one, "
        "or to '.' for two",
        data[0][0],
    )
