"""Refusing, before it starts, a job that cannot fit the stack."""

from math import ceil
from typing import NamedTuple, Self

from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.execution_plan import MOST_PARTS as MOST_PARTS
from kofn.backends.aws.execution_plan import SUMS_AT_ONCE
from kofn.backends.aws.latencies import BANDWIDTH, S3_GET, S3_PUT
from kofn.backends.aws.network import LONGEST_INVOCATION
from kofn.errors import TooLarge
from kofn.pipeline.decode.decoder_view import KEPT_KEYS
from kofn.pipeline.estimate.sparse_product import PANEL_NNZ, SparseProduct, rounded
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.footprint import Footprint, Problem, require_mask_room
from kofn.pipeline.model.job import HELD_BYTES
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.report import format_bytes
from kofn.pipeline.schemes.choice import scheme_of
from kofn.pipeline.worker.block_cache import LOADED_AT_ONCE
from kofn.storage.parallel import READERS

S3_SPEED = BANDWIDTH
"""Bytes a second between S3 and one function."""
MOST_COUNTS = 500
"""An execution's history holds 25,000 events. Each part that is read or encoded adds 7 and each count 10,
which leaves 6,000 for the filters, the orders and retries."""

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
    def of(cls, needs: Footprint, code: Code) -> Self:
        stripes, held = needs.stripe_count, 0 if is_tiled(needs) else needs.results
        checks, index = 3 * needs.block_checks / stripes, 4 * needs.piece_index
        sealing = 2 * needs.check + (1 + needs.x_shares) * needs.x + checks
        if needs.levels:  # The sums that are being read, and one for each level of the tree above them.
            assembling = (needs.readers + code.workers.bit_length()) * needs.array + 3 * needs.y
        else:
            assembling = min(2 * needs.y, KEPT_KEYS) + (3 * needs.results + 4 * needs.y) / stripes
            assembling += needs.joined
        return cls(
            encoding=RUNTIME + needs.stripe + 6 * needs.run_index,
            sealing=RUNTIME + index + max(sealing, 2 * needs.check_sums),
            working=RUNTIME
            + index
            + needs.x
            + 2 * needs.block / max(1, needs.own_stripes - needs.shared_stripes)
            + (2 + needs.levels) * needs.array
            + min(held, needs.widest_result),
            decoding=RUNTIME + index + needs.x + needs.freivalds_vector + checks + held + assembling,
        )


class Seconds(NamedTuple):
    """What each step spends on S3: moving its bytes, and waiting for its requests."""

    sealing: float
    """The longest of the steps that add up what the stripes have left."""
    working: float
    """With none of the block kept from an earlier product."""
    decoding: float
    localising: float
    """What the search for a liar adds to decoding."""

    @classmethod
    def of(cls, needs: Footprint, code: Code, panels: int = 0) -> Self:
        """``panels`` are those of a sparse B."""
        stripes, collecting = needs.stripe_count, collecting_seconds(needs, code, S3_SPEED)
        parts = min(stripes, MOST_PARTS)
        merges = ceil(parts / SUMS_AT_ONCE) if parts > SUMS_AT_ONCE else 0
        merging = _adding_seconds(needs, SUMS_AT_ONCE, stripes / merges) if merges else 0
        sealing = S3_GET.of_all(parts, READERS) + _adding_seconds(needs, merges or parts, stripes)
        sealing += (2 * needs.check + (1 + needs.x_shares) * needs.x) / S3_SPEED
        if needs.helpers:  # Other workers repeat the pieces, and their results are compared.
            localising = _checking_seconds(needs, code, 1, needs.readers) + needs.results / S3_SPEED
        else:
            checks = S3_GET.of_all(stripes) + needs.block_checks / S3_SPEED
            sealing, localising = sealing + checks, checks + needs.x / S3_SPEED
        writes = needs.arrays * (panels or is_tiled(needs))
        answering = S3_GET.of_all(3) + S3_PUT.of_all(1 + writes) + (needs.x + needs.widest_result) / S3_SPEED
        keys = S3_GET.of_all(1 if needs.levels else stripes, needs.key_readers)
        return cls(
            sealing=max(merging, sealing),
            working=loading_seconds(needs) + answering,
            decoding=keys + collecting + (needs.check + 2 * needs.y) / S3_SPEED,
            localising=localising,
        )


