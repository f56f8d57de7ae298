"""What a job would cost on Lambda workers: an estimate from assumed prices and speeds."""

from typing import NamedTuple

from kofn.backends.aws import capacity
from kofn.backends.aws.caller import traffic
from kofn.backends.aws.capacity import S3_SPEED
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.latencies import S3_PUT
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.footprint import Footprint

PRICES = {
    "Lambda, a GB-second": 0.0000166667,
    "Lambda, a million calls": 0.20,
    "Step Functions, 1,000 transitions": 0.025,
    "S3, 1,000 writes or lists": 0.005,
    "S3, 1,000 reads": 0.0004,
    "S3, a GB-month": 0.023,
}
"""US dollars in us-east-1."""

LEFT_OUT = [
    "EC2 and outside workers, and their queues",
    "data transfer out of AWS, and a connection to it that is slower than 625 Mbps",
    "cold starts, stragglers and waiting for a place in the Lambda quota",
    "logs, and the reads that show a run's progress",
]

_CALL_SECONDS = 0.1
_ENCODING_SPEED = 17e6  # Nonzeros of blocks a second.
_MULTIPLYING_SPEED = 400e6  # Nonzeros of a block a second, for one float vector.


class Costs(NamedTuple):
    """The estimated costs of a matrix and its products, in US dollars."""

    encoding: float
    storage_a_month: float
    direct_product: float
    """With warm workers, as in a solver."""
    execution_product: float
    """Through the state machine."""


def dollars(gb_seconds: float, requests: traffic.Requests) -> float:
    calls, transitions, writes, reads = requests
    counts = (gb_seconds, calls / 1e6, transitions / 1000, writes / 1000, reads / 1000)
    return sum(count * price for count, price in zip(counts, PRICES.values(), strict=False))


def working_seconds(stack: Deployment, code: Code, needs: Footprint) -> float:
    """The time in which a warm worker gets x, multiplies it and sends its result."""
    multiplying = needs.block_nnz / _MULTIPLYING_SPEED * (2 if code.exact else 1)
    streaming = traffic.streams(stack, needs) * capacity.loading_seconds(needs)
    writing = S3_PUT.of_all(needs.arrays * capacity.is_tiled(needs))
    return multiplying + streaming + writing + (needs.x + needs.result) / S3_SPEED


def costs(stack: Deployment, code: Code, steps: list[Footprint], stored: float) -> Costs:
    """``steps`` are the footprints of one product's steps, and ``stored`` the bytes of all blocks."""
    n, first = traffic.asked(stack, code), steps[0]
    encoder, worker, decoder = (size / 1024 for size in (stack.encoder_mb, stack.worker_mb, stack.decoder_mb))

    requests, left = traffic.of_encoding(first), first.block_checks + first.stripe_count * first.stripe_sums
    nnz = first.block_nnz * stored / max(1, first.block)
    seconds = requests.invocations * _CALL_SECONDS + nnz / _ENCODING_SPEED + (stored + 2 * left) / S3_SPEED
    encoding = dollars(encoder * seconds, requests)

    direct = execution = 0.0
    for needs in steps:
        working = n * worker * (_CALL_SECONDS + working_seconds(stack, code, needs))
        direct += dollars(working, traffic.of_direct_product(stack, code, needs))
        decoding = (n + 1) * _CALL_SECONDS + capacity.Seconds.of(needs, code).decoding
        gb_seconds = working + decoder * decoding + 3 * encoder * _CALL_SECONDS
        execution += dollars(gb_seconds, traffic.of_execution(stack, code, needs))
    return Costs(encoding, stored / 2**30 * PRICES["S3, a GB-month"], direct, execution)
