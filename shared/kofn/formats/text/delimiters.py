"""This module finds which character separates the cells of a table."""

import re

from kofn.formats.source import Source, quoted
from kofn.formats.text.grid import split
from kofn.formats.text.numbers import is_number

Line = tuple[int, str]

DELIMITERS = {"tab": "\t", ";": ";", "|": "|", ",": ",", "space": None}
_SAMPLED = 2000  # Characters of a line.


def find_delimiter(source: Source, head: list[Line], *, may_be_one_column: bool) -> str | None:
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


def _commas_are_in_numbers(source: Source, head: list[tuple[int, str]]) -> bool:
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
