"""``kofn doctor``: whether this machine, or a stack, is ready for work."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import kofn
from kofn.backends.machine import free_disk, physical_memory
from kofn.cli import show
from kofn.cli.connect import store_of
from kofn.errors import AwsError, StoreError
from kofn.pipeline.footprint import size


class Finding(NamedTuple):
    status: Literal["ok", "warning"]
    check: str
    detail: str


def doctor(arguments: Namespace) -> None:
    """A check that fails raises, and ends the command like any other error."""
    findings = []
    for finding in _machine(store_of(arguments)) if arguments.stack is None else _stack(arguments):
        findings.append(finding._asdict())
        if not arguments.json:
            print(f"{finding.status:8} {finding.check:12} {show.printable(finding.detail)}", flush=True)
    if arguments.json:
        show.as_json(findings)


def _machine(store: Path) -> Iterator[Finding]:
    try:
        store.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=store).close()
    except OSError as error:
        raise StoreError(f"cannot write in {store}: {error.strerror}; choose another with --store") from None
    yield Finding("ok", "store", f"{store}, with {size(free_disk(store))} free")
    yield Finding("ok", "memory", f"{size(physical_memory())}, which the workers share")
    with kofn.local() as cluster:
        run = cluster.multiply([[1.0]], [1.0], workers=2, stragglers=0, timeout=60)
    yield Finding("ok", "workers", f"{len(run.used)} processes started and gave a checked product")


def _stack(arguments: Namespace) -> Iterator[Finding]:
    from kofn.backends.aws.clients import Clients, explained  # boto3 is slow to import.
    from kofn.backends.aws.deployment import find_stack

    clients = Clients(arguments.profile, arguments.region)
    with explained("check the credentials"):
        yield Finding("ok", "credentials", clients.sts.get_caller_identity()["Arn"])
    meta = clients.stacks.meta
    yield Finding("ok", "region", f"{meta.region_name}, at {meta.endpoint_url}")
    stack = find_stack(clients, arguments.stack).deployment
    yield Finding(
        "ok", "stack", f"{stack.name}: {stack.lambda_workers} Lambda and {stack.ec2_workers} EC2 workers"
    )
    if stack.version == kofn.__version__:
        yield Finding("ok", "version", f"{stack.version}, on the stack and here")
    else:
        versions = f"the stack has {stack.version} and this client {kofn.__version__}"
        yield Finding("warning", "version", f"{versions}: deploy again, or install the stack's version")

    try:
        with explained("read the Lambda quota"):
            limits = clients.functions.get_account_settings()["AccountLimit"]
    except AwsError as error:
        yield Finding("warning", "concurrency", str(error))
        return
    quota = limits.get("UnreservedConcurrentExecutions", limits["ConcurrentExecutions"])
    needed = stack.lambda_workers + 2
    detail = f"{quota} functions may run at once, and the workers, encoder and decoder need {needed}"
    if quota >= needed:
        yield Finding("ok", "concurrency", detail)
    else:
        yield Finding(
            "warning", "concurrency", f"{detail}, so some will queue: raise the quota in Service Quotas"
        )
