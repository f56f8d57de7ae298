"""Which columns of a table hold a matrix's entries, and whether the table lists entries at all."""

import re
from itertools import chain, pairwise, permutations
from typing import NamedTuple

from kofn.formats.ids import are_asked_for
from kofn.formats.source import Source, quoted
from kofn.formats.table_layout import (
    GRAPH_NAMES,
    ID_NAME,
    INDEX,
    INDEX_NAME,
    SINCE_1970,
    THINGS,
    Layout,
    bare,
    index_names,
    names_thing,
    names_time,
)
from kofn.formats.text.numbers import is_number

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
_NEVER_VALUES = {"", "id", "index", "time", "timestamp", "date"}
NO_VALUES = "none"
"""As the option ``variable``, this gives every entry the value 1."""
_IMAGINARY = re.compile(r"(?i:(?<![a-z])(im|imag|imaginary)(part)?(?![a-z]))|(?<=[a-z])Im(ag)?(?![a-z])")
_STEMS_OF_TOOLS = {"", "_c", "v", "x", "var", "col", "column", "column_", "field"}  # For unnamed columns.
_STEMS_OF_SAMPLES = {"c", "s", "cell", "cell_", "sample", "sample_", "feature", "feature_"}
_ENTRIES = "triplets for a matrix's entries, or to edges for a square graph whose nodes count from 0"
_MOST_PAIRED = 20  # The columns among which real and imaginary parts are looked for.
_ZERO = re.compile(r"[-+]?0+([.,]0*)?([eEdD][-+]?\d+)?")


class Columns(NamedTuple):
    """The columns of a table that hold the entries, and whether those are a graph's edges."""

    places: list[int]
    """The columns of the row and column indices, then of any values and imaginary parts."""
    is_graph: bool


def find_columns(source: Source, layout: Layout) -> Columns:
    """Find the columns' roles: as in an earlier shard, or by their names, or else by their order."""
    earlier = source.precedent
    if earlier.places and layout.width == earlier.width and tuple(layout.header) in ((), earlier.header):
        return Columns(list(earlier.places), earlier.is_graph)
    if earlier.header and sorted(set(layout.header)) == sorted(earlier.header):
        return Columns([layout.header.index(earlier.header[i]) for i in earlier.places], earlier.is_graph)
    places, is_graph = _named(source, layout) or _by_position(source, layout)
    if source.options.variable == NO_VALUES and NO_VALUES not in layout.header:
        source.heed("variable")
        places = places[:2]
    if source.options.lists_entries:
        is_graph = source.options.format == "edges"
    if (0 in places) != source.options.index_column:
        source.heed("index_column")
    source.settle(header=tuple(layout.header), width=layout.width, places=tuple(places), is_graph=is_graph)
    return Columns(places, is_graph)


def _named(source: Source, layout: Layout) -> Columns | None:
    header = layout.header
    names = [bare(name) for name in header]
    if (pair := index_names(names)) is None:
        return None
    places = [names.index(name) for name in pair]
    imaginary = [i for i, name in enumerate(header) if _IMAGINARY.search(name)][:1]
    if any(header.count(name) > 1 for name in header if name):
        raise source.error(f"its header names a column twice: {', '.join(header)}")
    others = {header[i]: i for i in range(len(names)) if i not in places + imaginary}
    if source.options.variable == NO_VALUES and NO_VALUES not in header:
        return Columns(places, pair in GRAPH_NAMES)
    if source.options.variable is None:
        others = {name: i for name, i in others.items() if _may_be_values(source, layout, i)}
    twos = permutations(list(others.values())[:_MOST_PAIRED], 2)
    pairs = {_both(*two): two for two in twos if _are_parts(header, *two)}
    if source.options.variable in pairs:
        source.heed("variable")
        places += pairs[source.options.variable]
    elif pairs and not imaginary and source.options.variable is None:
        raise _may_be_imaginary(source, layout, *next(iter(pairs.values())))
    elif others:
        places.append(source.choose(others, "value column", lambda name: bare(name) in _VALUE_NAMES))
        if names[places[2]] not in _VALUE_NAMES and source.options.variable is None:
            source.assume(f"took the column {header[places[2]]} for the values")
        if names[places[2]] in _REAL_NAMES or _REAL_NAMES.isdisjoint(names):
            places += imaginary
    elif imaginary:
        raise source.error(f"it has the column {header[imaginary[0]]} and no real parts; add a column re")
    return Columns(places, pair in GRAPH_NAMES)


