"""The sums, variances and diagonal of an encoded matrix are read from the margins stored with it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from kofn._types import Array
from kofn.api.handle import Handle
from kofn.errors import InputError, warn
from kofn.linalg.scatter import Moments
from kofn.pipeline.encode.row_and_column_sums import Margins, find_margins
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.manifest import require_stored
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import BEYOND_DOUBLES
from kofn.pipeline.product.large_integers import LIMIT, largest_of, one_norms


def axes_of(axis: Any) -> tuple[int, ...]:
    """The axes that ``axis`` names, each 0 or 1."""
    try:
        axes = (0, 1) if axis is None else normalize_axis_tuple(axis, 2)
    except (TypeError, ValueError):
        axes = ()
    if not axes:
        raise InputError(f"axis must be 0, 1, -1, -2, a tuple of different axes or None, not {axis!r}")
    return axes


def diagonal(handle: Handle) -> Array:
    if (margins := _margins(handle)) is None:
        raise _not_kept(handle, "diagonal")
    return margins.diagonal


def column_moments(handle: Handle) -> Moments:
    """Give each column's mean, variance and nonzeros, from one reading of the margins."""
    margins, rows = _with_deviations(handle), handle.manifest.shape[0]
    variances = squared_deviations(handle, (0,), margins) / rows
    return Moments(margins.column_sums / rows, variances, margins.column_counts)


def sums(handle: Handle, axes: tuple[int, ...]) -> Array:
    """A summed over ``axes``. Without margins it takes a product with ones."""
    manifest = handle.manifest
    encoded = manifest.encoding.settings.products
    if len(axes) == 2:
        return np.asarray(sums(handle, encoded[0].axes[:1]).sum())
    (axis,) = axes
    if (margins := _margins(handle)) is not None:
        return margins.row_sums if axis else margins.column_sums
    if (product := Product.along(axis)) not in encoded:
        raise _not_kept(handle, "row sums" if axis else "column sums")
    ones = np.ones(manifest.shape[axis])
    y, _ = handle.session.multiply(manifest, product, ones, InjectedFaults(), handle.timeout, recorded=False)
    return np.asarray(y)


def squared_deviations(handle: Handle, axes: tuple[int, ...], margins: Margins | None = None) -> Array:
    """The squared distances of A's entries from their mean, summed over ``axes``. No term is negative."""
    margins = margins or _with_deviations(handle)
    axis = min(axes)
    length = handle.manifest.shape[axis]
    counts, totals, deviations = margins.over(axis)
    # To those among the nonzeros, add those between the nonzeros and the zeros.
    between = np.square(abs(totals) * np.sqrt((length - counts) / (length * np.maximum(counts, 1))))
    if len(axes) == 1:
        return np.asarray(deviations + between)
    return np.asarray((deviations + between).sum() + length * len(totals) * np.var(totals / length))


def magnitudes(axes: tuple[int, ...], margins: Margins) -> float:
    """Bound the sum of the magnitudes of what any one sum over ``axes`` adds up."""
    norms = one_norms(margins, axes[0])
    return float(norms.max() if len(axes) == 1 else norms.sum())


def watch_integers(handle: Handle, bound: Callable[[Margins], float]) -> None:
    """Warn if A holds integers, and the ``bound`` on a result's terms is too large for doubles."""
    may_reach = largest_of(handle.manifest) * handle.manifest.nnz >= LIMIT
    if may_reach and (margins := _margins(handle)) and bound(margins) >= LIMIT:
        warn(BEYOND_DOUBLES)


def delivered(result: Array, dtype: Any, out: Array | None) -> Any:
    """``result`` as numpy's reductions give it: in ``out``, or else as an array or a scalar of ``dtype``."""
    if dtype is not None:
        result = result.astype(dtype, copy=False)
    if out is None:
        return result[()] if result.ndim == 0 else result
    if not isinstance(out, np.ndarray) or out.shape != result.shape:
        raise InputError(f"out must be an array of shape {result.shape}, but its shape is {np.shape(out)}")
    out[...] = result
    return out


def _margins(handle: Handle) -> Margins | None:
    """Load the margins into new arrays. A matrix that an earlier kofn encoded has none."""
    handle.require_open()
    store, manifest = handle.session.backend.store, handle.manifest
    if (margins := find_margins(store, manifest)) is None:
        require_stored(store, manifest.encoding.root)
    return margins


def _with_deviations(handle: Handle) -> Margins:
    margins = _margins(handle)
    if margins is None or margins.row_deviations is None or margins.column_deviations is None:
        raise _not_kept(handle, "variances")
    return margins


def _not_kept(handle: Handle, what: str) -> InputError:
    return InputError(
        f"{handle.manifest.label} was encoded by an earlier kofn, which did not keep its {what}: "
        "encode it again (on a stack, after `make deploy` from this version)"
    )
