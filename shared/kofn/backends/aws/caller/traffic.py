"""The billed requests of a job on warm Lambda workers. A test holds them to those counted on the emulator."""

from typing import NamedTuple

from kofn.backends.aws import capacity, x_transfer
from kofn.backends.aws.deployment import Deployment
from kofn.pipeline.estimate.footprint import Footprint
from kofn.pipeline.model.code import Code

_HEDGING = 0.1  # Orders for copies, for each share: the round trip's own jitter makes a few look late.


class Requests(NamedTuple):
    """The numbers of billed requests, by kind."""

    invocations: float
    transitions: float
    s3_writes: float
    """Lists cost as much, and are counted here."""
    s3_reads: float


def asked(stack: Deployment, code: Code) -> int:
    """The workers that get an order while none straggles."""
    return code.workers - len(stack.dispensable(code.workers, code.stragglers))


def streams(stack: Deployment, needs: Footprint) -> bool:
    """Whether a block is too large for a worker to keep between products."""
    return bool(needs.block + needs.x + 3 * needs.result > capacity.usable_memory(stack.worker_mb) * 7 / 8)


def of_encoding(code: Code, needs: Footprint) -> Requests:
    steps, stripes = 3 + needs.stripe_count, needs.stripe_count
    objects = code.workers + 5 + (code.blocks * code.stragglers if code.hedged else 0)
    return Requests(steps, steps + 4, objects * stripes + 20, 6 * stripes + 10)


def of_direct_product(stack: Deployment, code: Code, needs: Footprint) -> Requests:
    orders = asked(stack, code) * (1 + _HEDGING * code.hedged)
    stored_x = not x_transfer.fits_in_orders([needs.x] * asked(stack, code))
    stored_result = needs.result > x_transfer.INLINE_RESULT
    reads_each = stored_x + stored_result + streams(stack, needs) * needs.stripe_count
    # The one write that every product makes calls off its stragglers.
    return Requests(
        orders * _on_lambda(stack, code), 0, 1 + stored_x + orders * stored_result, orders * reads_each
    )


def of_execution(stack: Deployment, code: Code, needs: Footprint) -> Requests:
    """Count the requests for a product of a stored matrix, with the upload of x and the download of y."""
    orders, stripes = asked(stack, code), needs.stripe_count
    # A worker looks whether the job has ended, and reads the job spec and x. Its result wakes a decoder,
    # which looks for the outcome, and one decoder reads it.
    reads_each = 5 + streams(stack, needs) * stripes
    return Requests(
        invocations=4 + orders * (1 + _on_lambda(stack, code)),
        transitions=9 + 3 * orders,
        s3_writes=21 + orders,
        s3_reads=32 + stripes + orders * reads_each,
    )


def _on_lambda(stack: Deployment, code: Code) -> float:
    """Give the fraction of the orders that go to Lambda workers."""
    return min(1.0, stack.lambda_workers / asked(stack, code))
