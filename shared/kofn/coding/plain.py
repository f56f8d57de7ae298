"""Doubles as they are, for a scheme that combines nothing. The products have scipy's own bits."""

import numpy as np

from kofn._types import Array
from kofn.coding.arithmetic import Scaled
from kofn.coding.floating import Floating
from kofn.coding.scaling import peak_exponents, shift

LEAST_EXPONENT = -900
"""The check watches a column with a smaller 1-norm than 2 to this power as if it had that norm."""


class Plain(Floating):
    """For columns whose 1-norms lie between 2 to the powers ``smallest`` and ``largest``."""

    def __init__(self, smallest: int, largest: int) -> None:
        self._lowest_peak = max(-900, -970 - smallest)
        self._highest_peak = min(900, 1000 - largest)

    def scale_vectors(self, x: Array) -> Scaled:
        """x stays as it is, unless the product or its check would overflow or underflow."""
        peaks = peak_exponents(x)
        scaled_peaks = np.minimum(np.maximum(peaks, self._lowest_peak), self._highest_peak)
        exponents = peaks - scaled_peaks
        return Scaled(shift(x, -exponents) if exponents.any() else x, exponents, np.ldexp(1.0, scaled_peaks))
