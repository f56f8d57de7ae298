"""What a matrix would take on this machine, where all workers share the cores and the memory."""

from typing import Any

from kofn.pipeline.estimate.survey import Survey
from kofn.pipeline.model.products import Product

# These are rounded from the speed benchmark, which has two cores.
_NONZERO_SECONDS = 1e-9  # scipy's, for a stored matrix on which it was not timed.
_EXACT_SLOWDOWN = 2
_ORDER_SECONDS = 3e-4
_ENTRY_SECONDS = 5e-9  # For each entry of x and y: copying and checking it. Decoding takes as long again.
_CALLER_BYTES, _WORKER_BYTES = 100e6, 12e6


def on_one_machine(
    found: Survey, product: Product, schemes: dict[str, dict[str, Any]], cores: int
) -> dict[str, Any]:
    """Estimate the time, memory and disk of each surveyed scheme, and choose one, as JSON values.

    Args:
        found: The counts of the matrix.
        product: What is to be computed, for one vector.
        schemes: For each scheme, its ``work``, ``stored_bytes`` and ``mask_bytes``.
        cores: How many cores the workers share.
    """
    problem, estimates = found.problem, {}
    plain = found.scipy_seconds or _NONZERO_SECONDS * problem.nnz
    for scheme, facts in schemes.items():
        code = found.loads[scheme].code
        steps = found.steps(product, code)
        masks = bool(code.masks) * code.workers * facts["mask_bytes"] / 8 * _NONZERO_SECONDS
        multiplying = (facts["work"] * plain + masks) * (2 if product is Product.GRAM else 1)
        entries = sum(step.inputs + step.outputs for step in steps) * found.loads[scheme].sizing.vector_passes
        seconds = multiplying * (_EXACT_SLOWDOWN if code.exact else 1) / min(cores, code.workers)
        seconds += len(steps) * code.workers * _ORDER_SECONDS + entries * _ENTRY_SECONDS
        memory = _CALLER_BYTES + code.workers * _WORKER_BYTES + facts["stored_bytes"] + 3 * 8 * entries
        estimates[scheme] = {
            "seconds": seconds,
            "memory_bytes": round(memory),
            "disk_bytes": facts["stored_bytes"],
        }
    suits, why = _advice(found, schemes)
    return {"cores": cores, "schemes": estimates, "suits": suits, "why": why}


def _advice(found: Survey, schemes: dict[str, dict[str, Any]]) -> tuple[str, str]:
    """Round trips cost next to nothing on one machine, so a coded scheme has only its privacy to offer."""
    if found.manifest:
        return found.manifest.encoding.code.scheme, "it is stored that way"
    if "hedged" not in schemes:
        return "min-weight", "the hedged scheme holds plain pieces, and so cannot hide the matrix"
    if found.loads["hedged"].code.parties:
        return "hedged", "with hide, each party computes a hedged product"
    return "hedged", "it stores the matrix once, and does extra work only for workers that straggle"
