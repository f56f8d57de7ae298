"""The bytes of the records that every scheme stores: the labels and the margins."""

from collections.abc import Iterable

import numpy as np

from kofn._types import Array
from kofn.pipeline.encode import row_and_column_sums
from kofn.pipeline.model.segments import add_segment, segment
from kofn.pipeline.model.stripe_data import MatrixInfo, StripeData
from kofn.pipeline.schemes.sizing import HEADER_BYTES


def labels(axes: Iterable[Iterable[str] | None]) -> int:
    """The names of the rows and the columns. Each is quoted in JSON that is itself a JSON string."""
    return sum(
        len(name.encode(errors="replace")) + 5 for names in axes if names is not None for name in names
    )


class MarginSizes:
    """Adds up the margins, since their size depends on how narrow a type holds their values."""

    def __init__(self, info: MatrixInfo) -> None:
        self._info = info
        self._totals: dict[str, Array] = {}

    def add(self, stripe: StripeData) -> None:
        rows, columns = self._info.shape
        for name, part in row_and_column_sums.of_stripe(stripe).items():
            if name not in self._totals:
                length = {"row": rows, "column": columns}.get(name.partition("_")[0], min(rows, columns))
                is_complex = self._info.is_complex and name.endswith(("sums", "diagonal"))
                self._totals[name] = np.zeros(length, complex if is_complex else float)
            add_segment(part, self._totals[name])

    @property
    def nbytes(self) -> int:
        parts = [segment(0, total) for total in self._totals.values()]
        return 2 * HEADER_BYTES + sum(
            part.values.nbytes + getattr(part.places, "nbytes", 0) for part in parts
        )
