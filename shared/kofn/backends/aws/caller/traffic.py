"""The billed requests of a job on warm Lambda workers. A test holds them to those counted on the emulator."""

from math import ceil
from typing import NamedTuple

from kofn.backends.aws import capacity, x_transfer
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.execution_plan import SUMS_AT_ONCE
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.footprint import Footprint

_HEDGING = 0.1  # Orders to cover, for each share: the round trip's own jitter makes a few look late.


class Requests(NamedTuple):
    """The numbers of billed requests, by kind."""

    invocations: float
    transitions: float
    s3_writes: float
    """Lists cost as much, and are counted here."""
    s3_reads: float


def asked(stack: Deployment, code: Code) -> int:
    """The workers that get an order while none straggles."""
    groups = code.parties.members[: code.parties.needed] if code.parties else [range(code.workers)]
    return len(set[int]().union(*groups) - stack.dispensable(code.workers, code.stragglers))


def streams(stack: Deployment, needs: Footprint) -> bool:
    """Whether a block is too large for a worker to keep between products."""
    return bool(needs.block + needs.x + 3 * needs.result > capacity.usable_memory(stack.worker_mb) * 7 / 8)


def tiles(needs: Footprint) -> int:
    """The arrays of the results that are objects of their own. Each is written once and read twice."""
    return needs.all_arrays * capacity.is_tiled(needs)


def of_encoding(needs: Footprint) -> Requests:
    stripes, parts = needs.stripe_count, min(needs.stripe_count, capacity.MOST_PARTS)
    steps = 3 + parts + (ceil(parts / SUMS_AT_ONCE) if parts > SUMS_AT_ONCE else 0)
    return Requests(
        steps, steps + 5, needs.stripe_writes * stripes + 2 * parts + 20, 3 * stripes + 4 * parts + 10
    )


def of_direct_product(stack: Deployment, code: Code, needs: Footprint) -> Requests:
    orders = asked(stack, code) * (1 + _HEDGING * bool(needs.helpers))
    stored_x = not x_transfer.fits_in_orders([needs.x] * asked(stack, code))
    stored_result = needs.result > x_transfer.INLINE_RESULT and not tiles(needs)
    reads_each = stored_x + stored_result + streams(stack, needs) * needs.own_stripes * needs.stripe_reads
    # The one write that every product makes calls off its stragglers.
    writes = 1 + stored_x * needs.x_shares + orders * stored_result + tiles(needs)
    return Requests(orders * _on_lambda(stack, code), 0, writes, orders * reads_each + 2 * tiles(needs))


def of_execution(stack: Deployment, code: Code, needs: Footprint) -> Requests:
    """Count the requests for a product of a stored matrix, with the upload of x and the download of y."""
    orders, keys = asked(stack, code), 1 if needs.levels else needs.stripe_count
    # A worker looks whether the job has ended, and reads the job spec and x. Its result wakes a decoder,
    # which looks for the outcome, and one decoder reads it.
    reads_each = 5 + streams(stack, needs) * needs.own_stripes * needs.stripe_reads
    return Requests(
        invocations=4 + orders * (1 + _on_lambda(stack, code)),
        transitions=10 + 3 * orders,
        s3_writes=20 + needs.x_shares + orders + tiles(needs),
        s3_reads=32 + keys + orders * reads_each + 2 * tiles(needs),
    )


def _on_lambda(stack: Deployment, code: Code) -> float:
    """Give the fraction of the orders that go to Lambda workers."""
    return min(1.0, stack.lambda_workers / asked(stack, code))
