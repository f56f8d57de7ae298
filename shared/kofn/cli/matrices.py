"""The commands ``encode``, ``ls`` and ``rm`` store, list and remove matrices."""

import sys
from argparse import Namespace

from kofn import DamagedRecord, NotFound, format_bytes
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
    rows = [
        show.matrix_fact(M.shape, M.nnz),
        *show.code_facts(M.code),
        ("blocks", f"at most {max(M.block_nnz):,} nonzeros each, {format_bytes(M.stored_bytes)} in all"),
        *_share_facts(summary["share_nnz"]),
        *show.remarks(summary["notes"], summary["warnings"]),
    ]
    show.facts(f"Encoded @{M.name} for {'ATx and Ax' if product == 'both' else product}", rows, sys.stderr)
    if arguments.json:
        show.as_json(summary)


def _share_facts(share_nnz: list[int] | None) -> show.Rows:
    if share_nnz is None:
        return []
    return [("shares", f"at most {max(share_nnz):,} nonzeros each; the copies are read only to cover")]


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
