"""This module decides what a table's columns mean, and whether the table lists entries at all."""

import re
from collections.abc import Callable, Sequence
from itertools import chain, pairwise, permutations
from typing import NamedTuple

from kofn.formats.source import Source, quoted
from kofn.formats.text.numbers import is_number

_MATRIX_NAMES = [
    ("row", "col"),
    ("row", "column"),
    ("i", "j"),
    ("r", "c"),
    ("irow", "icol"),
    ("irow", "jcol"),
    ("ia", "ja"),
    ("ii", "jj"),
]
_GRAPH_NAMES = [
    ("source", "target"),
    ("source", "destination"),
    ("src", "dst"),
    ("from", "to"),
    ("u", "v"),
    ("id1", "id2"),
    ("node1", "node2"),
]
_VALUE_NAMES = {"value", "val", "v", "x", "a", "aij", "data", "entry", "weight", "w", "real", "re"}
_REAL_NAMES = {"re", "real", "realpart"}
_MEASURES = {
    "rating",
    "count",
    "score",
    "value",
    "val",
    "weight",
    "freq",
    "frequency",
    "label",
    "click",
    "play",
}
_TIMES = {"time", "timestamp", "date", "datetime", "unixtime", "ts"}
_NEVER_VALUES = {"", "id", "index", "time", "timestamp", "date"}
_IMAGINARY = re.compile(r"(?i:(?<![a-z])(im|imag|imaginary)(part)?(?![a-z]))|(?<=[a-z])Im(ag)?(?![a-z])")
_STEMS_OF_TOOLS = {"", "_c", "v", "x", "var", "col", "column", "column_", "field"}  # For unnamed columns.
_STEMS_OF_SAMPLES = {"c", "s", "cell", "cell_", "sample", "sample_", "feature", "feature_"}
_ENTRIES = "triplets for a matrix's entries, or to edges for a square graph whose nodes count from 0"
_MOST_PAIRED = 20  # The columns among which real and imaginary parts are looked for.
_INDEX = re.compile(r"\+?\d+([.,]0*)?|\d(\.\d*)?[eEdD]\+?\d+")
_ZERO = re.compile(r"[-+]?0+([.,]0*)?([eEdD][-+]?\d+)?")


class Columns(NamedTuple):
    """This says which columns of a table hold the entries, and whether they are a graph's edges."""

    places: list[int]
    """The columns of the row and column indices, then of any values and imaginary parts."""
    is_graph: bool


class Layout(NamedTuple):
    """A layout is what a table shows of its columns: their names, their number and some of their cells."""

    header: list[str]
    width: int
    is_numeric: Callable[[int], bool]
    sample: Sequence[Sequence[str]] = ()
    """The first rows of a text."""
    line: int | None = None
    lists_entries: bool = False
    """Whether something else, such as a size line, shows that these are a matrix's entries."""

    def cells(self, place: int) -> list[str]:
        return [row[place] for row in self.sample]


def names_indices(header: list[str]) -> bool:
    return _index_names([_bare(name) for name in header]) is not None


def find_columns(source: Source, layout: Layout) -> Columns:
    """Find the columns' roles: as in an earlier shard, or by their names, or else by their order."""
    earlier = source.precedent
    if earlier.places and layout.width == earlier.width and tuple(layout.header) in ((), earlier.header):
        return Columns(list(earlier.places), earlier.is_graph)
    if earlier.header and sorted(set(layout.header)) == sorted(earlier.header):
        return Columns([layout.header.index(earlier.header[i]) for i in earlier.places], earlier.is_graph)
    places, is_graph = _named(source, layout) or _by_position(source, layout)
    if _is_told(source):
        is_graph = source.options.format == "edges"
    source.settle(header=tuple(layout.header), width=layout.width, places=tuple(places), is_graph=is_graph)
    return Columns(places, is_graph)


def _is_told(source: Source) -> bool:
    return source.options.format in ("edges", "triplets")


def _bare(name: str) -> str:
    """RowIndex, row_id and rows as row, and FromNodeId as from."""
    return re.sub(
        r"(?<=.)(index|indices|idx|ind|ids?|number|num|no|s)$",
        "",
        re.sub(r"[^a-z0-9]|node(?!_?\d)", "", name.lower()),
    )


def _index_names(names: list[str]) -> tuple[str, str] | None:
    return next((pair for pair in _MATRIX_NAMES + _GRAPH_NAMES if set(pair) <= set(names)), None)


