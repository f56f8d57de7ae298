"""The commands about stored matrices."""

import sys
from argparse import Namespace

from kofn.cli import show
from kofn.cli.connect import connect, options_of, settings_of
from kofn.pipeline.footprint import size


def encode(arguments: Namespace) -> None:
    with connect(arguments) as cluster:
        product = arguments.product or "ATx"
        M = cluster.encode(
            arguments.matrix,
            name=arguments.name,
            product=product,
            matrix_options=options_of(arguments),
            **settings_of(arguments),
        )
    rows = [
        ("matrix", f"{M.shape[0]:,} × {M.shape[1]:,}, with {M.nnz:,} nonzeros"),
        *show.code_facts(M.code),
        ("blocks", f"at most {max(M.block_nnz):,} nonzeros each, {size(M.stored_bytes)} in all"),
        *(("note", note) for note in M.summary()["notes"]),
        *(("warning", warning) for warning in M.summary()["warnings"]),
    ]
    show.facts(f"Encoded @{M.name} for {'ATx and Ax' if product == 'both' else product}", rows, sys.stderr)
    if arguments.json:
        show.as_json(M.summary())
