"""These checks refuse a vector that is far too long, before any time is spent on parsing it."""

import re
from itertools import islice

from kofn.formats.source import Source

_ROW = re.compile(r"^[ \t]*+(?![#%])[^\d\n]*+\d", re.MULTILINE)
_CELL = re.compile(r"\d[^\s,;|]*+")
_MOST_CELLS_IN_A_NUMBER = 4  # As in 1 234 567,5.
_MOST_LINES_IN_A_ROW = 100  # With the blank lines and comments around it.
_ARRAY = re.compile(r'\s*+(?:\{\s*+"[^"]*+"\s*+:\s*+)?\[')


def glance_at_table(source: Source, text: str) -> None:
    """Refuse a table with far too many rows or, if it has too few for a batch, far too many cells."""
    if source.needed is None:
        return
    most = source.longest + (source.options.skip or 0)
    if (lines := text.count("\n")) > _MOST_LINES_IN_A_ROW * most:
        raise source.too_long(f"{lines:,} lines of")
    rows = _count(_ROW, text, most)
    if rows > most:
        raise source.too_long(f"more than {source.longest:,}")
    is_one_row = rows == 1 or (rows == 2 and source.needed > 2)  # A header may have digits too.
    if is_one_row and source.options.variable is None:
        most *= _MOST_CELLS_IN_A_NUMBER * rows
        if _count(_CELL, text, most) > most:
            raise source.too_long(f"more than {source.longest:,}")


def glance_at_json(source: Source, text: str) -> None:
    """Count the items of the only array: numbers, rows or records."""
    if source.needed is None or not (opening := _ARRAY.match(text)):
        return
    if "{" in opening[0] and text.count(":") > 1:  # Another field may be the vector.
        return
    rows = text.count("{", opening.end()) or text.count("[", opening.end())
    if (rows if rows > 1 else text.count(",")) > source.longest:
        raise source.too_long(f"more than {source.longest:,}")


def _count(pattern: re.Pattern[str], text: str, most: int) -> int:
    """The matches, up to one more than ``most``. Each takes two characters, so a short text is spared."""
    if len(text) <= most:
        return 0
    return sum(1 for _ in islice(pattern.finditer(text), most + 1))