def _named(source: Source, layout: Layout) -> Columns | None:
    header = layout.header
    names = [_bare(name) for name in header]
    if (pair := _index_names(names)) is None:
        return None
    places = [names.index(name) for name in pair]
    imaginary = [i for i, name in enumerate(header) if _IMAGINARY.search(name)][:1]
    if any(header.count(name) > 1 for name in header if name):
        raise source.error(f"its header names a column twice: {', '.join(header)}")
    others = {header[i]: i for i in range(len(names)) if i not in places + imaginary}
    if source.options.variable is None:
        others = {
            name: i
            for name, i in others.items()
            if names[i] not in _NEVER_VALUES and (names[i] in _VALUE_NAMES or layout.is_numeric(i))
        }
    twos = permutations(list(others.values())[:_MOST_PAIRED], 2)
    pairs = {_both(*two): two for two in twos if _are_parts(header, *two)}
    if source.options.variable in pairs:
        places += pairs[source.options.variable]
    elif pairs and not imaginary and source.options.variable is None:
        raise _may_be_imaginary(source, layout, *next(iter(pairs.values())))
    elif others:
        places.append(source.choose(others, "value column", lambda name: _bare(name) in _VALUE_NAMES))
        if names[places[2]] not in _VALUE_NAMES and source.options.variable is None:
            source.assume(f"took the column {header[places[2]]} for the values")
        if names[places[2]] in _REAL_NAMES or _REAL_NAMES.isdisjoint(names):
            places += imaginary
    elif imaginary:
        raise source.error(f"it has the column {header[imaginary[0]]} and no real parts; add a column re")
    return Columns(places, pair in _GRAPH_NAMES)


def _are_parts(header: list[str], first: int, second: int) -> bool:
    """Whether two names go together like a real and an imaginary part: vr and vi, or re and img."""
    real, other = (re.sub(r"[^a-z0-9]", "", header[place].lower()) for place in (first, second))
    twins = {f"{real}i", f"{real}j", f"{real}im", f"{real}img"}
    twins |= {re.sub(*change, real) for change in (("^re(al)?", "im"), ("re(al)?$", "im"), ("^r|r$", "i"))}
    is_named = real in _REAL_NAMES and other in ("i", "j", "img", "complex", "cplx")
    return is_named or other in twins - {real}


def _both(first: int, second: int) -> str:
    return f"{first + 1},{second + 1}"


def _may_be_imaginary(source: Source, layout: Layout, first: int, second: int) -> Exception:
    alone = layout.header[first] if layout.header else first + 1
    return source.error(
        f"column {second + 1} may hold imaginary parts; set {source.option('variable')} to "
        f"{_both(first, second)} if it does, or to {alone} to leave it out",
        layout.line,
    )


def _by_position(source: Source, layout: Layout) -> Columns:
    header = layout.header
    places = list(range(header[:1] == [""], layout.width))
    if header:
        places = _arranged(source, layout, places)
    if not (_is_told(source) or layout.lists_entries):
        _doubt_entries(source, layout, places)
    if len(places) < 2:
        raise source.error("it has 1 column, and entries need a row and a column each", layout.line)
    if len(places) > 3:
        places = places[:2] + _values_among(source, layout, places[2:])
    is_graph = not (header or layout.lists_entries or source.options.format == "triplets")
    meaning = ("source", "target", "weight") if is_graph else ("row", "column", "value")
    names = f" {', '.join(header[place] for place in places)}" if header else ""
    source.assume(
        f"took its columns{names} for {', '.join((*meaning, 'imaginary part')[: len(places)])}", "format"
    )
    return Columns(places, is_graph)


def _arranged(source: Source, layout: Layout, places: list[int]) -> list[int]:
    """Without a wide table's times, remarks and row numbers, and in the order that any known names give."""
    header, kept = layout.header, list(places)
    for place in reversed(places):
        is_time = re.sub(r"[^a-z]", "", header[place].lower()) in _TIMES
        if len(kept) > 3 and (is_time or (place in places[3:] and not layout.is_numeric(place))):
            source.assume(f"left out the column {header[place]}")
            kept.remove(place)
    measures = [place for place in kept if _bare(header[place]) in _MEASURES]
    if len(kept) > 3 and (measures or _is_told(source)) and _numbers_rows(layout, kept[0]):
        source.assume(f"left out the column {header[kept.pop(0)]}")
    if len(kept) == 3 and len(measures) == 1:
        kept = [place for place in kept if place not in measures] + measures
    if len(kept) > 1 and (_bare(header[kept[0]]) in ("col", "column") or _bare(header[kept[1]]) == "row"):
        kept[:2] = kept[1], kept[0]
    return kept


def _numbers_rows(layout: Layout, place: int) -> bool:
    """Whether a column is an index that pandas or a database added."""
    name, cells = layout.header[place].lower(), layout.cells(place)
    counts_up = any(cells == [str(start + row) for row in range(len(cells))] for start in (0, 1))
    return name == "unnamed: 0" or (name in ("id", "index") and len(cells) > 2 and counts_up)


