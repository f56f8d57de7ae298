"""Single-cell counts in an h5ad file: the memory and the time that encoding takes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.common import arguments, timed
from benchmarks.figures import Figure, print_figures
from benchmarks.large import write_cells

# It reads its own peak: what the system reports of a child includes the peak of its parent.
_COMMAND = """
import re, sys
from kofn.cli.main import main
status = main(sys.argv[1:])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def encoding_peak(file: Path, store: Path, scheme: str) -> tuple[float, float]:
    """The megabytes and the seconds that ``kofn encode`` takes to store the file under the scheme's name."""
    flags = ["--store", str(store), "--name", scheme, "--scheme", scheme, "--product", "gram"]
    line = [sys.executable, "-c", _COMMAND, "encode", str(file), *flags]
    done, seconds = timed(partial(subprocess.run, line, capture_output=True, text=True, timeout=3600))
    if done.returncode != 0:
        raise SystemExit(done.stderr)
    return 1024 * int(done.stdout.split()[-1]) / 1e6, seconds


def memory(whole: Path, tenth: Path, store: Path, scheme: str) -> Iterator[Figure]:
    small, _ = encoding_peak(tenth, store, scheme)
    peak, seconds = encoding_peak(whole, store, scheme)
    yield Figure(f"Peak MB of `kofn encode`, {scheme}", peak, "≤ 900", f"in {seconds:.1f} s")
    detail = f"{peak:.0f} MB ÷ {small:.0f} MB"
    yield Figure(f"That ÷ its peak for a tenth of the rows, {scheme}", peak / small, "≤ 2", detail)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--scheme", action="append", help="default: hedged and min-weight")
    options = parser.parse_args()
    quick = options.quick
    rows, genes, each = (2000, 400, 40) if quick else (250_000, 20_000, 400)
    with tempfile.TemporaryDirectory() as name:
        folder, figures = Path(name), list[Figure]()
        whole = write_cells(folder / "whole.h5ad", rows, genes, each)
        tenth = write_cells(folder / "tenth.h5ad", rows // 10, genes, each)
        for scheme in options.scheme or ["hedged", "min-weight"][: 1 if quick else 2]:
            figures += memory(whole, tenth, folder / "store", scheme)
    print_figures(figures)


if __name__ == "__main__":
    main()
