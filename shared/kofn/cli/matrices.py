"""The commands ``encode``, ``warm``, ``ls`` and ``rm`` store, load, list and remove matrices."""

import sys
import time
import warnings
from argparse import Namespace

from kofn import DamagedRecord, KofnWarning, NotFound, format_bytes
from kofn.cli import show
from kofn.cli.connect import advised, connect, options_of, settings_of


def encode(arguments: Namespace) -> None:
    product, options = arguments.product or "ATx", options_of(arguments)
    with connect(arguments) as cluster:
        M = cluster.encode(
            arguments.matrix,
            name=arguments.name,
            product=product,
            matrix_options=options,
            **settings_of(arguments),
        )
    summary = M.summary()
    parts, nnz = ("shares", summary["share_nnz"]) if summary["share_nnz"] else ("blocks", M.block_nnz)
    rows = [
        show.matrix_fact(M.shape, M.nnz),
        *show.code_facts(M.code),
        (parts, f"at most {max(nnz):,} nonzeros each, {format_bytes(M.stored_bytes)} in all"),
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
        rows = [
            (
                f"@{M.name}",
                f"{M.shape[0]:,} × {M.shape[1]:,}",
                f"{M.nnz:,}",
                M.product,
                f"{M.code.scheme}, {M.code.threshold} of {M.code.workers}",
                f"privacy {M.privacy.density:g}" if M.privacy else "exact" if M.code.exact else "float",
                format_bytes(M.stored_bytes),
            )
            for M in matrices
        ]
        show.table([("NAME", "SHAPE", "NONZEROS", "PRODUCT", "CODE", "MODE", "STORED"), *rows])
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
