"""What a job would take on a stack, worked out from the matrix before anything runs."""

from typing import Any

from kofn.backends.aws import capacity
from kofn.backends.aws.caller import prices
from kofn.backends.aws.deployment import Deployment
from kofn.errors import TooLarge
from kofn.pipeline.footprint import Footprint
from kofn.pipeline.manifest import Encoding
from kofn.pipeline.survey import Survey

_INDEX_BYTES = 2


def forecast(encoding: Encoding, found: Survey, stack: Deployment) -> dict[str, Any]:
    """As JSON values."""
    code, settings, problem = encoding.code, encoding.settings, found.problem
    sides = problem.sides(settings.product)
    footprints = [
        Footprint.of(side, code, settings.privacy, capacity.most_nnz(stack, code)) for side in sides
    ]
    masks, entry = sum(needs.mask for needs in footprints), _INDEX_BYTES + (16 if problem.is_complex else 8)
    blocks = [masks + entry * nnz * (settings.privacy < 1) for nnz in found.block_nnz["chosen"]]
    needs = footprints[0]._replace(block=max(blocks) / len(sides))
    warnings = []
    try:
        for side in sides:
            capacity.require_room(stack, encoding, side)
    except TooLarge as error:
        warnings.append(f"on AWS, {error}")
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
        "heaviest_block_nnz": {way: max(counts) for way, counts in found.block_nnz.items()},
        "mask_bytes": round(masks),
        "stored_bytes": round(sum(blocks)),
        "worker_memory_bytes": round(capacity.RUNTIME + 2 * (max(blocks) + needs.x + needs.result)),
        "dollars": prices.costs(stack, code, needs, sum(blocks))._asdict(),
        "prices": prices.PRICES,
        "scipy_seconds": found.scipy_seconds,
        "warnings": warnings,
    }
