"""Results as text, tables and JSON for the commands to print."""

import json
import sys
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, Literal, TextIO

import kofn

if TYPE_CHECKING:  # main imports this module, and must stay quick to load.
    from kofn import Code, Report

Rows = list[tuple[str, str]]

KINDS = {"lambda": "Lambda", "ec2": "EC2", "outside": "outside"}


def printable(text: str) -> str:
    """``text`` with its control characters spelled out, so that a file's name cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def spans(workers: Iterable[int]) -> str:
    """0, 1, 2, 5 as "0-2, 5"."""
    runs = [[i for _, i in run] for _, run in groupby(enumerate(workers), lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{2 if seconds < 10 else 0}f} s"


def table(rows: Sequence[Sequence[str]], file: TextIO | None = None, indent: str = "") -> None:
    """Print aligned columns."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(indent + "  ".join(map(str.ljust, row, widths)).rstrip(), file=file)


def facts(heading: str, rows: Rows, file: TextIO | None = None) -> None:
    print(printable(heading), file=file)
    table(rows, file, indent="  ")


def as_json(value: Any) -> None:
    json.dump(value, sys.stdout)
    print()


def run_heading(report: "Report") -> str:
    product = {"ATx": "ATx (the transpose of A, times x)", "Ax": "Ax (A times x)", None: "the encoding"}
    product["gram"] = "gram (the conjugate transpose of A, times Ax)"
    product["pca"] = "the principal components"
    if report.sparse:
        product |= {"ATx": "ATB (the transpose of A, times a sparse B)", "Ax": "AB (A times a sparse B)"}
    verb = {"done": "Computed", "running": "Computing", "failed": "Failed:", "cancelled": "Cancelled:"}
    return f"{verb[report.state]} {product[report.product]} for {report.matrix}"


def run_facts(report: "Report") -> Rows:
    """Who did what, how long it took, and how far to trust it."""
    rows = [("run", report.id)]
    if report.pca and report.pca.found:
        rows += pca_facts(report.pca.found)
    elif report.pca:
        rows.append(("stage", report.pca.stage))
        if report.pca.passes:
            rows.append(("passes", passes(report.pca.passes, report.pca.converged, report.pca.components)))
    elif report.shape and report.nnz is not None:
        rows.append(matrix_fact(report.shape, report.nnz))
    if on_each := _kinds(report):
        rows.append(("workers", on_each))
    if faults := _injected_faults(report):
        rows.append(("injected", faults))
    if report.workers:
        rows += _worker_facts(report)
    if report.work is not None and report.moved is not None and report.state == "done":
        moved = kofn.format_bytes(report.moved)
        rows.append(("work", f"{report.work:.2f} times a plain product's, with {moved} moved"))
    if report.kernel:
        rows.append(("kernel", report.kernel))
    if report.stages:
        times = (f"{stage} {duration(spent)}" for stage, spent in report.stages.items())
        rows.append(("time", ", ".join(times)))
    if report.error_estimate is not None:
        size = f"about {report.error_estimate:.0e}" if report.error_estimate else "none"
        rows.append(("error", f"{size}; the result passed its check"))
    if report.result:
        rows.append(("result", report.result))
    rows += remarks(report.notes, report.warnings)
    return [*rows, (report.error, report.cause or "")] if report.error else rows


def passes(count: int, converged: int, components: int) -> str:
    return f"{count} so far, and {converged} of {components} components have converged"


def pca_facts(found: dict[str, Any]) -> Rows:
    """Describe a PCA by its summary."""
    shares = found["explained_variance_ratio"]
    first = ", ".join(f"{share:.1%}" for share in shares[:5])
    return [
        matrix_fact(found["shape"], found["nnz"]),
        ("columns", f"{found['columns']:,} of {found['shape'][1]:,}"),
        ("variance", f"{sum(shares):.1%} explained: {first}{', …' if len(shares) > 5 else ''}"),
        ("passes", f"{found['passes']} over the matrix, on {found['workers']} workers"),
    ]


def _kinds(report: "Report") -> str:
    by_kind = groupby(report.workers, lambda entry: entry.kind)
    places = {kind: name if kind == "outside" else f"on {name}" for kind, name in KINDS.items()}
    return "; ".join(f"{spans(one.worker for one in them)} {places[kind]}" for kind, them in by_kind if kind)


def _injected_faults(report: "Report") -> str:
    if (injected := report.drill) is None:
        return ""
    faults = [f"worker {i} sleeps for {seconds:g} s" for i, seconds in injected.slow.items()]
    faults += [f"worker {i} is killed" for i in injected.fail]
    return ", ".join(faults + [f"worker {i} lies" for i in injected.corrupt])


def _worker_facts(report: "Report") -> Rows:
    running = report.state == "running"
    sound: Literal["used", "unused"] = "unused" if report.error else "used"
    enough = f"any {report.threshold} of {len(report.workers)} suffice"
    if report.scheme == "custom":  # Not every such code decodes every set.
        enough = f"the code needs {report.threshold} of {len(report.workers)}"
    rows: Rows = [("answered" if running else sound, f"{spans(report.having(sound)) or 'none'} ({enough})")]
    late = [i for i in report.having("late") if i not in report.reserves() + report.booting]
    groups = {
        "not yet checked": [entry.worker for entry in report.workers if running and not entry.checked],
        "waiting for" if running else "late": late,
        "booting": report.booting,
        "in reserve": report.reserves(),
    }
    rows += [(name, spans(workers)) for name, workers in groups.items() if workers]
    rows += [(entry.state, f"{entry.worker}: {entry.cause}") for entry in report.workers if entry.cause]
    rows += [("covered", f"{owner} by {spans(helpers)}") for owner, helpers in report.covered().items()]
    return [*rows, ("cold starts", spans(entry.worker for entry in report.workers if entry.cold) or "none")]


def remarks(notes: list[str], warnings: list[str]) -> Rows:
    shown = notes if len(notes) <= 12 else [*notes[:10], f"and {len(notes) - 10} more, which --json lists"]
    return [("note", note) for note in shown] + [("warning", text) for text in warnings]


def matrix_fact(shape: Sequence[int], nnz: int) -> tuple[str, str]:
    return "matrix", f"{shape[0]:,} × {shape[1]:,}, with {nnz:,} nonzeros"


def code_facts(code: "Code") -> Rows:
    rows = [("code", f"{code.scheme}: {code.recovery}{'' if code.undecodable else ' suffice'}")]
    if code.hedged:
        return [*rows, ("workers", code.holding)]
    rows.append(("weight", f"{code.weight} of {code.blocks} blocks"))
    if code.scheme == "custom":
        rows.append(("  by worker", ", ".join(map(str, code.weights))))
    return rows if code.exact else [*rows, ("κ_worst", code.stability)]
