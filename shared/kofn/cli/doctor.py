"""``kofn doctor`` checks whether this machine, or a stack, is ready for work."""

from argparse import Namespace

import kofn
from kofn.cli import show
from kofn.cli.connect import store_of


def doctor(arguments: Namespace) -> None:
    """Print each finding. A check that fails raises, and ends the command like any other error."""
    findings = []
    store = store_of(arguments) if arguments.stack is None else None
    for finding in kofn.diagnose(
        store, stack=arguments.stack, profile=arguments.profile, region=arguments.region
    ):
        findings.append(finding._asdict())
        if not arguments.json:
            print(f"{finding.status:8} {finding.check:12} {show.printable(finding.detail)}", flush=True)
    if arguments.json:
        show.as_json(findings)
