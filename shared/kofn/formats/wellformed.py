"""Checking every line of a large text against a grammar, at over a gigabyte a second.

scipy's Matrix Market reader is fast, and ignores whatever follows a number's valid start. It is
trusted only with files that pass this check.

Each class of characters becomes a string of bits, one for each byte. A *cursor* is such a string
with a bit set in each line, so one operation advances in all lines at once. Adding a cursor to a
class carries it through a run of that class.
"""

import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from kofn._types import Array

_CHUNK = 1 << 21


def count_lines(data: bytes | mmap.mmap, start: int, indices: int, values: int) -> int | None:
    """The lines from ``start`` on that are not blank, if each is so many indices and then plain numbers."""
    bounds = [start]
    while bounds[-1] < len(data):
        bounds.append(data.find(b"\n", bounds[-1] + _CHUNK) + 1 or len(data))
    chunks = [np.frombuffer(data, np.uint8, end - begin, begin) for begin, end in pairwise(bounds)]
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        counts = list(pool.map(lambda chunk: _count(chunk, indices, values), chunks))
    return None if None in counts else sum(filter(None, counts))


def _bits(mask: Array) -> Array:
    """With a clear bit or more after the last byte."""
    packed = np.packbits(mask, bitorder="little")
    return np.concatenate([packed, np.zeros(8 - len(packed) % 8, np.uint8)]).view("<u8")


def _advanced(cursor: Array) -> Array:
    moved: Array = cursor << 1
    moved[1:] |= cursor[:-1] >> 63
    return moved


def _through(cursor: Array, run: Array) -> Array:
    """Past any run. A run of more than a whole word may lose its cursor, which only fails the check."""
    total: Array = cursor + run
    total[1:] += (total[:-1] < cursor[:-1]).astype(np.uint64)
    total |= run
    total ^= run
    return total


def _past(cursor: Array, optional: Array) -> Array:
    hit = cursor & optional
    return np.asarray((cursor ^ hit) | _advanced(hit))


def _count(text: Array, indices: int, values: int) -> int | None:
    if text[-1] != ord("\n"):
        text = np.append(text, np.uint8(ord("\n")))
    scratch, mask = np.empty_like(text), np.empty(len(text), bool)

    def where(values: Array, byte: str) -> Array:
        return _bits(np.equal(values, ord(byte), out=mask))

    newline, point, space = (where(text, byte) for byte in "\n. ")
    e = where(np.bitwise_or(text, 0x20, out=scratch), "e")
    sign = where(np.bitwise_and(np.subtract(text, ord("+"), out=scratch), 0xFD, out=scratch), "\0")
    digit = _bits(np.less(np.subtract(text, ord("0"), out=scratch), 10, out=mask))
    starts = _advanced(newline)
    starts[0] |= 1

    def count(blanks: Array) -> int | None:
        cursor = _through(starts, blanks) if (starts & blanks).any() else starts
        empty = cursor & newline
        for field in range(indices + values):
            if field:
                cursor = _through(cursor & blanks, blanks)
            if field < indices:
                cursor = _through(cursor & digit, digit)
                continue
            # scipy itself refuses a leading plus, and a number with no digit before its exponent.
            cursor = _past(cursor, sign) & (digit | point)
            cursor = _through(_past(_through(cursor, digit), point), digit)
            exponent = _past(_advanced(at_e := cursor & e), sign)
            cursor = (cursor ^ at_e) | _through(exponent & digit, digit)
        ends = _through(cursor, blanks) if (cursor & blanks).any() else cursor
        return int(np.bitwise_count(ends).sum()) if np.array_equal(ends | empty, newline) else None

    return count(space) or count(space | where(text, "\t") | where(text, "\r"))
