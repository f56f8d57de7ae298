"""``M @ B`` for a sparse B is a dense array, which is filled a few columns at a time to save memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kofn._types import CSC, Array
from kofn.api.handle import Handle
from kofn.backends.inputs.vectors import admit_dense
from kofn.coding.digits import USUAL_DIGITS
from kofn.coding.sparse import major_range
from kofn.errors import DeadlineExceeded
from kofn.formats.arrays import as_matrix
from kofn.pipeline.model.products import Product

_LEAST_STEP = 1 << 19  # Entries that are filled at a time.
_MOST_STEPS = 16


def filled(
    handle: Handle,
    product: Product,
    given: Any,
    times: Callable[[Array | CSC, float], Any],
    *,
    on_the_left: bool,
) -> Array:
    """Multiply by a sparse batch in steps, which together must keep within the matrix's timeout.

    Args:
        handle: The encoded matrix.
        product: The product to compute.
        given: The sparse batch B, of shape (inputs, m).
        times: A function that multiplies some columns of B within a given number of seconds.
        on_the_left: Whether the user wrote ``D @ M``, where D is the transpose of B.

    Returns:
        A dense array of shape (outputs, m).
    """
    handle.require_open()
    manifest, clock = handle.manifest, handle.session.backend.clock
    deadline = clock.monotonic() + handle.timeout
    manifest.choose(product).require_fit(manifest.shape, given.shape)
    inputs, outputs = product.oriented(manifest.shape)
    width, is_dense = given.shape[1], manifest.encoding.code.exact or manifest.is_summed(product)
    dtype = complex if manifest.is_complex or given.dtype.kind == "c" else float
    admit_dense(outputs, width, dtype, on_the_left=on_the_left)
    B, y = as_matrix(given, "B"), np.zeros((outputs, width), dtype)

    # Exact arithmetic and sums have no sparse product, so there the columns of B are made dense too.
    each = max(1, outputs, USUAL_DIGITS * inputs if is_dense else 0)
    step = max(1, max(_LEAST_STEP, y.size // _MOST_STEPS) // each)
    for start in range(0, width, step):
        columns = major_range(B, start, min(width, start + step))
        if not columns.nnz:
            continue
        if (seconds := deadline - clock.monotonic()) <= 0:
            raise DeadlineExceeded(
                f"{start:,} of the {width:,} columns came within {handle.timeout:.3g} s. Raise the timeout"
            )
        if is_dense:
            y[:, start : start + step] = times(columns.toarray(order="C"), seconds)
        else:
            y[:, start : start + step] = times(columns, seconds).toarray()
    return y
