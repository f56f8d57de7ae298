"""The record that an execution's first steps leave for the others, and for a caller who watches."""

from math import ceil

from msgspec import Struct
from msgspec.structs import replace

from kofn.backends.aws.inputs import File
from kofn.backends.aws.request import Request
from kofn.formats.options import Precedent
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.encode.staging import FirstLabels
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import MatrixInfo

MOST_PARTS = 1000
"""The most invocations that read, and the most that encode."""
SUMS_AT_ONCE = 32
"""The most parts whose partial sums one invocation adds up. Two levels of that suffice for the most parts."""

_BYTES_IN_A_PART = 8  # For each nonzero that a sorted run may hold.
_FILES_IN_A_PART = 64


class Reading(Struct, frozen=True, rename={"mode": "way"}):
    """How the shards are to be read."""

    parts: list[list[File]]
    mode: JoinMode
    precedent: Precedent | None
    skips_empty: bool
    first_labels: FirstLabels | None = None


class Origin(Struct, frozen=True):
    """The fingerprints of the files that a caller has uploaded a matrix from, for its manifest."""

    fingerprints: list[str]


class ExecutionPlan(
    Struct, frozen=True, rename={"injected": "drill", "info": "outline", "in_runs": "in_sheets"}
):
    """What an execution is to do, as far as that has been settled.

    The matrix is ``stored``, or has been read and has an ``info``, or awaits its ``reading``.
    """

    STORED_AS = "Plan"

    request: Request
    encoding: Encoding
    product: Product
    injected: InjectedFaults
    stored: Manifest | None = None
    reading: Reading | None = None
    info: MatrixInfo | None = None
    stripes: int = 0
    in_runs: bool = False
    """Whether the stripes have yet to be gathered. Otherwise each is staged by itself."""
    parts: int = 0
    """The number of invocations that encode. Part i has the stripes i, i + parts, and so on."""
    vector_tags: dict[str, str] = {}
    """By its URI, the ETag that the vector had when the execution began."""

    @property
    def merges(self) -> list[range]:
        """The parts whose partial sums each invocation of Merge adds up. A few are left to the seal."""
        parts = range(self.parts if self.parts > SUMS_AT_ONCE else 0)
        return [parts[first : first + SUMS_AT_ONCE] for first in parts[::SUMS_AT_ONCE]]


def reading_parts(files: list[File], run_nnz: int) -> list[list[File]]:
    """Divide files into parts, in order. Small files share a part, and a large HDF5 file has several."""
    usual = _BYTES_IN_A_PART * run_nnz
    costs = [file.size + usual / _FILES_IN_A_PART for file in files]
    # Any two neighbouring parts exceed the budget together, and splitting adds a part for each budget.
    budget = max(usual, 4 * sum(costs) / MOST_PARTS)
    parts: list[list[File]] = []
    room = 0.0
    for file, cost in zip(files, costs, strict=True):
        if file.streamed == "hdf5" and (count := ceil(cost / budget)) > 1:
            parts += [[replace(file, part=(i, count))] for i in range(count)]
            room = 0
        elif cost <= room:
            parts[-1].append(file)
            room -= cost
        else:
            parts.append([file])
            room = budget - cost
    return parts
