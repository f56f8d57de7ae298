"""``kofn doctor`` checks whether this machine or a stack is ready for work, or a stored matrix is intact."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import kofn
from kofn.cli import show
from kofn.cli.connect import connect, store_of


def doctor(arguments: Namespace) -> int:
    """Print each finding, and give the exit code. A check that fails raises, like any other error."""
    if arguments.matrix is None:
        store = store_of(arguments) if arguments.stack is None else None
        place = {name: getattr(arguments, name) for name in ("stack", "profile", "region")}
        _show(kofn.diagnose(store, **place), arguments.json)
        return 0
    with connect(arguments) as cluster:
        findings = cluster.diagnose(arguments.matrix)
    _show(findings, arguments.json)
    return int(any(finding.status != "ok" for finding in findings))


def _show(findings: Iterable[Any], as_json: bool) -> None:
    if as_json:
        show.as_json([finding._asdict() for finding in findings])
        return
    for finding in findings:
        print(f"{finding.status:8} {finding.check:12} {show.printable(finding.detail)}", flush=True)
