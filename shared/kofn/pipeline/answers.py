"""A result that has the right form, and what the probe makes of it."""

from functools import reduce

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
        self.by_stripe = []
        with np.errstate(all="ignore"):  # A wrong result may overflow.
            for number in range(len(side.stripes)):
                values = self._read(number)
                self.nbytes += values.nbytes
                self.by_stripe.append(portion.probe(number, values))
            self.probed = reduce(side.arithmetic.add, self.by_stripe)

    def values(self, number: int) -> Array:
        """One stripe of the result, as it was when it was probed."""
        if not self._job.brief.spill:
            return self._result.values[number]
        values = self._read(number)
        with np.errstate(all="ignore"):
            probed = self.portion.probe(number, values)
        if not np.array_equal(probed, self.by_stripe[number]):
            raise WrongResult(self.worker, "it changed its result after the check")
        return values

    def _read(self, number: int) -> Array:
        values = self._spilled(number) if self._job.brief.spill else self._result.values[number]
        target = self._job.target
        shape = (self.portion.heights[number], target.shape[1])
        # A real stripe of a complex matrix may give real values.
        same_kind = values.dtype == target.dtype or (values.dtype == float and target.dtype == complex)
        if values.shape != shape or not same_kind:
            cause = (
                f"its result is {values.dtype} of shape {values.shape}, not {target.dtype} of shape {shape}"
            )
            raise WrongResult(self.worker, cause)
        return values

    def _spilled(self, number: int) -> Array:
        key = keys.answer(keys.spills(self._job.id, number), self.worker, self._result.round)
        try:
            # A copy, because a store may give a view on a file that the worker can still write.
            return records.load(self._side.store, key, Spill).values.copy()
        except (DamagedRecord, NotFound) as error:
            raise WrongResult(self.worker, str(error)) from None
