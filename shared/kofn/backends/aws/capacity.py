"""Refusing, before it starts, a job that cannot fit the stack."""

from math import ceil

from kofn.backends.aws.deployment import Deployment
from kofn.errors import TooLarge
from kofn.pipeline.code import Code
from kofn.pipeline.encode import MOST_THREADS
from kofn.pipeline.footprint import Footprint, Problem, format_bytes, require_mask_room, stripe_nnz
from kofn.pipeline.manifest import Encoding

S3_SPEED = 75e6
"""Bytes a second between S3 and one function. An assumption: it has not been measured on AWS."""
MOST_PARTS = 2000
"""Each part adds 7 events to the execution's history of 25,000, and waiting may add 8,000."""

_MB = 1 << 20
RUNTIME = 150 * _MB  # Python, numpy, scipy and boto3.
_FEWER = "multiply fewer vectors at once"


def _worker_mb(stack: Deployment, code: Code) -> dict[str, int]:
    """The memory of each kind of worker that the code uses, by the setting that changes it."""
    kinds = {stack.kind(worker) for worker in range(code.workers)}
    both = {"lambda": ("workerMb", stack.worker_mb), "ec2": ("ec2InstanceType", stack.ec2_mb)}
    return dict(entry for kind, entry in both.items() if kind in kinds)


def most_nnz(stack: Deployment, code: Code) -> int:
    """The size of a stripe on this stack."""
    worker = min(_worker_mb(stack, code).values()) * _MB
    return stripe_nnz(code, stack.encoder_mb * _MB - RUNTIME, worker - RUNTIME, MOST_THREADS)


def reads_whole(stack: Deployment, file_size: int) -> bool:
    """Whether the encoder has room for a .npz file, its arrays and their transpose."""
    return 4 * file_size <= min(stack.encoder_mb * _MB - RUNTIME, stack.disk_mb * _MB)


def require_readable(stack: Deployment, uri: str, file_size: int) -> None:
    shards = "give the matrix as a prefix of smaller column shards"
    _require(f"the download of {uri}", file_size / _MB, stack.disk_mb, "diskMb", shards)
    _require(f"reading {uri}", (2 * file_size + RUNTIME) / _MB, stack.encoder_mb, "encoderMb", shards)


def require_parts(parts: int) -> None:
    if parts > MOST_PARTS:
        raise TooLarge(
            f"the matrix has {parts:,} shards or stripes, and one execution encodes at most {MOST_PARTS:,}: "
            "use fewer, larger shards"
        )


def require_worker_room(stack: Deployment, encoding: Encoding, problem: Problem) -> Footprint:
    """For a product that the caller decodes."""
    code = encoding.code
    needs = Footprint.of(problem, code, encoding.settings.privacy, most_nnz(stack, code))
    for setting, megabytes in _worker_mb(stack, code).items():
        fix = f"use more workers, or deploy with a larger -c {setting}"
        require_mask_room(needs.mask, megabytes * _MB, "a worker's memory is", fix)
        # Half of a worker's memory may be taken by the blocks that it keeps.
        held = 2 * (needs.x + 2 * needs.result / needs.stripe_count) + RUNTIME
        _require(f"a worker with x ({format_bytes(needs.x)})", held / _MB, megabytes, setting, _FEWER)
    if stack.lambda_workers:
        seconds = (needs.block + needs.x + needs.result) / S3_SPEED
        what = f"a worker with its block ({format_bytes(needs.block)})"
        _require(what, seconds, stack.worker_seconds, "workerSeconds", "use more workers or fewer stragglers")
    return needs


def require_room(stack: Deployment, encoding: Encoding, problem: Problem) -> None:
    """For an execution."""
    needs = require_worker_room(stack, encoding, problem)
    sealing = 4 * needs.checks + 3 * needs.x + RUNTIME
    _require("the encoder with x and the check vectors", sealing / _MB, stack.encoder_mb, "encoderMb", _FEWER)
    rows = "split the matrix by rows, and add up the products"
    _require(
        "merging the check vectors", needs.unsealed / S3_SPEED, stack.encoder_seconds, "encoderSeconds", rows
    )

    results = encoding.code.workers * needs.result
    decoding = 2 * needs.checks + (2 * results + 4 * needs.y) / needs.stripe_count + RUNTIME
    _require("the decoder", decoding / _MB, stack.decoder_mb, "decoderMb", _FEWER)
    what = f"the decoder with {format_bytes(results)} of results"
    _require(what, (2 * results + needs.y) / S3_SPEED, stack.decoder_seconds, "decoderSeconds", _FEWER)


def _require(what: str, needed: float, available: int, setting: str, alternative: str) -> None:
    if needed <= available:
        return
    unit, ceiling = ("s", 900) if setting.endswith("Seconds") else ("MB", 10_240)
    if setting == "ec2InstanceType":
        fix = f"deploy with a larger -c {setting}, or {alternative}"
    elif needed <= ceiling:
        fix = f"deploy with -c {setting}={ceil(needed)} or more, or {alternative}"
    else:
        fix = f"{setting} stops at {ceiling:,}, so {alternative}"
    raise TooLarge(f"{what} needs about {ceil(needed):,} {unit}, and the stack allows {available:,}: {fix}")
