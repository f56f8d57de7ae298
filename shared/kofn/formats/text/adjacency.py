"""The reader of adjacency lists, as networkx and recommenders write them: a node, then its neighbours."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from kofn.formats import ids
from kofn.formats.entries import Entries, assemble_unsized, mirrored
from kofn.formats.source import Source, numbered_lines
from kofn.formats.text.grid import Row, is_remark, split
from kofn.formats.text.tables import DELIMITERS

BY_NETWORKX = re.compile(r"#.*\n# GMT .*\n#")

_HEAD = 200  # The lines that are looked at.


def advice(source: Source, text: str) -> str:
    """The end of a refusal, for a text that could be an adjacency list. Otherwise it is empty."""
    rows = [cells for _, cells in islice(_rows(source, text), _HEAD)]
    widths = set(map(len, rows))
    is_plain = all(re.fullmatch(r"\w+", cell) for cells in rows for cell in cells)
    if not (is_plain and len({cells[0] for cells in rows}) == len(rows) > 1) or widths in ({1}, {2}, {3}):
        return ""
    return (
        f". If each line is a row's id and then those of its columns, set {source.option('format')} to "
        f"adjlist, and {source.option('shape')} unless the matrix is square"
    )


def _rows(source: Source, text: str) -> Iterator[Row]:
    if source.options.delimiter:
        delimiter = DELIMITERS[source.options.delimiter]
    else:
        delimiter = next((mark for mark in ",;" if re.search(rf"(?m)^[^#%\s]+{mark}", text[: 1 << 16])), None)
    for number, line in islice(numbered_lines(text), source.options.skip, None):
        if not is_remark(line) and (cells := [cell for cell in split(line, delimiter) if cell]):
            yield number, cells


def read(source: Source) -> Any:
    """Read a COO array of ones, which is square unless the option ``shape`` says otherwise."""
    text = source.text()
    source.heed("skip", "delimiter")
    if re.search(r"(?m)^[^#\n]*\{", text):
        raise source.error("it is a multiline adjacency list; write it with networkx's write_edgelist")
    cells: list[str] = []
    lines, widths = [], []
    for number, row in _rows(source, text):
        cells += row
        lines.append(number)
        widths.append(len(row))
    if not lines:
        raise source.nothing("it holds no nodes")
    # A node without neighbours gets an entry of 0, so that it counts towards the shape and the labels.
    starts, degrees = np.cumsum(widths) - widths, np.array(widths) - 1
    row_of = np.repeat(np.arange(len(lines)), np.maximum(degrees, 1))
    is_edge = degrees[row_of] > 0
    neighbours = np.delete(np.arange(len(cells)), starts)
    ends = np.full(len(row_of), neighbours[0] if len(neighbours) else 0)
    ends[is_edge] = neighbours
    pairs = ids.Ids.of([np.array(cells, object)[np.column_stack([starts[row_of], ends])]])

    def line_of(entry: int) -> int:
        return lines[int(row_of[entry])]

    shape = source.options.shape
    is_graph = shape is None or shape[0] == shape[1]
    rows, columns = ids.all_indices(source, pairs, is_graph, line_of)
    entries = Entries(rows, columns, is_edge * 1.0, line_of)
    A = assemble_unsized(source, entries, is_graph=is_graph, is_square=is_graph and source.is_shard)

    # networkx lists an undirected edge only under the node that comes first, and never names the kind.
    line_of_node = np.full(len(pairs.names), -1)
    line_of_node[pairs.codes[:, 0]] = row_of
    looks_undirected = (line_of_node[pairs.codes[is_edge, 1]] >= row_of[is_edge]).all()
    A.eliminate_zeros()
    is_networkx = source.suffix == ".adjlist" or BY_NETWORKX.match(text)
    if source.options.symmetric is None and is_networkx and looks_undirected:
        source.warn(
            "added the reverse of each edge, since networkx writes an undirected graph so; "
            f"{source.option('symmetric')} says whether it is one"
        )
        return mirrored(source, A)
    source.heed("symmetric")
    return mirrored(source, A) if source.options.symmetric else A
