"""The warning that a product of integers may be rounded, as doubles round them from 2⁵³ on.

It goes by a bound on the magnitudes of the terms. The product itself would hide terms that cancel.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec.structs import replace

from kofn._types import CSC, Array
from kofn.coding.digits import WHOLE_BITS, largest_integer
from kofn.errors import DamagedRecord, NotFound
from kofn.pipeline.encode.row_and_column_sums import Margins, find_margins
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import BEYOND_DOUBLES, BEYOND_FIXED_POINT, Report
from kofn.storage.store import Store

LIMIT = 2.0**WHOLE_BITS

_ROUNDING = 1 + 1e-9  # That of the margins, from which the bounds come.


def largest_of(manifest: Manifest) -> float:
    """Give the largest magnitude in a matrix of integers, and 0 for any other matrix."""
    found = [stripe.largest_integer for stripe in manifest.stripes]
    return 0.0 if None in found else max(filter(None, found), default=0.0)


def with_integer_warning(
    report: Report, store: Store, manifest: Manifest, product: Product, x: Array | CSC
) -> Report:
    """Add a warning to ``report`` if the matrix and x hold integers whose product may be rounded."""
    if not (largest := largest_of(manifest)):
        return report
    if not (peak := largest_integer(x if isinstance(x, np.ndarray) else x.data)):
        return report
    if any(stripe.integers == "beyond" for stripe in manifest.stripes_for(product)):
        return replace(report, warnings=[*report.warnings, BEYOND_FIXED_POINT])
    # Most products are settled by their largest entries alone, for which nothing has to be read.
    summed = (1, 0) if product is Product.GRAM else product.axes[:1]
    if peak * math.prod(largest * min(manifest.nnz, manifest.shape[axis]) for axis in summed) < LIMIT:
        return report
    if manifest.encoding.code.exact and peak >= LIMIT:  # All of x is then rounded as floats are.
        return replace(report, warnings=[*report.warnings, BEYOND_DOUBLES])
    with suppress(DamagedRecord, NotFound):  # The product itself needs no margins.
        if (margins := find_margins(store, manifest)) and _bound(margins, summed, peak, x) < LIMIT:
            return report
    return replace(report, warnings=[*report.warnings, BEYOND_DOUBLES])


def one_norms(margins: Margins, axis: int) -> Array:
    """Bound the sum of the magnitudes over ``axis``, by the inequality of Cauchy and Schwarz."""
    counts, _, _ = margins.over(axis)
    return np.asarray(np.sqrt(counts) * _two_norms(margins, axis))


def _bound(margins: Margins, summed: tuple[int, ...], peak: float, x: Any) -> float:
    """Bound the sum of the magnitudes of one output's terms, for a product over each axis in turn."""
    first, *later = summed
    by_outputs = peak * one_norms(margins, first).max()
    # This one is the closer where the large entries of x meet only small ones of the matrix.
    by_inputs = np.max(abs(x).T @ _two_norms(margins, 1 - first))
    return float(min(by_outputs, by_inputs) * math.prod(one_norms(margins, axis).max() for axis in later))


def _two_norms(margins: Margins, axis: int) -> Array:
    counts, sums, deviations = margins.over(axis)
    return np.asarray(_ROUNDING * np.sqrt(deviations + np.square(sums) / np.maximum(counts, 1)))
