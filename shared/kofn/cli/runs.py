"""The commands that start a run, ``multiply`` and ``demo``, and ``status``, ``cancel`` and ``report``."""

import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from kofn import InaccurateProduct, InputError, NotFound, Output
from kofn.cli import show
from kofn.cli.connect import advised, connect, options_of, settings_of
from kofn.cli.html_report import page

_DEMO_BOUND = 1e-9
_PAGE_START = b"<!doctype html"


def multiply(arguments: Namespace) -> None:
    if arguments.matrix == arguments.vector == "-":
        raise InputError("only one of MATRIX and VECTOR can be standard input")
    if arguments.output and arguments.output.suffix.lower() == ".npz" and not arguments.sparse:
        raise InputError(
            f"cannot write {arguments.output}: .npz is for a sparse product; add --sparse, or write to .npy"
        )
    is_csv = not arguments.sparse and arguments.output and arguments.output.suffix.lower() == ".csv"
    if arguments.labels and not is_csv and (arguments.output or arguments.sparse):
        raise InputError("--labels is for a dense product, written as .csv or to standard output")
    output = Output.for_product(arguments.output, sparse=arguments.sparse, inputs=[arguments.matrix])
    with connect(arguments) as cluster:
        if arguments.output and arguments.matrix.startswith("@"):  # Only the matrix itself knows its files.
            output = Output(arguments.output, inputs=[cluster.open(arguments.matrix)])
        run = cluster.multiply(
            arguments.matrix,
            arguments.vector,
            sparse=arguments.sparse,
            slow=dict(arguments.slow),
            fail=arguments.fail,
            corrupt=arguments.corrupt,
            timeout=arguments.timeout,
            labels=arguments.labels or ("ids" if is_csv else False),
            matrix_options=options_of(arguments),
            vector_options=options_of(arguments, "vector_"),
            **settings_of(arguments),
        )
    summary, rows = run.report.summary(), show.run_facts(run.report)
    if arguments.labels and run.labels is None:
        summary["warnings"] = [*summary["warnings"], "the matrix has no labels for the rows of this product"]
        rows.append(("warning", summary["warnings"][-1]))
    if arguments.sparse:
        rows.append(("product", show.matrix_fact(run.y.shape, run.y.nnz)[1]))
    if arguments.output:
        output.write_product(run.y, run.labels)
        summary["output"] = str(arguments.output)
        rows.append(("written to", str(arguments.output)))
    if arguments.json:
        named = {"labels": run.labels} if arguments.labels else {}
        show.as_json(summary if arguments.output else summary | {"y": _json_values(run.y)} | named)
    elif not arguments.output:
        output.write_product(run.y, run.labels)
    show.facts(show.run_heading(run.report), rows, sys.stderr)


def demo(arguments: Namespace) -> None:
    with connect(arguments) as cluster:
        given = cluster.demo_arguments()
        run = cluster.multiply(**given)
    A, x = given["matrix"], given["vector"]
    error = float(np.max(abs(run.y - A.T @ x) / (abs(A).sum(axis=0) * abs(x).max())))
    if not error <= _DEMO_BOUND:
        raise InaccurateProduct(f"the demo's product differs from scipy's by {error:.1e}")
    rows = show.run_facts(run.report)
    rows.append(("scipy", f"agrees: the largest error is {error:.1e} of its entry's scale"))
    if arguments.json:
        show.as_json(run.report.summary() | {"error_against_scipy": error})
    else:
        show.facts("Computed ATx for the stiffness matrix of a plate", rows)


def _json_values(y: Any) -> Any:
    """Nested lists, or a sparse product's entries. Complex numbers become [real, imaginary] pairs."""
    if not isinstance(y, np.ndarray):
        y = y.tocoo()
        return {"shape": y.shape, "row": y.row.tolist(), "col": y.col.tolist(), "data": _json_values(y.data)}
    return (np.stack([y.real, y.imag], axis=-1) if np.iscomplexobj(y) else y).tolist()


def status(arguments: Namespace) -> None:
    with connect(arguments) as cluster:
        reports = cluster.runs() if arguments.run is None else [cluster.status(arguments.run)]
    if arguments.json:
        summaries = [report.summary() for report in reports]
        show.as_json(summaries if arguments.run is None else summaries[0])
    elif arguments.run is not None:
        show.facts(show.run_heading(reports[0]), show.run_facts(reports[0]))
    elif reports:
        rows = [("RUN", "STARTED", "STATE", "PRODUCT", "MATRIX")]
        for run in reports:
            started = time.strftime("%Y-%m-%d %H:%M", time.localtime(run.started))
            rows.append((run.id, started, run.state, run.product or "", run.matrix))
        show.table(rows)
    else:
        print("There are no runs.", file=sys.stderr)


def cancel(arguments: Namespace) -> None:
    with connect(arguments) as cluster:
        cancelled, report = cluster.cancel(arguments.run), cluster.status(arguments.run)
    if arguments.json:
        show.as_json({"run": report.id, "cancelled": cancelled, "state": report.state})
    else:
        print(f"Cancelled {report.id}" if cancelled else f"{report.id} had already ended: {report.state}")


def report(arguments: Namespace) -> None:
    with connect(arguments) as cluster:
        found = cluster.runs(1) if arguments.run is None else [cluster.status(arguments.run)]
    if not found:
        raise NotFound(f"there are no runs to report on; {advised(arguments, 'demo')} makes one")
    output = arguments.output or Path(f"{found[0].id}.html")
    destination = Output(output, inputs=[found[0].matrix])
    _require_page(output)
    destination.write_text(page(found[0]))
    if arguments.json:
        show.as_json(found[0].summary() | {"output": str(output)})
    else:
        print(show.printable(f"Wrote {output}"))


def _require_page(path: Path) -> None:
    """Let a report replace only a page, since the record of a run does not tell where its inputs lie."""
    real = path.resolve()
    if real.is_file() and real.suffix.lower() not in (".html", ".htm"):
        with real.open("rb") as file:
            if file.read(len(_PAGE_START)).lower() not in (b"", _PAGE_START):
                raise InputError(f"cannot write {path}: it exists, and is not a page; choose another name")
