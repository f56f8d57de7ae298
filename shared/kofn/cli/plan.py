"""``kofn plan`` prints what a job would take, before anything runs."""

import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from kofn import Code, format_bytes
from kofn.cli import show
from kofn.cli.connect import connect, options_of, settings_of

_REQUESTS = {
    "invocations": "Lambda calls",
    "transitions": "state transitions",
    "s3_writes": "S3 writes and lists",
    "s3_reads": "S3 reads",
}


def plan(arguments: Namespace) -> None:
    settings = settings_of(arguments) | ({"product": arguments.product} if arguments.product else {})
    with connect(arguments) as cluster:
        planned = cluster.plan(arguments.matrix, matrix_options=options_of(arguments), **settings)
    facts = planned.summary()
    if arguments.json:
        show.as_json(facts)
        return
    show.facts(f"Plan for {arguments.matrix}", _rows(planned.code, facts))
    print("\nOn AWS, with warm Lambda workers (estimates)")
    show.table(_side_by_side(facts["schemes"]), indent="  ")
    if pca := facts["pca"]:
        job = f"{pca['components']} components in {pca['passes']} passes"
        price, seconds = _money(pca["dollars"]), show.duration(pca["seconds"])
        print(f"  kofn pca: {price} in all, and {seconds} once encoded, for {job}")
    prices = (f"{item}: ${price:.10f}".rstrip("0") for item, price in facts["prices"].items())
    show.table([("" if i else "prices assumed", price) for i, price in enumerate(prices)], indent="  ")
    show.table([("" if i else "left out", item) for i, item in enumerate(facts["left_out"])], indent="  ")
    print(f"\n{facts['suits']} suits this matrix: {facts['why']}.")


def _rows(code: Code, facts: dict[str, Any]) -> show.Rows:
    heaviest = facts["heaviest_block_nnz"]

    def against(way: str) -> str:
        return f"{heaviest[way]:,} nonzeros, {heaviest[way] / max(1, heaviest['chosen']):.2f} times as many"

    rows = [
        show.matrix_fact(facts["shape"], facts["nnz"]),
        *show.code_facts(code),
        ("heaviest block", f"{heaviest['chosen']:,} nonzeros, for {facts['product']}"),
    ]
    if "contiguous" in heaviest and not code.hedged:
        rows.append(("  if contiguous", against("contiguous")))
    if "dense" in heaviest:
        rows.append(("  in a dense code", against("dense")))
    if facts["mask_bytes"]:
        rows.append(("masks", f"{format_bytes(facts['mask_bytes'])} in each block"))
    memory = format_bytes(facts["worker_memory_bytes"])
    rows.append(("worker memory", f"{memory} to keep its block, with Python itself"))
    if facts["scipy_seconds"] is not None:
        rows.append(("scipy alone", f"{show.duration(facts['scipy_seconds'])} a product on this machine"))
    return [*rows, *show.remarks(facts["notes"], facts["warnings"])]


def _side_by_side(schemes: dict[str, dict[str, Any]]) -> list[list[str]]:
    def row(title: str, key: str, form: Callable[[Any], str]) -> list[str]:
        return [title, *(form((facts | facts["dollars"])[key]) for facts in schemes.values())]

    def requests(title: str, path: str) -> list[list[str]]:
        counts = [facts["requests"][path] for facts in schemes.values()]
        rows = [[title, *(f"{sum(each.values()):,.0f}" for each in counts)]]
        for kind, words in _REQUESTS.items():
            if any(each[kind] for each in counts):
                rows.append([f"  {words}", *(f"{each[kind]:,.0f}" for each in counts)])
        return rows

    return [
        ["", *schemes],
        row("time to load, once", "loading_seconds", show.duration),
        row("time of a product", "seconds", show.duration),
        row("  with a new straggler", "seconds_with_a_straggler", show.duration),
        row("  as an execution", "execution_seconds", show.duration),
        *requests("requests of a product in a solver", "direct_product"),
        *requests("requests of an execution", "execution_product"),
        row("work, against a plain product", "work", "{:.2f}".format),
        row("storage", "stored_bytes", format_bytes),
        row("cost of encoding", "encoding", _money),
        row("  of storage, a month", "storage_a_month", _money),
        row("  of a product in a solver", "direct_product", _money),
        row("  of a product as an execution", "execution_product", _money),
    ]


def _money(amount: float) -> str:
    return f"${amount:,.{max(2, 1 - math.floor(math.log10(amount or 1)))}f}"
