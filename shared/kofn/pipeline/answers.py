"""A result that has the right form, and what the probe makes of it."""

from functools import reduce
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.errors import DamagedRecord, NotFound
from kofn.pipeline.holdings import Portion
from kofn.pipeline.job import Job
from kofn.pipeline.messages import Result, Spill
from kofn.pipeline.side import Side
from kofn.storage import keys, records


class WrongResult(Exception):
    """Why a worker's result cannot be used."""

    def __init__(self, worker: int, cause: str) -> None:
        super().__init__(cause)
        self.worker = worker


class Answer:
    """``probed`` has a row for each of the order's tasks, and a column for each vector."""

    def __init__(self, side: Side, job: Job, portion: Portion, result: Result) -> None:
        self.worker = result.worker
        self.portion = portion
        self.sound = False
        """Whether it has passed a check."""
        self._side = side
        self._job = job
        self._result = result
        if not job.brief.spill and len(result.values) != len(side.stripes):
            cause = f"its result has {len(result.values)} stripes, not {len(side.stripes)}"
            raise WrongResult(self.worker, cause)
        self.nbytes = 0
        with np.errstate(all="ignore"):  # A wrong result may overflow.
            self.by_stripe = [self._first_look(number) for number in range(len(side.stripes))]
            self.probed = reduce(side.arithmetic.add, self.by_stripe)

    def values(self, number: int) -> Array:
        """One stripe of the result, as it was when it was probed."""
        if not self._job.brief.spill:
            return self._result.values[number]
        values = self._read(number)
        with np.errstate(all="ignore"):
            self._require_same(self.portion.probe(number, values), self.by_stripe[number])
        return values

    def _first_look(self, number: int) -> Array:
        """Read one stripe, and probe it."""
        values = self._read(number)
        self.nbytes += values.nbytes
        return self.portion.probe(number, values)

    def _read(self, number: int) -> Array:
        values = self._spilled(number, Spill).values if self._job.brief.spill else self._result.values[number]
        self._require_form(
            values.dtype, values.shape, (self.portion.heights[number], self._job.target.shape[1])
        )
        return values

    def _spilled(self, number: int, kind: type[records.R]) -> records.R:
        key = keys.answer(keys.spills(self._job.id, number), self.worker, self._result.round)
        try:
            return records.load(self._side.store, key, kind)
        except (DamagedRecord, NotFound) as error:
            raise WrongResult(self.worker, str(error)) from None

    def _require_form(self, dtype: np.dtype[Any], shape: tuple[int, ...], expected: tuple[int, int]) -> None:
        wanted = self._job.target.dtype
        # A real stripe of a complex matrix may give real values.
        if shape != expected or not (dtype == wanted or (dtype == np.float64 and wanted.kind == "c")):
            cause = f"its result is {dtype} of shape {shape}, not {wanted} of shape {expected}"
            raise WrongResult(self.worker, cause)

    def _require_same(self, probed: Array, before: Array) -> None:
        if not np.array_equal(probed, before):
            raise WrongResult(self.worker, "it changed its result after the check")
