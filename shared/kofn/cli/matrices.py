"""The commands that look after a store: ``encode``, ``warm``, ``ls``, ``rm`` and ``doctor``."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import kofn
from kofn import DamagedRecord, KofnWarning, NotFound, format_bytes
from kofn.cli import show
from kofn.cli.connect import advised, connect, options_of, settings_of, store_of


def encode(arguments: Namespace) -> None:
    with connect(arguments) as cluster:
        M = cluster.encode(arguments.matrix, matrix_options=options_of(arguments), **settings_of(arguments))
    summary = M.summary()
    heaviest = max(summary["share_nnz"] or M.block_nnz)
    rows = [
        show.matrix_fact(M.shape, M.nnz),
        *show.code_facts(M.code),
        ("stored", f"{format_bytes(M.stored_bytes)}, with at most {heaviest:,} nonzeros for a worker"),
        *show.remarks(summary["notes"], summary["warnings"]),
    ]
    show.facts(f"Encoded @{M.name} for {M.product.replace('both', 'ATx and Ax')}", rows, sys.stderr)
    if arguments.json:
        show.as_json(summary)


def warm(arguments: Namespace) -> None:
    with connect(arguments) as cluster, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KofnWarning)
        M, began = cluster.open(arguments.name, arguments.workers), time.monotonic()
        M.warm()
        seconds, problems = time.monotonic() - began, [str(warning.message) for warning in caught]
    notes = [] if arguments.stack else ["local workers end with the command, so only a stack's stay warm"]
    if arguments.json:
        show.as_json({"name": M.name, "workers": M.code.workers, "seconds": seconds, "warnings": problems})
    rows = [("workers", str(M.code.workers)), ("time", show.duration(seconds))]
    show.facts(f"Loaded @{M.name}", rows + show.remarks(notes, problems), sys.stderr)


def ls(arguments: Namespace) -> None:
    matrices, problems = [], []
    with connect(arguments) as cluster:
        for name in cluster.names(unfinished=True):
            try:
                matrices.append(cluster.open(name))
            except NotFound:
                remedy = advised(arguments, "rm", name)
                problems.append(f"@{name} is being encoded, or was left unfinished; {remedy} removes it")
            except DamagedRecord as error:
                problems.append(f"@{name} does not open: {error}")
    if arguments.json:
        show.as_json([M.summary() for M in matrices])
    elif matrices:
        rows = [("NAME", "SHAPE", "NONZEROS", "PRODUCT", "CODE", "MODE", "STORED")]
        for M in matrices:
            shape, size = f"{M.shape[0]:,} × {M.shape[1]:,}", format_bytes(M.stored_bytes)
            code = f"{M.code.scheme}, {M.code.threshold} of {M.code.workers}"
            mode = str(M.privacy).partition(":")[0] if M.privacy else "exact" if M.code.exact else "float"
            rows.append((f"@{M.name}", shape, f"{M.nnz:,}", M.product, code, mode, size))
        show.table(rows)
    else:
        problems.append(f"There are no stored matrices. {advised(arguments, 'encode')} makes one.")
    for problem in problems:
        print(show.printable(problem), file=sys.stderr)


def rm(arguments: Namespace) -> None:
    names = [name.removeprefix("@") for name in arguments.names]
    with connect(arguments) as cluster:
        cluster.remove(*names)
    if arguments.json:
        show.as_json({"removed": names})
    else:
        print("Removed", ", ".join(f"@{name}" for name in names))


def doctor(arguments: Namespace) -> int:
    """Print each finding, and give the exit code. A check that fails raises, like any other error."""
    if arguments.matrix is None:
        store = store_of(arguments) if arguments.stack is None else None
        place = {name: getattr(arguments, name) for name in ("stack", "profile", "region")}
        _show_findings(kofn.diagnose(store, **place), arguments.json)
        return 0
    with connect(arguments) as cluster:
        findings = cluster.diagnose(arguments.matrix)
    _show_findings(findings, arguments.json)
    return int(any(finding.status != "ok" for finding in findings))


def _show_findings(findings: Iterable[Any], as_json: bool) -> None:
    if as_json:
        show.as_json([finding._asdict() for finding in findings])
        return
    for finding in findings:
        print(f"{finding.status:8} {finding.check:12} {show.printable(finding.detail)}", flush=True)
