"""A check of every line of a large text against a grammar, at over a gigabyte a second.

scipy's Matrix Market reader is fast, and ignores whatever follows a number's valid start. It is
trusted only with files that pass this check.

Each class of characters becomes a string of bits, one for each byte. A *cursor* is such a string
with a bit set in each line, so one operation advances in all lines at once. Adding a cursor to a
class carries it through a run of that class.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kofn._types import Array
from kofn.formats.snapshot import FileBytes
from kofn.kernels.dense import cores

_CHUNK = 1 << 21
_MARKS = (b"\n", b" \t\r", b".", b"+-", b"eE")


class _Classes(NamedTuple):
    """The bit strings of the character classes. Each ends in at least one extra clear bit."""

    newline: Array
    blank: Array
    point: Array
    sign: Array
    e: Array
    digit: Array


def count_lines(data: bytes | FileBytes, start: int, indices: int, values: int) -> int | None:
    """The lines from ``start`` on that are not blank, if each is so many indices and then plain numbers.

    There must be an index or more, and the last line must end in a newline.
    """
    bounds = [start]
    while bounds[-1] < len(data):
        bounds.append(data.find(b"\n", bounds[-1] + _CHUNK) + 1 or len(data))
    seen = set(b"\n")  # Each mark costs a pass, so one is looked for only once a chunk has held it.

    def count(span: tuple[int, int]) -> int | None:
        chunk = data[span[0] : span[1]]
        text = np.frombuffer(chunk, np.uint8)
        if (lines := _count(_classes(text, seen), indices, values)) is None:
            seen.update(mark for mark in b"".join(_MARKS) if mark in chunk)
            return _count(_classes(text, seen), indices, values)
        return lines

    # Once glibc has freed a block this large, it keeps the memory of smaller ones for reuse. Otherwise
    # every chunk's arrays are new pages, and the faults add nearly half to the work.
    np.empty(8 * _CHUNK, np.uint8)
    with ThreadPoolExecutor(min(4, cores())) as pool:
        counts = list(pool.map(count, pairwise(bounds)))
    return None if None in counts else sum(filter(None, counts))


def _classes(text: Array, seen: set[int]) -> _Classes:
    """A character that is left out of every class stops its line's cursor, and so fails the check."""
    padded = np.empty((len(text) // 64 + 1) * 64, bool)
    mask, padded[len(text) :] = padded[: len(text)], False

    def bits(compare: np.ufunc, source: Array, value: int) -> Array:
        compare(source, value, out=mask)
        return np.packbits(padded, bitorder="little").view("<u8")

    def any_of(marks: bytes) -> Array:
        found = [bits(np.equal, text, mark) for mark in marks if mark in seen]
        return reduce(np.bitwise_or, found) if found else np.zeros(len(padded) // 64, np.uint64)

    digit = bits(np.less, np.subtract(text, ord("0"), out=mask.view(np.uint8)), 10)
    return _Classes._make([*map(any_of, _MARKS), digit])


def _advanced(cursor: Array) -> Array:
    moved: Array = cursor << 1
    moved[1:] |= cursor[:-1] >> 63
    return moved


def _through(cursor: Array, run: Array, onto: Array) -> Array:
    """Past any run, for the cursors that then stand on the class ``onto``. The others are lost.

    A run of more than a whole word may lose its cursor too, which only fails the check.
    """
    total: Array = cursor + run
    total[1:] += total[:-1] < cursor[:-1]
    total &= onto
    return total


def _count(classes: _Classes, indices: int, values: int) -> int | None:
    newline, blank, point, sign, e, digit = classes
    no_digit, numeral = ~digit, digit | point | sign
    cursor = _advanced(newline)
    cursor[0] |= 1
    if (cursor & blank).max():
        cursor = _through(cursor, blank, ~blank)
    empty = cursor & newline
    cursor &= digit
    for field in range(indices + values):
        if field:
            cursor = _through(cursor & blank, blank, digit if field < indices else numeral)
        if field < indices:
            cursor = _through(cursor, digit, no_digit)
            continue
        # scipy itself refuses a leading plus, and a number with no digit before its exponent.
        for optional in (sign, point):
            cursor = _through(cursor, digit | (cursor & optional), no_digit)
        at_e = cursor & e
        exponent = _advanced(at_e)
        cursor ^= at_e
        cursor |= _through(exponent, digit | (exponent & sign), no_digit) & _advanced(digit)
    if (cursor & blank).max():
        cursor = _through(cursor, blank, newline)
    return int(np.bitwise_count(cursor).sum()) if np.array_equal(cursor | empty, newline) else None
