"""The command ``pca`` goes from counts to their principal components, and ``transform`` scores new ones."""

import os
import sys
import time
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from warnings import catch_warnings

import kofn
from kofn import Cluster, CodedMatrix, InputError, Output, PrincipalComponents
from kofn.cli import pca_page, show
from kofn.cli.connect import advised, connect, options_of, pca_options, settings_of

_FEWEST_WORKERS, _MOST_WORKERS = 3, 48
_GENE_CHOICE = ("variable_genes", "batch_key")

Summary = dict[str, Any]
"""What ``PrincipalComponents.summary`` gives."""


def pca(arguments: Namespace) -> None:
    plot, began = _require_outputs(arguments, arguments.matrix, arguments.columns), time.monotonic()
    _require_sense(arguments)
    heading = f"Found {arguments.k} principal components of {arguments.matrix}"
    with connect(arguments, shows_workers=False) as cluster:
        if arguments.stack is None:
            found = _on_this_machine(cluster, arguments, plot, heading)
        elif arguments.detach:
            run = _start(cluster, arguments)
            show.as_json({"run": run}) if arguments.json else print(run)
            status, fetch = (
                advised(arguments, "status", run),
                advised(arguments, "fetch", run, "-o", "pca.h5ad"),
            )
            print(
                show.printable(f"Started. {status} shows it, and {fetch} gets its result."), file=sys.stderr
            )
            return
        else:
            run = _start(cluster, arguments)
            print(f"run {run}", file=sys.stderr)
            try:
                found = _from_the_stack(cluster, run, arguments, plot, heading)
            except KeyboardInterrupt:
                cluster.cancel(run)
                raise
    _summarise(arguments, heading, found, [("time", show.duration(time.monotonic() - began))])


def fetch(arguments: Namespace) -> None:
    plot = _require_outputs(arguments, None, None)
    with connect(arguments, shows_workers=False) as cluster:
        heading = f"The principal components of {cluster.status(arguments.run).matrix}"
        found = _from_the_stack(cluster, arguments.run, arguments, plot, heading)
    _summarise(arguments, heading, found, [])


def _on_this_machine(cluster: Cluster, arguments: Namespace, plot: Output | None, heading: str) -> Summary:
    M, options = _matrix(cluster, arguments), pca_options(arguments)
    _require_outputs(arguments, M, arguments.columns)  # Only a stored matrix itself knows its files.
    doubt = None if arguments.transpose or arguments.matrix.startswith("@") else kofn.seems_transposed(M)
    with catch_warnings(record=True, action="always", category=kofn.KofnWarning) as caught:
        if (count := options.pop("top_columns", None)) is not None:
            options["columns"] = kofn.top_columns(M, count)
        elif (count := options.pop("variable_genes", None)) is not None:
            options["columns"] = kofn.variable_genes(M, count, batch_key=options.pop("batch_key", None))
    doubts = [*filter(None, [doubt]), *(str(one.message) for one in caught)]
    for doubt in doubts:  # Now, while there is time to interrupt.
        print(f"kofn: warning: {doubt}", file=sys.stderr)
    p = kofn.pca(M, **options)
    if arguments.output:
        p.write(arguments.output)
    found = p.summary()
    found["warnings"] = doubts + found["warnings"]
    _draw(plot, p, heading, found)
    return found | {"told": doubts}


def _start(cluster: Cluster, arguments: Namespace) -> str:
    if arguments.matrix.startswith("@"):
        _require_outputs(arguments, _matrix(cluster, arguments), arguments.columns)
    settings = {name: value for name, value in settings_of(arguments).items() if name not in _GENE_CHOICE}
    return cluster.start_pca(
        arguments.matrix, pca_options(arguments), matrix_options=options_of(arguments), **settings
    )


def _from_the_stack(
    cluster: Cluster, run: str, arguments: Namespace, plot: Output | None, heading: str
) -> Summary:
    report = cluster.fetch(run, arguments.output) if arguments.output else cluster.wait(run)
    if report.pca is None:
        raise InputError(f"run {run} is no PCA")
    found = report.pca.found | {"notes": report.notes, "warnings": report.warnings}
    if plot:
        with TemporaryDirectory() as folder:
            file = arguments.output
            if file is None or file.suffix.lower() == ".csv":
                cluster.fetch(run, file := Path(folder, "pca.h5ad"))
            _draw(plot, kofn.read_pca(file), heading, found)
    return found | {"run": run, "result": report.result}


def _draw(plot: Output | None, p: PrincipalComponents, heading: str, found: Summary) -> None:
    if plot:
        rows = show.pca_facts(found) + show.remarks(found["notes"], found["warnings"])
        plot.write_text(pca_page.page(p, heading, rows))


def _summarise(arguments: Namespace, heading: str, found: Summary, more: show.Rows) -> None:
    told = found.pop("told", [])
    written = ", ".join(str(path) for path in (arguments.output, arguments.plot) if path)
    rows = [
        *show.pca_facts(found),
        *more,
        ("written to", written or found.get("result") or "nothing; see -o"),
    ]
    show.facts(heading, rows + show.remarks(found["notes"], found["warnings"][len(told) :]), sys.stderr)
    if arguments.json:
        show.as_json(found | {"output": arguments.output and str(arguments.output)})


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
    if arguments.detach and (arguments.stack is None or arguments.output or arguments.plot):
        raise InputError(
            "--detach leaves the PCA to a stack: give --stack NAME, and leave -o and --plot to `kofn fetch`"
        )
    if arguments.columns and not arguments.columns.is_file():
        raise InputError(f"cannot read the columns from {arguments.columns}: there is no such file")
    if arguments.batch_key is not None and arguments.variable_genes is None:
        raise InputError("--batch-key says how --variable-genes are chosen: add that, or leave it out")
    if arguments.max_value is not None and not (arguments.scale and arguments.max_value > 0):
        raise InputError("--max-value clips scaled values: give one above 0, with --scale")


def _require_outputs(
    arguments: Namespace, matrix: str | CodedMatrix | None, other: Path | None
) -> Output | None:
    """Refuse, before any work, a file that cannot be written or that is an input. Give the plot's output."""
    inputs = [own for own in (matrix, other) if own is not None]
    plot = getattr(arguments, "plot", None)
    for path in filter(None, (arguments.output, plot)) if matrix is not None else ():
        # It would be taken for a shard the next time.
        if Path(os.path.realpath(arguments.matrix)) in Path(os.path.realpath(path)).parents:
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
        settings = {name: value for name, value in settings.items() if name not in _GENE_CHOICE}
    if not arguments.matrix.startswith("@"):
        if not arguments.hide:  # More workers than cores would only take memory.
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