def _adding_seconds(needs: Footprint, records: int, stripes: float) -> float:
    """The time to read so many records with the partial sums of so many stripes, and to store their total.

    Each record may add to every input, but only to its own outputs.
    """
    read = min(stripes * needs.stripe_sums, records * needs.shared_sums + needs.partial_sums)
    return S3_GET.of_all(records) + (read + min(read, needs.partial_sums)) / S3_SPEED


def is_tiled(needs: Footprint) -> bool:
    """Whether results are too large to be held together, so that each array goes through the store."""
    return bool(needs.results > HELD_BYTES)


def loading_seconds(needs: Footprint) -> float:
    """The time in which a worker loads its block. Between rounds it looks whether the job has ended."""
    rounds, width = ceil(needs.own_stripes / LOADED_AT_ONCE), min(needs.own_stripes, LOADED_AT_ONCE)
    width *= needs.stripe_reads
    waiting = S3_GET.of_all(rounds * width, width) + S3_GET.of_all(rounds - 1 + bool(needs.piece_index))
    return waiting + (needs.block + needs.piece_index) / S3_SPEED


def collecting_seconds(needs: Footprint, code: Code, speed: float) -> float:
    """The time in which stored results are read at this ``speed``. Tiles are checked, and then read again."""
    waiting = S3_GET.of_all(code.workers, READERS)
    if not is_tiled(needs):
        return waiting + needs.results / speed
    return waiting + _tile_seconds(needs, code, 1, needs.readers) + 2 * needs.results / speed


def _checking_seconds(needs: Footprint, code: Code, panels: int, at_once: int) -> float:
    return code.workers * S3_GET.of_all(panels * needs.all_arrays / code.workers, at_once)


def _tile_seconds(needs: Footprint, code: Code, panels: int, at_once: int) -> float:
    """The wait for two readings of all tiles: one worker at a time, and then one stripe at a time."""
    checking = _checking_seconds(needs, code, panels, at_once)
    groups = 1 if needs.levels else needs.stripe_count
    return checking + panels * groups * S3_GET.of_all(needs.all_arrays / groups, at_once)


def usable_memory(megabytes: int) -> int:
    """The bytes that a worker of this size has for its blocks and its work. A tenth is kept in hand."""
    return int(0.9 * megabytes * _MB) - RUNTIME


def _worker_mb(stack: Deployment, code: Code) -> dict[str, int]:
    """The memory of each kind of worker that the code uses, by the setting that changes it."""
    kinds = {stack.kind(worker) for worker in range(code.workers)}
    sizes = {
        "lambda": ("workerMb", stack.worker_mb),
        "ec2": ("ec2InstanceType", stack.ec2_mb),
        "outside": ("outsideMb", stack.outside_mb),
    }
    return dict(entry for kind, entry in sizes.items() if kind in kinds)


def most_nnz(stack: Deployment, code: Code) -> int:
    """The size of a stripe on this stack."""
    worker = min(_worker_mb(stack, code).values()) * _MB
    return scheme_of(code).sizing.stripe_nnz(stack.encoder_mb * _MB - RUNTIME, worker - RUNTIME)


