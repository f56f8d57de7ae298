"""What one step of an execution leaves in the bucket for a later one."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import CSC, Array
from kofn.backends.aws.execution_plan import ExecutionPlan
from kofn.pipeline.encode.staged_stripes import Staged, StripeBounds
from kofn.pipeline.encode.staging import Staging
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import StripeData
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store


class StagedStripe(Struct, frozen=True):
    """One stripe of a matrix that was read whole, stored until it is coded."""

    product: Product
    start: int
    columns: Packed
    span: tuple[float, float]

    def cut(self) -> StripeData:
        return StripeData(self.product, self.start, sp.csc_array(self.columns.matrix()), span=self.span)


class StagedVectors(Struct, frozen=True):
    """A dense x, stored until the matrix is sealed."""

    x: Array


class StagedMatrix(Struct, frozen=True):
    """A sparse B, stored until the matrix is sealed."""

    B: Packed


class _Read(Struct, frozen=True):
    """What one part of the reading has staged."""

    staging: Staging
    notes: list[str]


class _StripeBoundsList(Struct, frozen=True, rename={"all_bounds": "tiles"}):
    """A matrix in sorted runs, with the bounds of all its stripes."""

    STORED_AS = "_Tiling"

    staged: Staged
    all_bounds: list[StripeBounds]


class Handover:
    """Writes and reads the records that the steps of one execution pass to each other."""

    def __init__(self, store: Store, job: str) -> None:
        self._store = store
        self._job = job

    def leave_x(self, x: Array | CSC) -> None:
        self._save("x", StagedVectors(x) if isinstance(x, np.ndarray) else StagedMatrix(Packed.compressed(x)))

    def vectors(self) -> Array:
        return self._load("x", StagedVectors).x

    def right_side(self) -> CSC:
        return sp.csc_array(self._load("x", StagedMatrix).B.matrix())

    def leave_read(self, part: int, staging: Staging, notes: list[str]) -> None:
        self._save(f"read/{part}", _Read(staging, notes))

    def all_read(self, count: int) -> tuple[list[Staging], list[str]]:
        """What so many parts have staged, and all their notes."""
        parts = list(in_parallel(lambda part: self._load(f"read/{part}", _Read), range(count)))
        return [part.staging for part in parts], [note for part in parts for note in part.notes]

    def leave_stripes(self, stripes: Iterable[StripeData]) -> int:
        """Store the stripes of a matrix that was read whole, and give their number."""
        count = 0
        for data in stripes:
            staged = StagedStripe(data.product, data.start, Packed.of(data.columns), data.span)
            self._save(f"stripe-{count}", staged)
            count += 1
        return count

    def leave_bounds(self, staged: Staged, all_bounds: list[StripeBounds]) -> None:
        self._save("tiling", _StripeBoundsList(staged, all_bounds))

    def cuts(self, plan: ExecutionPlan, part: int) -> Iterator[StripeData]:
        """The stripes that one part of the encoding is to code."""
        listed = self._load("tiling", _StripeBoundsList) if plan.in_runs else None
        for number in range(part, plan.stripes, plan.parts):
            if listed:
                yield listed.staged.gather(self._store, plan.encoding.settings, listed.all_bounds[number])
            else:
                yield self._load(f"stripe-{number}", StagedStripe).cut()

    def _save(self, name: str, record: Struct) -> None:
        records.save(self._store, keys.staged(self._job, name), record)

    def _load(self, name: str, kind: type[records.R]) -> records.R:
        return records.load(self._store, keys.staged(self._job, name), kind)
