"""What a job would take on a stack, worked out from the matrix before anything runs."""

from typing import Any, NamedTuple

import numpy as np

from kofn.backends.aws import capacity, x_transfer
from kofn.backends.aws.caller import prices, traffic
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.latencies import INVOKE, S3_EVENT, S3_GET, S3_PUT, TRANSITION
from kofn.errors import TooLarge
from kofn.pipeline.estimate.footprint import Footprint
from kofn.pipeline.estimate.survey import Loads, Survey
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.schedule.hedging import PATIENCE


class _Outlook(NamedTuple):
    """The forecast for one scheme. Times are on warm Lambda workers; the first two are a direct product's."""

    seconds: float
    seconds_with_a_straggler: float
    execution_seconds: float
    requests: dict[str, dict[str, float]]
    work: float
    stored_bytes: int
    mask_bytes: int
    worker_memory_bytes: int
    dollars: dict[str, float]


def forecast(encoding: Encoding, found: Survey, stack: Deployment) -> dict[str, Any]:
    """Estimate the times, sizes and costs of each surveyed scheme on ``stack``, as JSON values."""
    code, settings, problem = encoding.code, encoding.settings, found.problem
    outlooks = {scheme: _outlook(encoding, found, loads, stack) for scheme, loads in found.loads.items()}
    own, warnings = outlooks[code.scheme], []
    try:
        for one in problem.per_product(settings.products):
            capacity.require_room(stack, encoding, one)
    except TooLarge as error:
        warnings.append(f"on AWS, {error}")
    suits, why = _advice(outlooks, private=bool(settings.privacy))
    return {
        "shape": [problem.inputs, problem.outputs],
        "nnz": problem.nnz,
        "product": settings.product,
        "scheme": code.scheme,
        "workers": code.workers,
        "stragglers": code.stragglers,
        "k": code.threshold - code.masks,
        "threshold": code.threshold,
        "weight": code.weight,
        "worst_condition": code.condition,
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


def _outlook(encoding: Encoding, found: Survey, loads: Loads, stack: Deployment) -> _Outlook:
    code, settings, problem = loads.code, encoding.settings, found.problem
    footprints = [
        Footprint.of(one, code, settings.privacy, capacity.most_nnz(stack, code))
        for one in problem.per_product(settings.products)
    ]
    masks, visible = sum(needs.mask for needs in footprints), settings.privacy < 1
    stored = masks + visible * loads.stored
    entry = 20 if problem.is_complex else 12
    multiplied = (masks + visible * entry * loads.worked) / found.sides
    needs = footprints[0]
    x = needs.x * min(
        1.0, loads.touched.max() / found.sides / max(1, problem.per_product(settings.products)[0].inputs)
    )
    needs = needs._replace(block=float(multiplied.max()), x=x)
    if code.hedged:  # The footprint's is that of a product with stragglers.
        needs = needs._replace(result=needs.y / traffic.asked(stack, code))
    return _Outlook(
        *_seconds(code, stack, needs, footprints[0].x),
        execution_seconds=_execution_seconds(code, stack, needs, footprints[0].x),
        requests={
            "direct_product": traffic.of_direct_product(stack, code, needs)._asdict(),
            "execution_product": traffic.of_execution(stack, code, needs)._asdict(),
        },
        work=float(loads.worked.sum() / found.sides / max(1, problem.nnz)),
        stored_bytes=round(float(stored.sum())),
        mask_bytes=round(masks),
        worker_memory_bytes=round(
            capacity.RUNTIME + 2 * (found.sides * needs.block + needs.x + needs.result)
        ),
        dollars=prices.costs(stack, code, needs, float(np.sum(stored)))._asdict(),
    )


def _working_seconds(code: Code, stack: Deployment, needs: Footprint) -> float:
    moved = needs.x + needs.result + traffic.streams(stack, needs) * needs.block
    return prices.multiplying_seconds(code, needs.block) + moved / capacity.S3_SPEED


def _execution_seconds(code: Code, stack: Deployment, needs: Footprint, whole_x: float) -> float:
    """Five tasks, the requests that follow one another in them, and the first event."""
    n = traffic.asked(stack, code)
    calls = 5 * TRANSITION.p50 + 30 * S3_GET.p50 + 16 * S3_PUT.p50 + S3_EVENT.until(1, n)
    moved = 5 * whole_x + needs.check + n * needs.result + 2 * needs.y
    return calls + _working_seconds(code, stack, needs) + moved / capacity.S3_SPEED


def _seconds(code: Code, stack: Deployment, needs: Footprint, whole_x: float) -> tuple[float, float]:
    """With no straggler, and with a new one."""
    n, busy = traffic.asked(stack, code), _working_seconds(code, stack, needs)
    upload = 0.0
    if not x_transfer.fits_in_orders([needs.x] * n):
        upload, busy = S3_PUT.p50 + whole_x / capacity.S3_SPEED, busy + S3_GET.p50
    if not code.hedged:
        k = code.threshold
        return upload + INVOKE.until(k, n) + busy, upload + INVOKE.until(k, max(k, n - 1)) + busy
    calm, each = INVOKE.until(n, n) + busy, code.share_pieces
    covering = INVOKE.until(each, each) + S3_GET.p50 + (busy + needs.block / capacity.S3_SPEED) / each
    return upload + calm, upload + PATIENCE * calm + covering


def _advice(outlooks: dict[str, _Outlook], *, private: bool) -> tuple[str, str]:
    """The scheme that suits the matrix, and why."""
    if private:
        return "min-weight", "the hedged scheme holds plain copies, and so cannot hide the matrix"
    if "min-weight" not in outlooks:
        return "hedged", "min-weight cannot lose more than half of its workers"
    coded, hedged = outlooks["min-weight"], outlooks["hedged"]
    if hedged.seconds >= coded.seconds:
        return "min-weight", (
            "the blocks are so small that the round trip sets the time, and it waits neither for the last "
            "worker nor for a second round. On one machine, or for scipy's own bits, choose hedged"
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
