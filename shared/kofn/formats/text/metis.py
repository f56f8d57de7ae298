"""The reader of METIS graphs: a line of counts, then a line for each node that lists its neighbours."""

import re
from array import array
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from kofn.errors import InputError
from kofn.formats.entries import Entries, assemble
from kofn.formats.source import Source, numbered_lines, quoted
from kofn.formats.text import numbers

_COUNTS = re.compile(r"\s*([0-9]{1,18})\s+([0-9]{1,18})(?:\s+([01]{1,3})(?:\s+([0-9]{1,4}))?)?\s*")
_SUFFIXES = (".graph", ".metis", ".mgraph", ".chaco")


class _Counts(NamedTuple):
    """What the line of counts says."""

    line: int
    nodes: int
    edges: int
    own_fields: int
    """A node's size and weights, which come before its neighbours."""
    is_weighted: bool


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("%", "#"))


def _header(text: str) -> _Counts | None:
    filled = ((n, line) for n, line in numbered_lines(text) if line.strip() and not _is_comment(line))
    number, line = next(filled, (0, ""))
    if not (counts := _COUNTS.fullmatch(line)):
        return None
    has_size, has_weights, is_weighted = (flag == "1" for flag in (counts[3] or "").zfill(3))
    weights = max(1, int(counts[4] or 1)) if has_weights else 0
    return _Counts(number, int(counts[1]), int(counts[2]), has_size + weights, is_weighted)


def is_metis(source: Source, start: str) -> bool:
    """Tell whether a file is a METIS graph, although the format has no signature.

    An edge list may begin alike, but is unlikely to have the right counts and to be symmetric.
    """
    header = _header(start)
    if header is None or not header.nodes:
        return False
    lines = [line for line in start.split("\n")[header.line : -1] if not _is_comment(line)]
    widths = {len(line.split()) for line in lines} - {0}
    is_like_edges = widths in ({2}, {3})
    if source.suffix in _SUFFIXES and widths and not is_like_edges:
        return True
    if sum(bool(line.strip()) for line in lines) > header.nodes or header.nodes > len(source.data):
        return False
    if is_like_edges and source.precedent.places:
        return False
    try:
        A = read(replace(source, notes=[]))
    except InputError:
        return False
    if source.suffix in _SUFFIXES or source.precedent.format == "metis":
        return True
    if is_like_edges and header.nodes <= 3 and not A.diagonal().any():
        fix = f"set {source.option('format')} to metis or to edges"
        raise source.error(f"it may be a METIS graph or an edge list; {fix}", header.line)
    return bool(A.nnz) and not A.diagonal().any()


def read(source: Source) -> Any:
    """Read the adjacency matrix as a COO array, without the nodes' weights. An unweighted edge is 1."""
    text = source.text()
    if (header := _header(text)) is None:
        raise source.error("a METIS graph begins with its nodes and edges, and then perhaps fmt and ncon")
    lines, counts, neighbours, weights = array("q"), array("q"), array("q"), array("d")
    for number, line in islice(numbered_lines(text), header.line, None):
        fields = line.split()
        if _is_comment(line) or (len(lines) == header.nodes and not fields):
            continue
        if len(lines) == header.nodes:
            raise source.error(f"it has more than the {header.nodes:,} nodes of line {header.line}", number)
        listed = fields[header.own_fields :]
        if len(fields) < header.own_fields or (header.is_weighted and len(listed) % 2):
            raise source.error(f"a weight is missing, by the fmt of line {header.line}", number)
        if header.is_weighted:
            weights.extend(numbers.parse(source, number, field).real for field in listed[1::2])
            listed = listed[::2]
        try:
            neighbours.extend(map(int, listed))
        except (ValueError, OverflowError):
            raise source.error(f"{quoted(line)} does not list whole node numbers", number) from None
        lines.append(number)
        counts.append(len(listed))
    if len(neighbours) != 2 * header.edges:
        promise = f"line {header.line} promises {header.edges:,} edges, each from both ends"
        raise source.error(f"it lists {len(neighbours):,} neighbours, but {promise}; it may be truncated")

    columns, rows = np.array(neighbours), np.repeat(np.arange(len(lines)), np.array(counts))
    base = int(columns.all()) if source.options.base is None else source.options.base
    values = np.array(weights) if header.is_weighted else np.ones(len(rows))
    entries = Entries(rows + base, columns, values, lambda entry: lines[rows[entry]])
    A = assemble(source, entries, (header.nodes, header.nodes), base)
    forward, backward = np.lexsort((A.col, A.row)), np.lexsort((A.row, A.col))
    if ((A.row[forward] != A.col[backward]) | (A.col[forward] != A.row[backward])).any():
        raise source.error("an edge is listed from one end only; a node without edges needs an empty line")
    if header.own_fields:
        source.assume("dropped the nodes' own sizes and weights")
    return A
