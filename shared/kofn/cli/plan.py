"""``kofn plan``: what a job would take, before anything runs."""

import math
from argparse import Namespace
from typing import Any

from msgspec.structs import replace

from kofn.backends.aws import capacity
from kofn.backends.aws.caller.backend import AwsCluster
from kofn.backends.aws.caller.forecast import forecast
from kofn.backends.aws.deployment import DEFAULTS
from kofn.cli import show
from kofn.cli.connect import connect, options_of, settings_of
from kofn.formats.options import Options
from kofn.formats.reading import Reader
from kofn.pipeline.code import design
from kofn.pipeline.footprint import size
from kofn.pipeline.manifest import Encoding
from kofn.pipeline.survey import survey


def plan(arguments: Namespace) -> None:
    reader = Reader(Options.of(options_of(arguments)))
    with connect(arguments) as cluster:
        settings = cluster._settings(
            **{"workers": None, **settings_of(arguments)}, product=arguments.product or "ATx"
        )
        stack = replace(DEFAULTS, lambda_workers=settings.workers)
        if isinstance(cluster, AwsCluster):
            stack = cluster._deployment
            stack.require_workers(settings.workers)
        shards = cluster._shards(arguments.matrix, reader)
        cluster._progress.stage("designing the code")
        encoding = Encoding.new(settings, design(settings))
        cluster._progress.stage("reading and counting")
        matrices = ((name, read()) for name, read in shards)
        found = survey(encoding, matrices, len(shards) == 1, capacity.most_nnz(stack, encoding.code))
    facts = forecast(encoding, found, stack)
    facts |= {"notes": reader.notes, "warnings": encoding.code._caveats() + facts["warnings"]}
    if arguments.json:
        show.as_json(facts)
    else:
        show.facts(f"Plan for {arguments.matrix}", _rows(encoding, facts))


def _rows(encoding: Encoding, facts: dict[str, Any]) -> show.Rows:
    heaviest, dollars = facts["heaviest_block_nnz"], facts["dollars"]

    def against(way: str) -> str:
        return f"{heaviest[way]:,} nonzeros, {heaviest[way] / max(1, heaviest['chosen']):.2f} times as many"

    def money(item: str) -> str:
        amount = dollars[item]
        return f"${amount:,.{max(2, 1 - math.floor(math.log10(amount or 1)))}f}"

    stored = size(facts["stored_bytes"])
    prices_assumed = (f"{item}: ${price:.10f}".rstrip("0") for item, price in facts["prices"].items())
    return [
        show.matrix_fact(facts["shape"], facts["nnz"]),
        *show.code_facts(encoding.code),
        ("heaviest block", f"{heaviest['chosen']:,} nonzeros, for {facts['product']}"),
        ("  if contiguous", against("contiguous")),
        ("  in a dense code", against("dense")),
        *([("masks", f"{size(facts['mask_bytes'])} in each block")] if facts["mask_bytes"] else []),
        ("worker memory", f"{size(facts['worker_memory_bytes'])} to keep its block, with Python itself"),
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
