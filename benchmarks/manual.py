"""Run the benchmarks that docs/benchmarks.md shows, and write their tables into it.

In that file, a line ``<!-- NAME -->`` stands before the table that ``TABLES`` describes under this name.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import scipy

from benchmarks.common import add_matrices, markdown
from tests.support import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
OUTPUTS = ROOT / "build" / "benchmarks"
_LONGEST = 3600  # Seconds for one benchmark.


class Table(NamedTuple):
    """One of the tables that a benchmark prints."""

    command: str
    """The benchmark's name and arguments."""
    title: str
    """How the table's heading starts."""
    rows: str = ""
    """A regular expression for the rows to show. By default all are."""
    without: tuple[str, ...] = ()
    """The headings of the columns to leave out."""


_VERDICTS = ("Target", "")
_PAPER = "paper --plot docs/images/paper.png"
TABLES = {
    "products": Table("speed --only kernel --widths 1 20", "Warm", without=("kofn, scipy's kernel",)),
    "small": Table("hedged --names --matrices {matrices}", "Targets", without=_VERDICTS),
    "stragglers": Table(
        "stragglers --names bcsstk16 --cases near --trials 100 --matrices {matrices}",
        "bcsstk16",
        r"^(?!.*(speculation at 3|replication))",
        ("Stored, MB", "Moved, MB"),
    ),
    "recipe": Table("pca", "From file to file"),
    "arpack": Table("pca", "Targets", "`kofn.pca`", _VERDICTS),
    "exact": Table("exact", "Targets", without=_VERDICTS),
    "hiding": Table("hide --only speed", "Targets", "÷ scipy", _VERDICTS),
    "worker": Table(_PAPER, "A worker's product", "^(?!.*mean)"),
    "transfer": Table(_PAPER, "A block's transfer", "^(?!.*mean)"),
    "condition": Table(_PAPER, "κ_worst"),
    "forecast": Table("execution", "Targets", without=_VERDICTS),
    "ceiling": Table("ceiling --estimates", "Admitted", without=("Stripes",)),
    "census": Table("census", "The census"),
    "attack": Table("attack", "Rebuilding"),
    "accuracy": Table("accuracy --matrices {matrices}", "Accuracy", without=("Its estimate", "When hedged")),
}


def output(command: str, *, matrices: Path, resume: bool) -> str:
    """Run a benchmark, and give what it prints. With ``resume``, one that has finished is not run again."""
    name, *words = (word.format(matrices=matrices) for word in command.split())
    kept: Path = OUTPUTS / f"{name}.md"
    if not (resume and kept.exists()):
        print(name, *words, file=sys.stderr, flush=True)
        line = [sys.executable, "-m", f"benchmarks.{name}", *words]
        printed = subprocess.run(line, cwd=ROOT, stdout=subprocess.PIPE, check=True, timeout=_LONGEST).stdout
        OUTPUTS.mkdir(parents=True, exist_ok=True)
        kept.write_bytes(printed)
    return kept.read_text()


def extracted(table: Table, printed: str) -> str:
    """Cut a table's rows and columns out of what its benchmark has printed."""
    found = re.search(rf"^### {re.escape(table.title)}.*\n\n((?:\|.*\n)+)", printed, re.MULTILINE)
    if not found:
        raise SystemExit(f"`{table.command}` printed no table whose heading starts with {table.title!r}")
    first, _, *others = found[1].splitlines()
    lines = [first, *filter(partial(re.search, table.rows), others)]
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    shown = [number for number, heading in enumerate(cells[0]) if heading not in table.without]
    header, *rows = ([row[number] for number in shown] for row in cells)
    return markdown(header, rows)


def machine() -> str:
    """Describe this machine and its libraries in a sentence."""
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    return (
        f"The machine has {os.cpu_count()} cores ({processor[0]}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GB, Python {platform.python_version()}, "
        f"numpy {np.__version__} and scipy {scipy.__version__}.\n"
    )


def filled(page: str, output_of: Callable[[str], str]) -> str:
    """Replace the paragraph that follows each marker in the ``page``."""

    def replacement(found: re.Match[str]) -> str:
        table = TABLES.get(name := found[1])
        return f"<!-- {name} -->\n{extracted(table, output_of(table.command)) if table else machine()}"

    names = "|".join(["machine", *TABLES])
    return re.sub(rf"^<!-- ({names}) -->\n(?:.+\n)*", replacement, page, flags=re.MULTILINE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_matrices(parser)
    parser.add_argument("--resume", action="store_true", help="go on with a run that was interrupted")
    options = parser.parse_args()
    output_of = cache(partial(output, matrices=options.matrices, resume=options.resume))
    for table in TABLES.values():
        output_of(table.command)
    PAGE.write_text(filled(PAGE.read_text(), output_of))


if __name__ == "__main__":
    main()