def _may_be_values(source: Source, layout: Layout, place: int) -> bool:
    name = bare(layout.header[place])
    is_possible = name not in _NEVER_VALUES and (name in _VALUE_NAMES or layout.is_numeric(place))
    return is_possible and not _is_no_value(source, layout, place)


def _is_no_value(source: Source, layout: Layout, place: int) -> bool:
    """Whether a column beside the indices holds times or ids, or is Gephi's empty one. That is noted."""
    name, cells = layout.header[place], layout.cells(place)
    is_blank = name.lower() in ("label", "timeset") and bool(cells) and not any(cells)
    is_id = ID_NAME.fullmatch(name) is not None and all(map(INDEX.fullmatch, cells))
    if found := is_blank or is_id or layout.is_time(place):
        source.assume(f"left out the column {name}", "variable")
    return found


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
    indexed, wanted = source.options.index_column, source.options.variable
    places = list(range(header[:1] == [""] if indexed is None else indexed, layout.width))
    if wanted in header and len(places) > 2 and header.index(wanted) in places:
        source.heed("variable")
        places.remove(value := header.index(wanted))
        places = [*_arranged(source, layout, places)[:2], value]
    elif header:
        places = _arranged(source, layout, places)
    if wanted == NO_VALUES and source.options.lists_entries:
        places = places[:2]
    elif len(places) == 3 and wanted == str(places[2] + 1):
        source.heed("variable")
    if not (source.options.lists_entries or layout.lists_entries):
        _doubt_entries(source, layout, places)
    if len(places) < 2:
        raise source.error("it has 1 column, and entries need a row and a column each", layout.line)
    if len(places) > 3:
        places = places[:2] + _values_among(source, layout, places[2:])
    is_bare = len(places) == 3 and not (header or wanted or layout.lists_entries)
    if is_bare and all(map(SINCE_1970.fullmatch, layout.cells(places[2]))):
        source.warn(
            f"took column {places[2] + 1} for values, although it looks like times; set "
            f"{source.option('variable')} to {NO_VALUES} to leave it out, or to {places[2] + 1} to keep it"
        )
    is_graph = not (header or layout.lists_entries or source.options.format == "triplets")
    meaning = ("source", "target", "weight") if is_graph else ("row", "column", "value")
    names = f" {', '.join(layout.names(places))}" if header else ""
    source.assume(
        f"took its columns{names} for {', '.join((*meaning, 'imaginary part')[: len(places)])}", "format"
    )
    return Columns(places, is_graph)


def _arranged(source: Source, layout: Layout, places: list[int]) -> list[int]:
    """Drop a wide table's times, remarks and row numbers, and order the other columns by their names."""
    header, kept = layout.header, list(places)
    for place in reversed(places):
        is_named_time = names_time(header[place])
        if len(kept) > 3 and (is_named_time or (place in places[3:] and not layout.is_numeric(place))):
            source.assume(f"left out the column {header[place]}")
            kept.remove(place)
    measures = [place for place in kept if bare(header[place]) in _MEASURES]
    if len(kept) > 2 and kept[0] == 0 and source.options.index_column is None:
        is_plain = all(names_thing(header[place]) for place in kept[1:3])
        is_likely = len(kept) > 3 and (measures or source.options.lists_entries) and kept[2] not in measures
        if (is_plain or is_likely) and _numbers_rows(layout, 0, in_any_order=is_plain):
            source.assume(f"left out the column {header[kept.pop(0)]}", "index_column")
    has_ids = all(names_thing(header[i]) for i in kept[:2])
    if len(kept) > 2 and (source.options.lists_entries or measures or has_ids):
        idle = [i for i in kept[2:] if layout.is_time(i) or _numbers_rows(layout, i, in_any_order=True)]
        kept = [place for place in kept if not (place in idle and _is_no_value(source, layout, place))]
    elif len(kept) == 3 and layout.is_time(kept[2]):
        source.assume(f"left out the column {header[kept.pop()]}", "variable")
    if len(kept) == 3 and layout.is_time(kept[0]) and all(names_thing(header[i]) for i in kept[1:]):
        source.assume(f"left out the column {header[kept.pop(0)]}")
    if len(kept) == 3 and len(measures) == 1:
        kept = [place for place in kept if place not in measures] + measures
    if len(kept) > 1 and (bare(header[kept[0]]) in ("col", "column") or bare(header[kept[1]]) == "row"):
        kept[:2] = kept[1], kept[0]
    return kept


