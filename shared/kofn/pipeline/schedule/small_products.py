"""When a product is so small that one worker finishes it sooner than all of them could be woken."""

import numpy as np

from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.model.manifest import Manifest

_ORDER_TERMS = 1 << 17  # An order costs about as much as so many multiplications of doubles.
_MOST_TERMS = 1 << 21  # The worker holds the whole matrix beside its share.
_DEARER = 4  # A term that is complex or exact, against one in doubles.
_LEAST_PATIENCE = 0.02  # Seconds. A process on a busy machine may wait nearly so long for a core.


def patience_with_one(manifest: Manifest, view: DecoderView, x: object, timeout: float) -> float | None:
    """Give the seconds for which worker 0 may try a product by itself, or None if all are to be asked.

    It may if the workers share a machine and a stored matrix, a share is less work than its order,
    worker 0 did its part when all were last asked, and half of the ``timeout`` would be left for all.
    """
    workers, history = view.code.workers, view.history
    if not (history.cores and view.is_shared and workers > 1 and isinstance(x, np.ndarray)):
        return None
    if 0 not in history.warm or 0 in history.absent or 0 in history.liars:
        return None
    terms = (manifest.nnz + sum(manifest.shape)) * (x.shape[1] if x.ndim == 2 else 1)
    if view.code.exact or manifest.is_complex or x.dtype.kind == "c":
        terms *= _DEARER
    if terms > min(workers * _ORDER_TERMS, _MOST_TERMS):
        return None
    patience = max(_LEAST_PATIENCE, 2 * min((product.took for product in history.recent), default=0.0))
    return patience if patience <= timeout / 2 else None
