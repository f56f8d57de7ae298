"""What a job would take on a stack, worked out from the matrix before anything runs."""

from typing import Any, NamedTuple

import numpy as np

from kofn.backends.aws import capacity, x_transfer
from kofn.backends.aws.caller import prices, traffic
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.latencies import INVOKE, S3_EVENT, S3_GET, S3_PUT, TRANSITION, USUAL_BANDWIDTH
from kofn.errors import TooLarge
from kofn.pipeline.estimate.survey import Survey
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.footprint import Footprint, Problem
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.products import Product
from kofn.pipeline.schedule.hedging import PATIENCE
from kofn.pipeline.schemes.sizing import Loads

_BASE64 = 4 / 3  # What x and a result grow by inside an order and a response.


class _Outlook(NamedTuple):
    """The forecast for one scheme. Times are on warm Lambda workers; the first two are a direct product's."""

    seconds: float
    seconds_with_a_straggler: float
    execution_seconds: float
    loading_seconds: float
    """Until every worker has its block, which is once for any number of products."""
    requests: dict[str, dict[str, float]]
    work: float
    stored_bytes: int
    mask_bytes: int
    worker_memory_bytes: int
    dollars: dict[str, float]


def forecast(encoding: Encoding, found: Survey, stack: Deployment, product: Product) -> dict[str, Any]:
    """Estimate the times, sizes and costs of ``product`` in each surveyed scheme, as JSON values."""
    code, settings, problem = encoding.code, encoding.settings, found.problem
    outlooks = {
        scheme: _outlook(encoding, found, loads, stack, product) for scheme, loads in found.loads.items()
    }
    own, warnings = outlooks[code.scheme], []
    try:
        others = [] if found.manifest or product is Product.GRAM else settings.products[1:]
        for one in (*found.steps(product, code), *problem.per_product(others)):
            capacity.require_room(stack, encoding, one)
    except TooLarge as error:
        warnings.append(f"on AWS, {error}")
    if found.manifest:
        suits, why = code.scheme, "it is stored that way, so no other scheme was counted"
    elif settings.hide:
        suits, why = code.scheme, "with hide, each party computes a hedged product"
    else:
        suits, why = _advice(outlooks, private=bool(settings.privacy))
    return {
        "shape": [problem.inputs, problem.outputs],
        "nnz": problem.nnz,
        "product": settings.product if product is settings.products[0] else product.value,
        "scheme": code.scheme,
        "workers": code.workers,
        "stragglers": code.stragglers,
        "k": code.threshold - code.masks,
        **code._facts(),
        "worst_condition_is_exact": code.condition_is_exact,
        "heaviest_block_nnz": {layout: max(counts) for layout, counts in found.block_nnz.items()},
        **own._asdict(),
        "schemes": {scheme: outlook._asdict() for scheme, outlook in outlooks.items()},
        "suits": suits,
        "why": why,
        "prices": prices.PRICES,
        "left_out": prices.LEFT_OUT,
        "scipy_seconds": found.scipy_seconds,
        "warnings": warnings,
    }