def _numbers_rows(layout: Layout, place: int, *, in_any_order: bool) -> bool:
    """Whether a column is a running id that pandas or a database added."""
    name, cells = layout.header[place], layout.cells(place)
    if name.lower() == "unnamed: 0":
        return True
    if not (ID_NAME.fullmatch(name) or INDEX_NAME.fullmatch(name)) or bare(name) in THINGS:
        return False
    if in_any_order:
        return len(set(cells)) == len(cells) > 0
    are_whole = len(cells) > 2 and all(map(str.isdecimal, cells))
    return are_whole and all(a < b for a, b in pairwise(map(float, cells)))


def _values_among(source: Source, layout: Layout, places: list[int]) -> list[int]:
    """Take the first of ``places`` for the values, and refuse if the second may hold imaginary parts."""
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
    strays = [cell for place in places[:2] for cell in layout.cells(place) if not INDEX.fullmatch(cell)]
    if are_asked_for(source) or layout.is_typed or (len(places) > 1 and _are_names(layout, places)):
        strays = []
    if len(places) in (2, 3):
        if strays and all(all(map(is_number, layout.cells(place))) for place in places[1:]):
            line = layout.line if strays[0] in layout.sample[0] else None
            cause = f"{quoted(strays[0])} is not an index, which is a whole number from 0 up"
            fix = f"if it lists entries by name, set {source.option('ids')} to labels"
            raise source.error(f"{cause}; if the file is a dense matrix, set {option} to table; {fix}", line)
        if not strays and source.options.ids != "labels" and _has_row_ids(source, layout, places):
            raise source.error(
                f"its column {layout.header[0]} may name the rows of a dense table; set {option} to table "
                f"if it is, or to triplets if it is the entries' rows. If it only numbers the entries, "
                f"also set {source.option('index_column')} to yes",
                layout.line,
            )
        if not (strays or layout.is_typed or source.options.ids) and (sign := _sign_of_dense(layout, places)):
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


def _are_names(layout: Layout, places: list[int]) -> bool:
    """Whether words in the first two columns are the ids of entries, and not the names of dense rows."""
    first, second = (layout.cells(place) for place in places[:2])
    if not all(map(is_number, second)):
        return True
    if all(map(is_number, first)) or not all(map(INDEX.fullmatch, second)):
        return False
    return len(set(first)) < len(first) or (bool(layout.header) and names_thing(layout.header[places[1]]))


def _has_row_ids(source: Source, layout: Layout, places: list[int]) -> bool:
    """Whether a first column that is named as ids has no id twice, beside names that say nothing."""
    if not layout.header or places[0] != 0 or not names_thing(layout.header[0]):
        return False
    names, cells = layout.names(places[1:]), layout.cells(0)
    are_known = names_thing(names[0]) or (len(names) > 1 and bare(names[1]) in _MEASURES)
    return len(set(cells)) == len(cells) > 1 and not are_known and source.options.index_column is None


def _stem(names: list[str]) -> str | None:
    """What names such as c1, c2, c3 have in common, with a # for the number."""
    stems = {re.sub(r"\d+$", "#", name.lower()) for name in names}
    return stems.pop() if len(stems) == 1 and len(names) > 1 else None


def _sign_of_dense(layout: Layout, places: list[int]) -> str | None:
    """Why two or three columns that begin with whole numbers may not be entries."""
    if not layout.sample or not all(map(is_number, layout.cells(places[0]) + layout.cells(places[1]))):
        return None
    names = layout.names(places)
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
    if len(places) == 2 or (names and (bare(names[2]) in _MEASURES or names[0].lower().endswith("id"))):
        return None
    rows, columns, values = (layout.cells(place) for place in places)
    zeros = _zeros(values)
    if names and (zeros or len(set(zip(rows, columns, strict=True))) < len(rows)):
        return "as entries it would list zeros or repeats"
    are_all_unlike = are_whole and len({*rows, *columns, *values}) == 3 * len(rows)
    if len(rows) == 3 and (zeros or are_all_unlike or cells == [rows, columns, values]):
        return "it is square, and unlike a graph of three edges"
    if len(rows) > 1 and are_all_unlike and all(int(b) - int(a) == 1 for a, b in pairwise(chain(*cells))):
        return "its cells count up"
    # In a table of counts all columns are alike. A graph's weights are seldom 0, and its nodes are many.
    if len(rows) > 1 and zeros >= len(rows) / 4 and min(_zeros(rows), _zeros(columns)) >= len(rows) / 5:
        return "each of its columns has many zeros"
    return None


def _zeros(cells: list[str]) -> int:
    return sum(_ZERO.fullmatch(cell) is not None for cell in cells)