def footprint(stack: Deployment, code: Code, problem: Problem, density: float = 0.0) -> Footprint:
    """Estimate one product with this stack's stripes, and with masks of this ``density``."""
    return scheme_of(code).sizing.footprint(problem, density, most_nnz(stack, code))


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
    needs = footprint(stack, code, problem, encoding.settings.density)
    for setting, megabytes in _worker_mb(stack, code).items():
        fix = f"encode with more workers, or deploy with a larger -c {setting}"
        require_mask_room(code, needs.mask, megabytes * _MB, "a worker's memory is", fix)
        held = 2 * Memory.of(needs, code).working - RUNTIME
        _require(f"a worker with x ({format_bytes(needs.x)})", held / _MB, megabytes, setting, _FEWER)
    if stack.lambda_workers:
        seconds = Seconds.of(needs, code, problem.panels).working
        what = f"a worker with its block ({format_bytes(needs.block)})"
        fix = "encode with more workers or fewer stragglers"
        _require(what, seconds, stack.worker_seconds, "workerSeconds", fix)
    return needs


def require_room(stack: Deployment, encoding: Encoding, problem: Problem) -> None:
    """Refuse an execution that the encoder, the workers or the decoder lack the memory or the time for."""
    needs = require_worker_room(stack, encoding, problem)
    memory = Memory.of(needs, encoding.code)
    rows = "split the matrix by rows, and add up the products"
    _require("encoding a stripe", memory.encoding / _MB, stack.encoder_mb, "encoderMb", rows)
    fix = _FEWER if needs.x > needs.check else rows
    _require("the encoder with x and the check", memory.sealing / _MB, stack.encoder_mb, "encoderMb", fix)
    seconds = Seconds.of(needs, encoding.code)
    _require("adding up the check vectors", seconds.sealing, stack.encoder_seconds, "encoderSeconds", rows)

    _require("the decoder", memory.decoding / _MB, stack.decoder_mb, "decoderMb", _FEWER)
    decoding = seconds.decoding + seconds.localising
    what = f"the decoder, with {format_bytes(needs.results)} of results and a liar to find,"
    _require(what, decoding, stack.decoder_seconds, "decoderSeconds", fix)


def panel_nnz(stack: Deployment) -> int:
    """Give the most nonzeros in a column panel's results. The decoder holds several copies of them."""
    return min(PANEL_NNZ, (stack.decoder_mb * _MB - RUNTIME) // _PANEL_BYTES)


def column_room(stack: Deployment) -> int:
    """The bytes for what the encoder and the decoder each keep about the columns of a sparse B."""
    return min(stack.encoder_mb, stack.decoder_mb) * _MB - RUNTIME


def require_sparse_time(stack: Deployment, code: Code, right: SparseProduct) -> None:
    """The decoder reads the results twice. It stores the column panels, and reads them back into one file."""
    nnz, panels = right.likely_nnz, len(right.cuts(code)) - 1
    needs = footprint(stack, code, right.problem)
    growth = scheme_of(code).sizing.growth
    size, fewer = nnz * right.entry_bytes, "multiply some of B's columns at a time"
    seconds = (2 * growth + 3) * size / S3_SPEED + _tile_seconds(needs, code, panels, READERS)
    seconds += S3_PUT.of_all(panels) + S3_GET.of_all(panels)
    what = f"with a product of about {rounded(nnz)} nonzeros in {panels * needs.all_arrays:,} tiles,"
    _require(f"the decoder, {what}", seconds, stack.decoder_seconds, "decoderSeconds", fewer)
    if stack.lambda_workers:
        seconds = Seconds.of(needs, code, panels).working + growth * size / code.threshold / S3_SPEED
        _require(f"a worker, {what}", seconds, stack.worker_seconds, "workerSeconds", fewer)


def _require(what: str, needed: float, available: int, setting: str, alternative: str) -> None:
    if needed <= available:
        return
    unit, ceiling = ("s", LONGEST_INVOCATION) if setting.endswith("Seconds") else ("MB", 10_240)
    if setting in ("ec2InstanceType", "outsideMb"):
        fix = f"deploy with a larger -c {setting}, or {alternative}"
    elif needed <= ceiling:
        fix = f"deploy with -c {setting}={ceil(needed)} or more, or {alternative}"
    else:
        fix = f"{setting} stops at {ceiling:,}, so {alternative}"
    raise TooLarge(f"{what} needs about {ceil(needed):,} {unit}, and the stack allows {available:,}: {fix}")
