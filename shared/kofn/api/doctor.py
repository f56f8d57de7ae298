"""``diagnose`` checks whether this machine, or a stack, is ready for work."""

import tempfile
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from kofn import __version__
from kofn.api.connect import local
from kofn.api.damage import Finding
from kofn.backends.machine import free_disk, physical_memory
from kofn.errors import AwsError, StoreError
from kofn.kernels.dense import cores
from kofn.kernels.native import installed, kernel
from kofn.pipeline.model.report import format_bytes


def diagnose(
    store: str | PathLike[str] | None = None,
    *,
    stack: str | None = None,
    profile: str | None = None,
    region: str | None = None,
) -> Iterator[Finding]:
    """Check that this machine, or else a stack, is ready for work. ``kofn doctor`` prints the findings.

    ``Cluster.diagnose`` checks a stored matrix.

    Args:
        store: The local store's directory. By default the system's temporary directory is checked.
        stack: The name of a CloudFormation stack to check instead of this machine.
        profile, region: The stack's AWS profile and region, as for ``aws``.

    Returns:
        An iterator that runs one check at each step, and gives its ``status`` ("ok" or "warning"), ``check``
        and ``detail``. A check that fails raises a ``KofnError``.

    >>> [finding.status for finding in diagnose()]  # doctest: +ELLIPSIS
    ['ok', 'ok', ..., 'ok']
    """
    if stack is not None:
        return _stack(stack, profile, region)
    return _machine(Path(store or tempfile.gettempdir()).expanduser())


def _machine(store: Path) -> Iterator[Finding]:
    try:
        store.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=store).close()
    except OSError as error:
        raise StoreError(f"cannot write in {store}: {error.strerror}; choose another with --store") from None
    yield Finding("ok", "store", f"{store}, with {format_bytes(free_disk(store))} free")
    yield Finding("ok", "memory", f"{format_bytes(physical_memory())}, which the workers share")
    yield _kernel()
    with local() as cluster:
        run = cluster.multiply([[1.0]], [1.0], workers=2, stragglers=0, timeout=60)
    yield Finding("ok", "workers", f"{len(run.used)} processes started and gave a checked product")


def _kernel() -> Finding:
    variants, problem, *_ = installed()
    if (name := kernel()) != "scipy":
        return Finding("ok", "kernel", f"{name}, in C, on {cores()} cores")
    fix = problem or f"unset KOFN_KERNEL to use {next(iter(variants))}"
    return Finding("warning", "kernel", f"scipy, which is slower and takes more memory; {fix}")


def _stack(name: str, profile: str | None, region: str | None) -> Iterator[Finding]:
    from kofn.backends.aws.bucket import Bucket  # boto3 is slow to import.
    from kofn.backends.aws.clients import Clients, explained
    from kofn.backends.aws.deployment import find_stack
    from kofn.backends.aws.fleet import Fleet

    clients = Clients(profile, region)
    with explained("check the credentials"):
        yield Finding("ok", "credentials", clients.sts.get_caller_identity()["Arn"])
    meta = clients.stacks.meta
    yield Finding("ok", "region", f"{meta.region_name}, at {meta.endpoint_url}")
    stack, bucket, _ = find_stack(clients, name)
    yield Finding("ok", "stack", f"{stack.name}: {stack.describe_workers()}")
    stack.require_ready(stack.workers)
    if stack.version == __version__:
        yield Finding("ok", "version", f"{stack.version}, on the stack and here")
    else:
        versions = f"the stack has {stack.version} and this client {__version__}"
        yield Finding("warning", "version", f"{versions}: deploy again, or install the stack's version")
    if stack.parties:
        members = ([i for i, own in enumerate(stack.parties) if own == j] for j in sorted({*stack.parties}))
        yield Finding("ok", "parties", ", ".join(map(str, members)))
    if outside := stack.outside(stack.workers):
        if off := sorted(outside - Fleet(clients, Bucket(clients, bucket), stack).up()):
            fix = f"run `kofn work --stack {name} --worker {off[0]}` on its machine"
            yield Finding("warning", "outside", f"workers {off} are off, and so will straggle: {fix}")
        else:
            yield Finding("ok", "outside", f"workers {sorted(outside)} are on")

    try:
        with explained("read the Lambda quota"):
            limits = clients.functions.get_account_settings()["AccountLimit"]
    except AwsError as error:
        yield Finding("warning", "concurrency", str(error))
        return
    quota = limits.get("UnreservedConcurrentExecutions", limits["ConcurrentExecutions"])
    needed = stack.lambda_workers + 2
    detail = f"{quota} functions may run at once, and the workers, encoder and decoder need {needed}"
    if quota < needed:
        detail += ", so some will queue: raise the quota in Service Quotas"
    yield Finding("warning" if quota < needed else "ok", "concurrency", detail)
