"""What a job would cost on Lambda workers: an estimate from assumed prices and speeds."""

from typing import NamedTuple

from kofn.backends.aws.caller import traffic
from kofn.backends.aws.capacity import S3_SPEED
from kofn.backends.aws.deployment import Deployment
from kofn.pipeline.estimate.footprint import Footprint
from kofn.pipeline.model.code import Code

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
    "EC2 workers and their queues",
    "data transfer out of AWS, and the time that it takes to reach you",
    "cold starts, stragglers and waiting for a place in the Lambda quota",
    "logs, and the reads that show a run's progress",
]

_CALL_SECONDS = 0.1
_ENCODING_SPEED = 200e6  # Bytes of blocks a second.
_MULTIPLYING_SPEED = 5e9  # Bytes of a block a second, for one float vector.


class Costs(NamedTuple):
    """The estimated costs of a matrix and its products, in US dollars."""

    encoding: float
    storage_a_month: float
    direct_product: float
    """With warm workers, as in a solver."""
    execution_product: float
    """Through the state machine."""


def _dollars(gb_seconds: float, requests: traffic.Requests) -> float:
    calls, transitions, writes, reads = requests
    counts = (gb_seconds, calls / 1e6, transitions / 1000, writes / 1000, reads / 1000)
    return sum(count * price for count, price in zip(counts, PRICES.values(), strict=False))


def multiplying_seconds(code: Code, block_bytes: float) -> float:
    return block_bytes / _MULTIPLYING_SPEED * (11 if code.exact else 1)


def costs(stack: Deployment, code: Code, needs: Footprint, stored: float) -> Costs:
    """``needs`` is the footprint of one product, and ``stored`` the bytes of all blocks."""
    n, stripes = traffic.asked(stack, code), needs.stripe_count
    encoder, worker, decoder = (size / 1024 for size in (stack.encoder_mb, stack.worker_mb, stack.decoder_mb))

    steps = 3 + stripes
    seconds = steps * _CALL_SECONDS + stored / _ENCODING_SPEED + (stored + 2 * needs.block_checks) / S3_SPEED
    encoding = _dollars(encoder * seconds, traffic.of_encoding(code, needs))

    fetching = needs.block / S3_SPEED
    working = _CALL_SECONDS + multiplying_seconds(code, needs.block)
    working += (needs.x + needs.result) / S3_SPEED
    working += traffic.streams(stack, needs) * fetching
    direct = _dollars(n * worker * working, traffic.of_direct_product(stack, code, needs))

    decoding = (n + 1) * _CALL_SECONDS + (n * needs.result + needs.y + needs.check) / S3_SPEED
    gb_seconds = n * worker * working + decoder * decoding + 3 * encoder * _CALL_SECONDS
    execution = _dollars(gb_seconds, traffic.of_execution(stack, code, needs))
    return Costs(encoding, stored / 2**30 * PRICES["S3, a GB-month"], direct, execution)