def _values_among(source: Source, layout: Layout, places: list[int]) -> list[int]:
    """The first is the value. The second must not be dropped if it may be the imaginary part."""
    header, (first, second, *further) = layout.header, places
    if source.options.variable is not None:
        choices = {header[place] if header else str(place + 1): [place] for place in places}
        return source.choose(choices | {_both(first, second): [first, second]}, "value column")
    if header and _IMAGINARY.search(header[second]):
        return [first, second]
    if header and _IMAGINARY.search(header[first]):
        return [second, first]
    if header and _are_parts(header, first, second):
        raise _may_be_imaginary(source, layout, first, second)
    is_named = bool(header) and not _stem(header[first : second + 1])
    # A graph's fourth column is often a small count of days or steps.
    is_count = source.options.format == "edges" and all(map(str.isdigit, layout.cells(second)))
    if not (is_named or further or is_count or _holds_no_values(layout, second)):
        raise _may_be_imaginary(source, layout, first, second)
    source.assume(f"left out all after column {first + 1}", "variable")
    return [first]


def _holds_no_values(layout: Layout, place: int) -> bool:
    """Whether a column holds words, or seconds since 1970."""
    cells = layout.cells(place)
    are_times = bool(cells) and all(re.fullmatch(r"[1-9]\d{8,18}(\.\d*)?", cell) for cell in cells)
    return are_times or not layout.is_numeric(place)


def _doubt_entries(source: Source, layout: Layout, places: list[int]) -> None:
    """Refuse what may as well be a dense table, with only the options that could read it."""
    option = source.option("format")
    strays = [cell for place in places[:2] for cell in layout.cells(place) if not _INDEX.fullmatch(cell)]
    if len(places) in (2, 3):
        if strays and all(all(map(is_number, layout.cells(place))) for place in places[1:]):
            line = layout.line if strays[0] in layout.sample[0] else None
            cause = f"{quoted(strays[0])} is not an index, which is a whole number from 0 up"
            raise source.error(f"{cause}; if the file is a dense matrix, set {option} to table", line)
        if not strays and (sign := _sign_of_dense(layout, places)):
            kind = "triplets for a row and a column on each line" if layout.header else _ENTRIES
            raise source.error(
                f"it may be a dense table, since {sign}; set {option} to table if it is, or to {kind}",
                layout.line,
            )
        return
    fixes = []
    if layout.sample and (strays or len(places) < 2 or not _holds_no_values(layout, places[3])):
        fixes.append("to table for a dense matrix")
    if len(places) > 3 and not strays:
        fixes.append(f"to {_ENTRIES}")
    count = f"{len(places)} column{'' if len(places) == 1 else 's'}"
    fix = f"; set {option} {', or '.join(fixes)}" if fixes else ""
    raise source.error(
        f"it has {count}, and entries need 2 or 3, or a header such as row,col,value{fix}", layout.line
    )


def _stem(names: list[str]) -> str | None:
    """What names such as c1, c2, c3 have in common, with a # for the number."""
    stems = {re.sub(r"\d+$", "#", name.lower()) for name in names}
    return stems.pop() if len(stems) == 1 and len(names) > 1 else None


def _sign_of_dense(layout: Layout, places: list[int]) -> str | None:
    """Why two or three columns that begin with whole numbers may not be entries."""
    if not layout.sample:
        return None
    names = [layout.header[place] for place in places] if layout.header else []
    if names and layout.header[0] == "" and not layout.is_numeric(0):
        return "its rows have names"
    cells = [[row[place] for place in places] for row in layout.sample]
    are_whole = all(cell.isdecimal() and len(cell) < 19 for row in cells for cell in row)
    if names == list(map(str, range(len(cells)))) and are_whole:
        return "it is square, and pandas wrote it with no names for its columns"
    if (stem := _stem(names)) is not None:
        stem = stem.removesuffix("#")
        if stem in _STEMS_OF_SAMPLES or (len(places) == 3 and stem not in _STEMS_OF_TOOLS):
            return "its columns are numbered alike"
    if len(places) == 2 or (names and (_bare(names[2]) in _MEASURES or names[0].lower().endswith("id"))):
        return None
    rows, columns, values = (layout.cells(place) for place in places)
    zeros = sum(_ZERO.fullmatch(cell) is not None for cell in values)
    if names and (zeros or len(set(zip(rows, columns, strict=True))) < len(rows)):
        return "as entries it would list zeros or repeats"
    are_all_unlike = are_whole and len({*rows, *columns, *values}) == 3 * len(rows)
    if len(rows) == 3 and (zeros or are_all_unlike or cells == [rows, columns, values]):
        return "it is square, and unlike a graph of three edges"
    if len(rows) > 1 and are_all_unlike and all(int(b) - int(a) == 1 for a, b in pairwise(chain(*cells))):
        return "its cells count up"
    # In a table of counts all columns are alike. A graph's weights are seldom 0, and its nodes are many.
    shares = [
        sum(_ZERO.fullmatch(cell) is not None for cell in cells) / len(rows) for cells in (rows, columns)
    ]
    if len(rows) > 1 and zeros >= len(rows) / 4 and min(shares) >= 1 / 5:
        return "each of its columns has many zeros"
    return None
