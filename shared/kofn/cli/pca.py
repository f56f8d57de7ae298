"""The command ``pca`` goes from counts to their principal components, and ``transform`` scores new ones."""

import os
import re
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import kofn
from kofn import Cluster, CodedMatrix, InputError, Output, PrincipalComponents
from kofn.cli import pca_page, show
from kofn.cli.connect import connect, options_of, settings_of
from kofn.cli.parser import TRANSFORMS

_FEWEST_WORKERS, _MOST_WORKERS = 3, 48
_BARCODE = re.compile(r"[ACGT]{12,}")


def pca(arguments: Namespace) -> None:
    plot, began = _require_outputs(arguments, arguments.matrix, arguments.columns), time.monotonic()
    _require_sense(arguments)
    lines = _lines(arguments.columns) if arguments.columns else None
    with connect(arguments, shows_workers=False) as cluster:
        M = _matrix(cluster, arguments)
        _require_outputs(arguments, M, arguments.columns)  # Only a stored matrix itself knows its files.
        doubts = [] if arguments.transpose or arguments.matrix.startswith("@") else _seems_transposed(M)
        columns: Any = _columns(M, lines) if lines else None
        with catch_warnings(record=True, action="always", category=kofn.KofnWarning) as caught:
            if arguments.top_columns is not None:
                columns = kofn.top_columns(M, arguments.top_columns)
            elif arguments.variable_genes is not None:
                columns = kofn.variable_genes(M, arguments.variable_genes, batch_key=arguments.batch_key)
        doubts += [str(one.message) for one in caught]
        for doubt in doubts:  # Now, while there is time to interrupt.
            print(f"kofn: warning: {doubt}", file=sys.stderr)
        p = kofn.pca(
            M,
            arguments.k,
            center=not arguments.no_center,
            scale=arguments.scale,
            columns=columns,
            seed=arguments.start,
            most_passes=arguments.most_passes,
            max_value=arguments.max_value,
        )
        if arguments.output:
            p.write(arguments.output)
        encoded = M.summary()
        notes, warnings = encoded["notes"] + p.notes, encoded["warnings"] + p.warnings
        heading, rows = f"Found {arguments.k} principal components of {arguments.matrix}", _facts(p)
        if plot:
            plot.write_text(pca_page.page(p, heading, rows + show.remarks(notes, doubts + warnings)))
    written = ", ".join(str(path) for path in (arguments.output, arguments.plot) if path)
    rows += [("time", show.duration(time.monotonic() - began)), ("written to", written or "nothing; see -o")]
    show.facts(heading, rows + show.remarks(notes, warnings), sys.stderr)
    if arguments.json:
        spectrum = ("explained_variance", "explained_variance_ratio", "singular_values")
        show.as_json(
            {name: encoded[name] for name in ("shape", "nnz", "workers", *TRANSFORMS)}
            | {name: getattr(p, name).tolist() for name in spectrum}
            | {"columns": int(p.columns.sum()), "passes": p.passes, "converged": p.converged}
            | {"output": arguments.output and str(arguments.output), "notes": notes}
            | {"warnings": doubts + warnings}
        )


def transform(arguments: Namespace) -> None:
    _require_outputs(arguments, arguments.matrix, arguments.pca)
    p = kofn.read_pca(arguments.pca)
    reading = {"transpose": arguments.transpose, "shards": arguments.shards}
    reading["matrix_options"] = options_of(arguments)
    with catch_warnings(record=True, action="always", category=kofn.KofnWarning) as caught:
        notes = p.write_transformed(arguments.output, arguments.matrix, **reading)
    warnings = [str(one.message) for one in caught]
    heading = f"Scored {arguments.matrix} on the {len(p.components)} components of {arguments.pca}"
    show.facts(heading, [("written to", str(arguments.output)), *show.remarks(notes, warnings)], sys.stderr)
    if arguments.json:
        show.as_json({"output": str(arguments.output), "notes": notes, "warnings": warnings})


def _require_sense(arguments: Namespace) -> None:
    """Refuse flags that do not go together, before any work."""
    if arguments.variable_genes is not None and (arguments.columns or arguments.top_columns is not None):
        raise InputError(
            "--variable-genes, --top-columns and --columns each choose the columns: give one of them"
        )
    if arguments.batch_key is not None and arguments.variable_genes is None:
        raise InputError("--batch-key says how --variable-genes are chosen: add that, or leave it out")
    if arguments.max_value is not None and not (arguments.scale and arguments.max_value > 0):
        raise InputError("--max-value clips scaled values: give one above 0, with --scale")


