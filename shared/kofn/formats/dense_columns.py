"""Which columns of a dense table hold values, and which holds the ids of its rows."""

import re
from decimal import Decimal
from itertools import pairwise

from kofn.formats.dropping import dropped
from kofn.formats.source import Source
from kofn.formats.table_layout import (
    ID_NAME,
    INDEX,
    INDEX_NAME,
    Layout,
    bare,
    index_names,
    names_annotation,
    names_gene,
    names_thing,
)
from kofn.formats.text.numbers import is_number

_LOCUS = ("chr|seqname", "start", "end|stop")
_MEASURED = re.compile(r"start|end|stop|len|width|size|gc|(peak|feature|probe)$", re.IGNORECASE)
_FEWEST_SAMPLES = 3


def is_plainly_dense(layout: Layout) -> bool:
    """Whether a table has a name for each row and, beside them, annotations or several named samples."""
    header = layout.header
    if len(header) <= _FEWEST_SAMPLES or index_names([bare(name) for name in header]):
        return False
    names = layout.cells(0)
    if names_annotation(header[0]):  # A few genes have the same symbol.
        has_ids = len(set(names)) > 0.6 * len(names)
    else:
        has_ids = len(set(names)) == len(names) and not all(map(is_number, names))
    if not has_ids or (names_thing(header[1]) and not names_annotation(header[1])):
        return False
    samples = [place for place in range(1, layout.width) if not names_annotation(header[place])]
    return bool(samples) and all(map(layout.is_numeric, samples[:_FEWEST_SAMPLES]))


def dense_columns(source: Source, layout: Layout, index: int | None = None) -> tuple[int | None, list[int]]:
    """Find the column of a dense table that has its rows' ids, if any, and those that hold values.

    ``index`` is a column that the file itself declares to be the index.
    """
    source.heed("index_column")
    header, told, wanted = layout.header, source.options.index_column, source.options.variable
    chosen = None if wanted is None else source.choose({name: i for i, name in enumerate(header)}, "column")
    if told is not None:
        index = 0 if told else None
    elif index is None and header[:1] == [""] and layout.width > 1:
        source.assume("took its first column for an index", "index_column")
        index = 0
    unwanted = {index, chosen, *_left_out(source, layout)}
    others = [place for place in range(layout.width) if place not in unwanted]
    words = [place for place in others if (place == 0 or header) and not layout.is_numeric(place)]
    numeric = [place for place in others if place not in words]
    if index is None and told is None and len(numeric) + (chosen is not None) > 1:
        index = _id_column(source, layout, numeric, is_needed=chosen is None)
    if index is None and words:
        named = [place for place in words if header and names_thing(header[place])]
        index = next(iter(named), 0 if 0 in words else None)
    for place in words if chosen is None else ():
        what = "took column {} for labels" if place == index else "left out column {}"
        source.assume(f"{what.format(place + 1)}, which holds words")
    places = [place for place in numeric if place != index] if chosen is None else [chosen]
    if not places:
        raise source.error("it has no column of values")
    source.settle(index=index, width=layout.width)
    return index, places


def _left_out(source: Source, layout: Layout) -> list[int]:
    """Find the columns that ``drop`` names, and the annotations that cannot be values.

    An annotation cannot be values if the table gives each row's locus, or if it is not all numbers. A
    measurement with a gap is not left out for that.
    """
    header = layout.header
    (marks,) = dropped(source, header)
    described = [place for place, name in enumerate(header) if place and names_annotation(name)]
    names = " ".join(header[place].lower() for place in [0, *described]) if described else ""
    has_locus = source.options.drop is None and all(re.search(word, names) for word in _LOCUS)
    idle = [
        place
        for place in described
        if (has_locus or not (_MEASURED.search(header[place]) or all(map(is_number, layout.cells(place)))))
        and (layout.is_numeric(place) or not names_thing(header[place]))  # Words may be the rows' ids.
    ]
    if idle:
        source.assume(f"left out the annotations {', '.join(layout.names(idle))}")
    return [*idle, *marks.nonzero()[0].tolist()]


def _stands_apart(layout: Layout, numbers: list[Decimal]) -> bool:
    """Whether a first column of distinct whole numbers is unlike the counts beside it."""
    counts = [cell for row in layout.sample for cell in row[1:] if cell.isdecimal()]
    rises = len(numbers) > 9 and all(a < b for a, b in pairwise(numbers))
    is_above = len(numbers) > 2 and bool(counts) and min(numbers) > 10 * max(map(Decimal, counts))
    return rises or is_above


def _id_column(source: Source, layout: Layout, places: list[int], *, is_needed: bool) -> int | None:
    """The column of numbers that are ids. Where that is in doubt, it is refused if the answer is needed."""
    header, earlier = layout.header, source.precedent
    if earlier.index in places and earlier.width == layout.width:
        return earlier.index
    for place in places:
        name = header[place] if header else ""
        is_weak = INDEX_NAME.fullmatch(name) is not None
        is_strong = ID_NAME.fullmatch(name) is not None
        if name and place == 0:
            is_strong = names_thing(name) or name.lower() == "node" or layout.is_time(0)
        if not (place == 0 or is_weak or is_strong):
            continue
        if not all(map(INDEX.fullmatch, cells := layout.cells(place))):
            continue
        numbers = [Decimal(cell.replace(",", ".").lower().replace("d", "e")) for cell in cells]
        are_distinct, are_digits = len(set(numbers)) == len(numbers), all(map(str.isdigit, cells))
        start = min(numbers, default=2)
        is_numbering = start in (0, 1) and are_distinct and max(numbers) - start + 1 == len(numbers)
        counts = is_numbering and numbers == sorted(numbers)
        if (is_weak and counts) or (is_strong and are_distinct and (are_digits or ID_NAME.fullmatch(name))):
            source.assume(f"took the column {name} for the rows' ids", "index_column")
            return place
        if not (are_digits and is_needed):
            continue
        choices = "yes or no" if place == 0 else "no, or remove the column"
        fix = f"set {source.option('index_column')} to {choices}"
        if is_weak or (counts and len(cells) > 1 and not earlier.format):
            raise source.error(f"column {place + 1} may be an index or a vector; {fix}")
        stands_out = not all(row[-1].isdigit() for row in layout.sample) and are_distinct and bool(header)
        is_apart = bool(header) and are_distinct and not source.is_vector and _stands_apart(layout, numbers)
        is_odd = len(cells) > 3 and not earlier.format and (is_numbering or stands_out)
        if is_strong or names_gene(name) or is_odd or (is_apart and not earlier.format):
            source.warn(f"took column {place + 1} for values, although it may hold ids; {fix}")
    return None
