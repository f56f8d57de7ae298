"""The reader of LIBSVM (SVMlight) files. Each line is a row: its label, then index:value pairs."""

import re
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kofn._types import Array
from kofn.formats.entries import Entries, assemble, assemble_unsized, guess_base, positions
from kofn.formats.source import Source, numbered_lines, quoted
from kofn.formats.text import numbers
from kofn.formats.text.sizeline import whole_numbers

_PAIR = re.compile(r"([0-9]{1,18}):([^:,]+)")
_SAID_BASE = re.compile(r"^# Column indices are (zero|one)-based", re.MULTILINE)  # scikit-learn's comment.


class _Rows(NamedTuple):
    """The parsed entries, with the numbers of the lines that are rows or may be."""

    lines: Array
    """The numbers of the lines that hold a label or a value."""
    entry_lines: Array
    features: Array
    values: Array
    spaces: list[int]
    """Lines of one space, as scikit-learn writes a row with no label and no value."""
    blanks: list[int]
    """Other lines with nothing on them."""
    doubtful: list[int]
    """The blank lines that may be rows: all, unless they are quite empty and each row has one label."""


def read(source: Source) -> Any:
    """Read rows × features as a COO array, or a dense column of labels if ``variable`` is "labels"."""
    text = source.text()
    size_line, sizes = _size_line(source, text)
    found = _parse(source, text, size_line)
    height = sizes[0] if sizes else source.options.shape[0] if source.options.shape else None
    lines = _row_lines(source, found, height)
    if not len(lines):
        raise source.nothing("it holds no rows")
    if source.options.variable and source.choose({"features": False, "labels": True}, "part"):
        return _labels(source, text, lines)
    rows, columns = np.searchsorted(lines, found.entry_lines), found.features
    entries = Entries(rows, columns, found.values, lambda entry: int(found.entry_lines[entry]))
    said = _SAID_BASE.search(text, 0, 1000)
    base = int(said[1] == "one") if said and source.options.base is None else None
    if sizes:
        if len(lines) != height:
            cause = f"it has {len(lines):,} rows, but line {size_line} promises {height:,}"
            raise source.error(f"{cause}; it is truncated, or that line needs correcting")
        base = guess_base(source, [columns]) if base is None else base
        source.settle(has_size_line=True)
        A = assemble(source, entries._replace(rows=rows + base), (sizes[0], sizes[1]), base)
    else:
        # Shards are counted alike, and a later one may lack the comment.
        base = None if source.is_shard and base else base
        A = assemble_unsized(source, entries, height=len(lines), base=base)
    places = positions(A.row, A.col, A.shape)
    order = np.argsort(places, kind="stable")
    twice = order[1:][np.diff(places[order]) == 0]
    if len(twice):
        raise source.error(f"feature {columns[twice[0]]} is given twice", entries.line_of(twice[0]))
    source.assume('dropped the labels, which "labels" names', "variable")
    return A


def _labels(source: Source, text: str, lines: Array) -> Any:
    """The one label of each row."""
    wanted, labels = set(lines.tolist()), []
    for number, line in numbered_lines(text):
        if number in wanted:
            label = next(iter(line.partition("#")[0].split()), ":")
            if ":" in label or "," in label:
                problem = "no label" if ":" in label else f"several labels, {quoted(label)}"
                raise source.error(f"this row has {problem}, and a vector needs one for each row", number)
            labels.append(numbers.parse(source, number, label))
    return np.array(labels)[:, None]


def _filled(text: str) -> Iterator[tuple[int, str]]:
    return ((n, line) for n, line in numbered_lines(text) if line.partition("#")[0].strip())


def _size_line(source: Source, text: str) -> tuple[int, list[int]]:
    """The last line that is no row, and the rows, columns and perhaps labels that it counts."""
    skip = source.options.skip
    if skip:  # A line with values is a row, whatever is skipped in tables.
        skip = min(skip, next((n - 1 for n, line in _filled(text) if _PAIR.search(line)), skip))
    if skip == source.options.skip:
        source.heed("skip")
    number, line = next(((n, line) for n, line in _filled(text) if n > (skip or 0)), (0, ""))
    sizes = whole_numbers(line)
    if len(sizes) > 1 and len(line.partition("#")[0].split()) > 1:
        return number, sizes
    if sizes and skip is None and source.precedent.format is None:  # 3 or 3,4,5 may be a row's labels.
        below = [row.split()[0] for n, row in _filled(text) if n > number]
        if sizes[0] == len(below) > 1 and line.strip() not in below:
            fix = f"set {source.option('skip')} to {number} if it counts rows, or to 0 if it is an empty row"
            raise source.error(f"{quoted(line)} may be a label or a size; {fix}", number)
    return skip or 0, []


def _parse(source: Source, text: str, after: int) -> _Rows:
    lines, counts, features, values = array("q"), array("q"), array("q"), array("d")
    spaces: list[int] = []
    blanks: dict[int, str] = {}
    is_labelled, ended = True, text.count("\n")
    for number, line in numbered_lines(text):
        if number <= after:
            continue
        if not (fields := re.sub(r":\s+(?![0-9]+:)", ":", line.partition("#")[0]).split()):
            if line == " " and number <= ended:
                spaces.append(number)
            elif "#" not in line and number <= ended:
                blanks[number] = line
            continue
        labels = [] if ":" in fields[0] else fields.pop(0).split(",")
        if not all(map(numbers.is_number, labels)):
            raise source.error(f"the label {quoted(','.join(labels))} is not a number", number)
        is_labelled &= len(labels) == 1
        before = len(values)
        for field in fields:
            if pair := _PAIR.fullmatch(field):
                value = numbers.parse(source, number, pair[2])
                if isinstance(value, complex):
                    raise source.error(f"{quoted(field)} is complex, and LIBSVM's values are real", number)
                features.append(int(pair[1]))
                values.append(value)
            elif not field.startswith("qid:"):
                fix = f"; if it is a feature whose value is 1, write {field}:1" if field.isdigit() else ""
                raise source.error(f"{quoted(field)} is not index:value{fix}", number)
        lines.append(number)
        counts.append(len(values) - before)
    doubtful = [number for number, line in blanks.items() if line or not is_labelled]
    entry_lines = np.repeat(np.array(lines), np.array(counts))
    return _Rows(
        np.array(lines), entry_lines, np.array(features), np.array(values), spaces, list(blanks), doubtful
    )


def _row_lines(source: Source, found: _Rows, height: int | None) -> Array:
    """The lines that are rows. Whether blank ones are is settled by ``height``, where that is known."""
    inner = [line for line in found.blanks if len(found.lines) and line < found.lines[-1]]
    readings: tuple[list[int], ...] = (found.spaces, found.spaces + inner, found.spaces + found.blanks, [])
    empty = next((lines for lines in readings if len(found.lines) + len(lines) == height), None)
    if empty is None:
        empty = found.spaces
        between = [line for line in inner if line > found.lines[0]]
        if doubtful := set(between) & set(found.doubtful):
            fix = "put a label such as 0 on it if it is one, or remove it"
            raise source.error(
                f"this blank line may be a row with no label and no value; {fix}", min(doubtful)
            )
        if between:
            source.assume(f"skipped the blank line {between[0]}, and any others, for want of a label")
        elif found.doubtful:
            source.assume(f"skipped the blank line {found.doubtful[0]}, which may be an empty row", "shape")
    if empty:
        source.assume(f"took line {min(empty)}, and any like it, for an empty row")
    return np.sort(np.concatenate([found.lines, np.array(empty, np.int64)]))
