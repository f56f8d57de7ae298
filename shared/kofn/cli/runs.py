"""The commands ``status``, ``cancel`` and ``report`` act on recorded runs."""

import sys
import time
from argparse import Namespace
from pathlib import Path

from kofn import NotFound, Output
from kofn.cli import show
from kofn.cli.connect import advised, connect
from kofn.cli.html_report import page


def status(arguments: Namespace) -> None:
    with connect(arguments) as cluster:
        reports = cluster.runs() if arguments.run is None else [cluster.status(arguments.run)]
    if arguments.json:
        summaries = [report.summary() for report in reports]
        show.as_json(summaries if arguments.run is None else summaries[0])
    elif arguments.run is not None:
        show.facts(show.run_heading(reports[0]), show.run_facts(reports[0]))
    elif reports:
        rows = [
            (
                r.id,
                time.strftime("%Y-%m-%d %H:%M", time.localtime(r.started)),
                r.state,
                r.product or "",
                r.matrix,
            )
            for r in reports
        ]
        show.table([("RUN", "STARTED", "STATE", "PRODUCT", "MATRIX"), *rows])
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
    Output(output).write_text(page(found[0]))
    if arguments.json:
        show.as_json(found[0].summary() | {"output": str(output)})
    else:
        print(show.printable(f"Wrote {output}"))
