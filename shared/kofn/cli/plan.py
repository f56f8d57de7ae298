"""``kofn plan`` prints what a job would take, before anything runs."""

import math
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from kofn import Code, format_bytes
from kofn.cli import show
from kofn.cli.connect import connect, options_of, pca_options, settings_of

_REQUESTS = {
    "invocations": "Lambda calls",
    "transitions": "state transitions",
    "s3_writes": "S3 writes and lists",
    "s3_reads": "S3 reads",
}


def plan(arguments: Namespace) -> None:
    with connect(arguments) as cluster:
        settings, pca = settings_of(arguments), pca_options(arguments)
        settings = {
            name: value for name, value in settings.items() if name not in ("variable_genes", "batch_key")
        }
        found = cluster.plan(arguments.matrix, matrix_options=options_of(arguments), pca=pca, **settings)
    facts = found.summary()
    if arguments.json:
        show.as_json(facts)
        return
    rows = [show.matrix_fact(facts["shape"], facts["nnz"])]
    if facts["scipy_seconds"] is not None:
        rows.append(("scipy alone", f"{show.duration(facts['scipy_seconds'])} a product on this machine"))
    show.facts(f"Plan for {arguments.matrix}", rows + show.remarks(facts["notes"], facts["warnings"]))
    if facts["local"]:
        _for_this_machine(found.code, facts)
    else:
        _for_the_stack(found.code, facts)


def _for_this_machine(code: Code, facts: dict[str, Any]) -> None:
    local, suits = facts["local"], facts["local"]["suits"]
    schemes = {name: facts["schemes"][name] | own for name, own in local["schemes"].items()}
    print(f"\nOn this machine, with {facts['workers']} workers on {local['cores']} cores (estimates)")
    rows = [
        ["", *schemes],
        _row(schemes, "time of a product", "seconds", show.duration),
        _row(schemes, "memory", "memory_bytes", format_bytes),
        _row(schemes, "disk", "disk_bytes", format_bytes),
        _row(schemes, "work, against a plain product", "work", "{:.2f}".format),
    ]
    show.table(rows, indent="  ")
    _recommend(suits, local["why"])
    _print_code(code, facts)
    on_aws = facts["schemes"][suits]
    dollars = {item: _money(amount) for item, amount in on_aws["dollars"].items()}
    lines = [
        ("a product", f"{show.duration(on_aws['seconds'])} and {dollars['direct_product']}"),
        ("storing it", f"{dollars['encoding']} to encode, and {dollars['storage_a_month']} a month"),
        *_pca(facts),
        ("prices assumed", "those of us-east-1; --stack NAME lists them, and plans for that stack in full"),
    ]
    print()
    show.facts(f"On a default AWS stack, {suits} (estimates)", lines)


def _for_the_stack(code: Code, facts: dict[str, Any]) -> None:
    _print_code(code, facts)
    print("\nOn AWS, with warm Lambda workers (estimates)")
    show.table(_side_by_side(facts["schemes"]), indent="  ")
    prices = (f"{item}: ${price:.10f}".rstrip("0") for item, price in facts["prices"].items())
    rows = [
        *_pca(facts),
        *(("" if i else "prices assumed", price) for i, price in enumerate(prices)),
        *(("" if i else "left out", item) for i, item in enumerate(facts["left_out"])),
    ]
    show.table(rows, indent="  ")
    _recommend(facts["suits"], facts["why"])


def _recommend(scheme: str, why: str) -> None:
    print(f"\n{scheme} suits this matrix (--scheme {scheme}): {why}.")


def _pca(facts: dict[str, Any]) -> show.Rows:
    if not (pca := facts["pca"]):
        return []
    job = f"{pca['components']} components in {pca['passes']} passes"
    price, seconds = _money(pca["dollars"]), show.duration(pca["seconds"])
    return [("kofn pca", f"{seconds} and {price} as one execution, for {job}")]


def _print_code(code: Code, facts: dict[str, Any]) -> None:
    heaviest = facts["heaviest_block_nnz"]

    def against(way: str) -> str:
        return f"{heaviest[way]:,} nonzeros, {heaviest[way] / max(1, heaviest['chosen']):.2f} times as many"

    rows = show.code_facts(code)
    rows.append(("heaviest block", f"{heaviest['chosen']:,} nonzeros, for {facts['product']}"))
    if (gain := facts["layout_gain"]) and not code.hedged:
        told = f"{against('contiguous')}: the layout's gain"
        rows.append(("  if contiguous", "the same: the layout gains nothing" if gain == 1 else told))
    if "dense" in heaviest:
        rows.append(("  in a dense code", against("dense")))
    if facts["mask_bytes"]:
        rows.append(
            (
                "dense shares" if code.parties else "masks",
                f"{format_bytes(facts['mask_bytes'])} in each block",
            )
        )
    memory = format_bytes(facts["worker_memory_bytes"])
    rows.append(("worker memory", f"{memory} to keep its block, with Python itself"))
    print()
    show.facts("With the present settings", rows)


def _row(schemes: dict[str, dict[str, Any]], title: str, key: str, form: Callable[[Any], str]) -> list[str]:
    return [title, *(form((facts | facts["dollars"])[key]) for facts in schemes.values())]


def _side_by_side(schemes: dict[str, dict[str, Any]]) -> list[list[str]]:
    row = partial(_row, schemes)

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