def _outlook(
    encoding: Encoding, found: Survey, loads: Loads, stack: Deployment, product: Product
) -> _Outlook:
    code, settings, problem = loads.code, encoding.settings, found.problem

    def footprint(one: Problem) -> Footprint:
        return capacity.footprint(stack, code, one, settings.density)

    problems, asked = found.steps(product, code), traffic.asked(stack, code)
    steps = [
        loads.sizing.as_counted(footprint(one), one, loads, found.sides, asked, settings.privacy)
        for one in problems
    ]
    times = [
        _seconds(code, stack, needs, footprint(one).x) for needs, one in zip(steps, problems, strict=True)
    ]
    # For AᴴA x, the surveyed schemes may need different numbers of sides.
    sides = (
        len(steps) if product is Product.GRAM and not (found.manifest or found.is_symmetric) else found.sides
    )
    masks = sum(footprint(one).mask for one in problem.per_product(settings.products))
    stored = found.stored_bytes(code.scheme, sides)
    calm, straggling, execution = np.sum(times, axis=0).tolist()
    needs = steps[0]
    paths = {"direct_product": traffic.of_direct_product, "execution_product": traffic.of_execution}
    totals = {
        path: np.sum([count(stack, code, one) for one in steps], axis=0) for path, count in paths.items()
    }
    return _Outlook(
        seconds=calm,
        seconds_with_a_straggler=straggling,
        execution_seconds=execution,
        loading_seconds=sides * (INVOKE.until(asked, asked) + capacity.loading_seconds(needs)),
        requests={path: traffic.Requests(*total.tolist())._asdict() for path, total in totals.items()},
        work=float(loads.worked.sum() / found.sides / max(1, problem.nnz)),
        stored_bytes=round(stored),
        mask_bytes=round(masks),
        worker_memory_bytes=round(
            capacity.RUNTIME + 2 * (sides * needs.block + needs.x + needs.result) + needs.levels * needs.array
        ),
        dollars=prices.costs(stack, code, steps, stored)._asdict(),
    )


def _seconds(code: Code, stack: Deployment, needs: Footprint, whole_x: float) -> tuple[float, float, float]:
    """A direct product with no straggler, one with a new straggler, and an execution."""
    n, busy = traffic.asked(stack, code), prices.working_seconds(stack, code, needs)
    whole_x *= needs.x_shares
    # Five tasks, the requests that follow one another in them, and the first event.
    calls = 5 * TRANSITION.p50 + 30 * S3_GET.p50 + 16 * S3_PUT.p50 + S3_EVENT.until(1, n)
    execution = calls + busy + 5 * whole_x / capacity.S3_SPEED + capacity.Seconds.of(needs, code).decoding

    if x_transfer.fits_in_orders([needs.x] * n):
        caller = n * _BASE64 * needs.x / USUAL_BANDWIDTH
        busy += (_BASE64 - 1) * needs.x / capacity.S3_SPEED
    else:
        caller, busy = S3_PUT.p50 + whole_x / USUAL_BANDWIDTH, busy + S3_GET.p50
    if needs.result <= x_transfer.INLINE_RESULT and not capacity.is_tiled(needs):
        caller += _BASE64 * needs.results / USUAL_BANDWIDTH
        busy += (_BASE64 - 1) * needs.result / capacity.S3_SPEED
    else:
        caller += S3_PUT.p50 + capacity.collecting_seconds(needs, code, USUAL_BANDWIDTH)
    if not needs.helpers:
        k = code.threshold
        return caller + INVOKE.until(k, n) + busy, caller + INVOKE.until(k, max(k, n - 1)) + busy, execution
    calm, each = INVOKE.until(n, n) + busy, needs.helpers
    covering = INVOKE.until(each, each) + S3_GET.p50 + (busy + needs.block / capacity.S3_SPEED) / each
    return caller + calm, caller + PATIENCE * calm + covering, execution


def _advice(outlooks: dict[str, _Outlook], *, private: bool) -> tuple[str, str]:
    """The scheme that suits the matrix, and why."""
    if private:
        return "min-weight", "the hedged scheme holds plain pieces, and so cannot hide the matrix"
    if "min-weight" not in outlooks:
        return "hedged", "min-weight cannot lose more than half of its workers"
    coded, hedged = outlooks["min-weight"], outlooks["hedged"]
    if hedged.seconds >= coded.seconds:
        return "min-weight", (
            "the blocks are so small that the round trip sets the time, and it waits neither for the last "
            "worker nor for a second round"
        )
    when = (
        "even when" if hedged.seconds_with_a_straggler <= coded.seconds else "except in the product in which"
    )
    burden = "sends all of x to every worker"
    if coded.work >= 1.1:
        burden = f"does {coded.work:.1f} times the work and {burden}"
    return "hedged", (
        f"min-weight {burden}, so hedged is faster {when} a "
        "worker starts to straggle. It also gives scipy's own bits"
    )
