"""Refusing, before it starts, a job that cannot fit the stack."""

from math import ceil
from typing import NamedTuple, Self

from kofn.backends.aws.deployment import Deployment
from kofn.errors import TooLarge
from kofn.pipeline.decode.decoder_view import KEPT_KEYS
from kofn.pipeline.estimate.footprint import Footprint, Problem, require_mask_room, stripe_nnz
from kofn.pipeline.estimate.sparse_product import PANEL_NNZ, SparseProduct, growth, rounded
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.job import HELD_BYTES
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.report import format_bytes

S3_SPEED = 75e6
"""Bytes a second between S3 and one function. An assumption: it has not been measured on AWS."""
MOST_PARTS, MOST_COUNTS = 1000, 500
"""An execution's history holds 25,000 events. Each part that is read or encoded adds 7 and each count 10,
which leaves 6,000 for the orders and for retries."""

_MB = 1 << 20
RUNTIME = 150 * _MB  # Python, numpy, scipy and boto3.
_PANEL_BYTES = 128  # For each nonzero.
_FEWER = "multiply fewer vectors at once"


class Memory(NamedTuple):
    """The most bytes that each step holds at once, with the runtime. A benchmark holds them to it."""

    encoding: float
    sealing: float
    working: float
    """Without the blocks that a worker keeps between products, which fill what is left."""
    decoding: float
    """With the search for a liar."""

    @classmethod
    def of(cls, needs: Footprint, workers: int) -> Self:
        stripes, results = needs.stripe_count, workers * needs.result
        checks = 3 * needs.block_checks / stripes
        held = results if results <= HELD_BYTES else 0
        keys = min(2 * needs.y, KEPT_KEYS)
        return cls(
            encoding=RUNTIME + needs.stripe,
            sealing=RUNTIME + 2 * needs.check + 2 * needs.x + checks,
            working=RUNTIME
            + needs.x
            + 2 * (needs.block + needs.widest_result) / stripes
            + min(held, needs.widest_result),
            decoding=RUNTIME
            + needs.x
            + needs.freivalds_vector
            + checks
            + held
            + keys
            + (3 * results + 4 * needs.y) / stripes,
        )


class Seconds(NamedTuple):
    """What each step spends moving bytes to and from S3."""

    sealing: float
    working: float
    """With none of the block kept from an earlier product."""
    decoding: float
    localising: float
    """What the search for a liar adds to decoding."""

    @classmethod
    def of(cls, needs: Footprint, workers: int) -> Self:
        return cls(
            sealing=(needs.block_checks + 2 * (needs.check + needs.x)) / S3_SPEED,
            working=(needs.block + needs.x + needs.widest_result) / S3_SPEED,
            decoding=2 * (workers * needs.result + needs.y) / S3_SPEED,
            localising=(needs.x + needs.block_checks) / S3_SPEED,
        )


def usable_memory(megabytes: int) -> int:
    """The bytes that a worker of this size has for its blocks and its work. A tenth is kept in hand."""
    return int(0.9 * megabytes * _MB) - RUNTIME


def _worker_mb(stack: Deployment, code: Code) -> dict[str, int]:
    """The memory of each kind of worker that the code uses, by the setting that changes it."""
    kinds = {stack.kind(worker) for worker in range(code.workers)}
    both = {"lambda": ("workerMb", stack.worker_mb), "ec2": ("ec2InstanceType", stack.ec2_mb)}
    return dict(entry for kind, entry in both.items() if kind in kinds)


def most_nnz(stack: Deployment, code: Code) -> int:
    """The size of a stripe on this stack."""
    worker = min(_worker_mb(stack, code).values()) * _MB
    return stripe_nnz(code, stack.encoder_mb * _MB - RUNTIME, worker - RUNTIME)


def reads_whole(stack: Deployment, file_size: int) -> bool:
    """Whether the encoder has room for a .npz file, its arrays and their transpose."""
    return 4 * file_size <= min(stack.encoder_mb * _MB - RUNTIME, stack.disk_mb * _MB)


def require_readable(stack: Deployment, uri: str, file_size: int) -> None:
    shards = "give the matrix as a prefix of smaller shards, or as h5ad or Parquet"
    _require(f"the download of {uri}", file_size / _MB, stack.disk_mb, "diskMb", shards)
    _require(f"reading {uri}", (2 * file_size + RUNTIME) / _MB, stack.encoder_mb, "encoderMb", shards)


def require_worker_room(stack: Deployment, encoding: Encoding, problem: Problem) -> Footprint:
    """Refuse a product that the stack's workers lack the memory or the time for, or give its footprint."""
    code = encoding.code
    needs = Footprint.of(problem, code, encoding.settings.privacy, most_nnz(stack, code))
    for setting, megabytes in _worker_mb(stack, code).items():
        fix = f"encode with more workers, or deploy with a larger -c {setting}"
        require_mask_room(needs.mask, megabytes * _MB, "a worker's memory is", fix)
        held = 2 * Memory.of(needs, code.workers).working - RUNTIME
        _require(f"a worker with x ({format_bytes(needs.x)})", held / _MB, megabytes, setting, _FEWER)
    if stack.lambda_workers:
        seconds = Seconds.of(needs, code.workers).working
        what = f"a worker with its block ({format_bytes(needs.block)})"
        fix = "encode with more workers or fewer stragglers"
        _require(what, seconds, stack.worker_seconds, "workerSeconds", fix)
    return needs


def require_room(stack: Deployment, encoding: Encoding, problem: Problem) -> None:
    """Refuse an execution that the encoder, the workers or the decoder lack the memory or the time for."""
    needs = require_worker_room(stack, encoding, problem)
    memory = Memory.of(needs, encoding.code.workers)
    rows = "split the matrix by rows, and add up the products"
    _require("encoding a stripe", memory.encoding / _MB, stack.encoder_mb, "encoderMb", rows)
    _require("the encoder with x and the check", memory.sealing / _MB, stack.encoder_mb, "encoderMb", _FEWER)
    seconds = Seconds.of(needs, encoding.code.workers)
    _require("adding up the check vectors", seconds.sealing, stack.encoder_seconds, "encoderSeconds", rows)

    _require("the decoder", memory.decoding / _MB, stack.decoder_mb, "decoderMb", _FEWER)
    results = encoding.code.workers * needs.result
    decoding = seconds.decoding + seconds.localising
    what = f"the decoder, with {format_bytes(results)} of results and a liar to find,"
    _require(
        what, decoding, stack.decoder_seconds, "decoderSeconds", _FEWER if needs.x > needs.check else rows
    )


def panel_nnz(stack: Deployment) -> int:
    """Give the most nonzeros in a column panel's results. The decoder holds several copies of them."""
    return min(PANEL_NNZ, (stack.decoder_mb * _MB - RUNTIME) // _PANEL_BYTES)


def column_room(stack: Deployment) -> int:
    """The bytes for what the encoder and the decoder each keep about the columns of a sparse B."""
    return min(stack.encoder_mb, stack.decoder_mb) * _MB - RUNTIME


def require_sparse_time(stack: Deployment, code: Code, right: SparseProduct) -> None:
    """The decoder reads the results twice. It stores the column panels, and reads them back into one file."""
    nnz = right.likely_nnz
    seconds = (2 * growth(code) + 3) * nnz * right.entry_bytes / S3_SPEED
    what = f"the decoder, with a product of about {rounded(nnz)} nonzeros,"
    _require(what, seconds, stack.decoder_seconds, "decoderSeconds", "multiply some of B's columns at a time")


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
