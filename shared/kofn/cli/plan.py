"""``kofn plan``: what a job would take, before anything runs."""

import math
from argparse import Namespace
from typing import Any

from kofn import Code, format_bytes
from kofn.cli import show
from kofn.cli.connect import connect, options_of, settings_of


def plan(arguments: Namespace) -> None:
    product, options = arguments.product or "ATx", options_of(arguments)
    with connect(arguments) as cluster:
        planned = cluster.plan(
            arguments.matrix, product=product, matrix_options=options, **settings_of(arguments)
        )
    if arguments.json:
        show.as_json(planned.summary())
    else:
        show.facts(f"Plan for {arguments.matrix}", _rows(planned.code, planned.summary()))


def _rows(code: Code, facts: dict[str, Any]) -> show.Rows:
    heaviest, dollars = facts["heaviest_block_nnz"], facts["dollars"]

    def against(way: str) -> str:
        return f"{heaviest[way]:,} nonzeros, {heaviest[way] / max(1, heaviest['chosen']):.2f} times as many"

    def money(item: str) -> str:
        amount = dollars[item]
        return f"${amount:,.{max(2, 1 - math.floor(math.log10(amount or 1)))}f}"

    stored = format_bytes(facts["stored_bytes"])
    prices_assumed = (f"{item}: ${price:.10f}".rstrip("0") for item, price in facts["prices"].items())
    return [
        show.matrix_fact(facts["shape"], facts["nnz"]),
        *show.code_facts(code),
        ("heaviest block", f"{heaviest['chosen']:,} nonzeros, for {facts['product']}"),
        ("  if contiguous", against("contiguous")),
        ("  in a dense code", against("dense")),
        *([("masks", f"{format_bytes(facts['mask_bytes'])} in each block")] if facts["mask_bytes"] else []),
        (
            "worker memory",
            f"{format_bytes(facts['worker_memory_bytes'])} to keep its block, with Python itself",
        ),
        (
            "AWS: encoding",
            f"about {money('encoding')}, then {money('storage_a_month')} a month for {stored}",
        ),
        (
            "AWS: a product",
            f"about {money('direct_product')} in a solver, {money('execution_product')} as an execution",
        ),
        *(("" if i else "  prices assumed", price) for i, price in enumerate(prices_assumed)),
        ("scipy alone", f"{show.duration(facts['scipy_seconds'])} a product on this machine"),
        *show.remarks(facts["notes"], facts["warnings"]),
    ]
