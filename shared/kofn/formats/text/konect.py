"""The reader of KONECT networks: edges that count from 1, under comments that give the kind and size."""

import re
from typing import Any

from msgspec.structs import replace

from kofn.formats.chunk import Extent
from kofn.formats.entries import Entries, assemble, assemble_unsized, both_ways
from kofn.formats.source import Source
from kofn.formats.text.sizeline import whole_numbers
from kofn.formats.text.tables import find_table

KIND = re.compile(r"\s*+%[ \t]*+((?:bip|sym|asym)(?:[ \t]+[\w-]+)?)[ \t,;]*$", re.MULTILINE)

_WITH_REPEATS = ("positive", "multi", "dynamic")


def read(source: Source) -> Any:
    """Read the adjacency matrix as a COO array, without any times. A bipartite one is left × right nodes."""
    text = source.text()
    found = KIND.match(text)
    if not (network := found[1] if found else source.precedent.network):
        raise source.error("a KONECT file begins with % bip, % sym or % asym")
    if not re.search(r'^[ \t"]*\d', text, re.MULTILINE):
        raise source.nothing("it holds no edges")
    source.settle(network=network)
    kind = network.split()[0]
    table = find_table(source, text, may_be_one_column=False)
    if table.grid.width < 2:
        raise source.error("it has 1 column, and an edge needs two nodes", table.grid.first)
    rows, columns, *weights = table.grid.columns(range(min(3, table.grid.width))).T
    if table.grid.width > 3:
        source.assume("left out the times")
    entries = Entries.of(rows, columns, *weights)._replace(line_of=table.grid.line_of)
    if kind == "sym":
        entries = both_ways(entries, may_repeat=network.split()[-1].startswith(_WITH_REPEATS))
    base: int | None = source.options.base
    if base is None:
        # The rest of a file that was split counts from what its start did.
        base = None if found else source.precedent.base
        base = int(rows.all() and columns.all()) if base is None else base
        source.settle(base=base)

    counts = (whole_numbers(remark.lstrip("% ")) for remark in table.remarks)
    edges, *sides = next((sizes for sizes in counts if sizes), [0])
    if edges > len(rows) and not source.is_shard:
        source.assume(
            f"read {len(rows):,} edges, although its comments promise {edges:,}; it may be truncated"
        )
    if sides:
        A = assemble(source, entries, (sides[0], sides[-1]), base)
    else:
        A = assemble_unsized(source, entries, is_graph=kind != "bip", base=base)
    if source.is_shard:
        extent = source.extent or Extent(source.name, A.shape)
        source.extent = replace(extent, is_network=True, continues=kind == "sym" or not found)
    return A