def _require_outputs(arguments: Namespace, matrix: str | CodedMatrix, other: Path | None) -> Output | None:
    """Refuse, before any work, a file that cannot be written or that is an input. Give the plot's output."""
    inputs, folder = [matrix, *filter(None, [other])], Path(os.path.realpath(arguments.matrix))
    plot = getattr(arguments, "plot", None)
    for path in filter(None, (arguments.output, plot)):
        if folder in Path(os.path.realpath(path)).parents:  # It would be taken for a shard the next time.
            raise InputError(f"cannot write {path}: that would alter the input; choose another place")
    if arguments.output:
        Output.for_pca(arguments.output, inputs=inputs)
    if plot and plot.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {plot}: the plot is a page, so its name must end in .html")
    return Output(plot, inputs=inputs) if plot else None


def _matrix(cluster: Cluster, arguments: Namespace) -> CodedMatrix:
    """The stored matrix, or the input encoded in the way that suits Gram products."""
    settings, options = settings_of(arguments), options_of(arguments)
    # A matrix that is kept needs all its genes, and a hidden one must not show which are chosen.
    if arguments.name or arguments.matrix.startswith("@") or arguments.hide in ("values", "all"):
        settings = {
            name: value for name, value in settings.items() if name not in ("variable_genes", "batch_key")
        }
    if not arguments.matrix.startswith("@"):
        if arguments.stack is None and not arguments.hide:  # More workers than cores would only take memory.
            settings.setdefault("workers", min(max(_FEWEST_WORKERS, kofn.cores()), _MOST_WORKERS))
        settings |= {"scheme": "hedged", "product": "gram"}
        return cluster.encode(arguments.matrix, matrix_options=options, **settings)
    M = cluster.open(arguments.matrix, settings.pop("workers", None))
    held = M.summary()
    differing = [name for name, value in settings.items() if name != "name" and held.get(name) != value]
    if unread := [*differing, *options, *["name"] * bool(arguments.name)]:
        raise InputError(
            f"{arguments.matrix} is encoded already, and not with this --{unread[0].replace('_', '-')}: "
            "leave it out, or give the file again"
        )
    return M


def _seems_transposed(M: CodedMatrix) -> list[str]:
    """10x writes a column for each cell. Elsewhere, samples usually outnumber features."""
    (rows, columns), labels = M.shape, M.labels(1)
    fix = "The rows must be the samples, such as cells: if they are not, add --transpose"
    if labels is not None and _BARCODE.search(labels[0]):
        return [f"the columns are named like cells' barcodes. {fix}"]
    labels = M.labels(0) if rows < columns else None
    if rows < columns and (labels is None or not _BARCODE.search(labels[0])):
        return [f"the matrix has fewer rows ({rows:,}) than columns ({columns:,}). {fix}"]
    return []


def _lines(path: Path) -> list[str]:
    try:
        lines = [line.strip() for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
    except (OSError, UnicodeDecodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"cannot read the columns from {path}: {cause}") from None
    if not lines:
        raise InputError(f"{path} is empty: put a column's label, or its index from 0, on each line")
    return lines


def _columns(M: CodedMatrix, lines: list[str]) -> list[Any]:
    """Whole numbers are indices, unless the matrix has columns with such names."""
    labels = M.labels(1)
    are_numbers = all(re.fullmatch(r"[0-9]{1,18}", line) for line in lines)
    are_indices = are_numbers and (labels is None or set(lines).isdisjoint(labels))
    return list(map(int, lines)) if are_indices else lines


def _facts(p: PrincipalComponents) -> show.Rows:
    M, shares = p.matrix, p.explained_variance_ratio
    first = ", ".join(f"{share:.1%}" for share in shares[:5])
    return [
        show.matrix_fact(M.shape, M.nnz),
        ("columns", f"{p.columns.sum():,} of {M.shape[1]:,}"),
        ("variance", f"{shares.sum():.1%} explained: {first}{', …' if len(shares) > 5 else ''}"),
        ("passes", f"{p.passes} over the matrix, on {M.code.workers} workers"),
    ]
