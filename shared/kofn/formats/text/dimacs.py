"""The reader of DIMACS graphs: a problem line such as "p sp 3 2", then a line for each arc or edge."""

import re
from typing import Any

from kofn.formats.entries import Entries, assemble, both_ways
from kofn.formats.source import Source
from kofn.formats.text.grid import Grid

PROBLEM = re.compile(
    r"(?:[ \t]*+(?:[c%#][^\n]*+)?\n)*+[ \t]*+p[ \t]+(\w+)[ \t]+([0-9]{1,18})[ \t]+([0-9]{1,18})\b[^\n]*+"
)

_DIRECTED = ("sp", "max", "asn")
_UNDIRECTED = ("edge", "edges", "col", "clq", "tw")
_NO_EDGE = re.compile(r"^[ \t]*+[cn%#].*", re.MULTILINE)  # Comments, and what is said of single nodes.
_LETTER = re.compile(r"^[ \t]*+[ae](?=[ \t])", re.MULTILINE)


def read(source: Source) -> Any:
    """Read the graph's adjacency matrix as a COO array. An edge without a weight is 1."""
    text = source.text()
    if not (problem := PROBLEM.match(text)):
        raise source.error("a DIMACS graph begins with a line such as 'p sp 3 2', after any comments")
    line, kind, nodes, promised = problem[0].count("\n") + 1, problem[1], int(problem[2]), int(problem[3])
    if kind not in _DIRECTED + _UNDIRECTED:
        fix = "write the matrix that you mean as row,col,value"
        raise source.error(f"it is a DIMACS {kind} problem, and kofn reads sp, max and edge; {fix}", line)
    body = "\n" * (line - 1) + _LETTER.sub("", _NO_EDGE.sub("", text[problem.end() :]))
    first = re.search(r"\S.*", body)
    width = 3 if first and len(first[0].split()) > 2 else 2
    grid = Grid(source, body, line, width, expectation=f"its edges have {width} numbers each")
    table = grid.columns(range(width))
    entries = Entries.of(*table.T)._replace(line_of=grid.line_of)
    counts = {len(table)}
    if kind in _UNDIRECTED:  # Files differ in whether they list, and count, an edge once or twice.
        entries = both_ways(entries, may_repeat=False)
        counts |= {len(entries.rows), int((entries.rows.real >= entries.columns.real).sum())}
    if promised not in counts:
        cause = f"it has {len(table):,} edges, but line {line} promises {promised:,}"
        raise source.error(f"{cause}; it is truncated, or that line needs correcting")
    base = int(table[:, :2].all()) if source.options.base is None else source.options.base
    return assemble(source, entries, (nodes, nodes), base)
