"""The record that an execution's first steps leave for the others, and for a caller who watches."""

from msgspec import Struct

from kofn.backends.aws.inputs import File
from kofn.backends.aws.request import Request
from kofn.formats.options import Precedent
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.encode.stripes import MatrixInfo
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import InjectedFaults


class Reading(Struct, frozen=True, rename={"mode": "way"}):
    """How the shards are to be read."""

    parts: list[list[File]]
    mode: JoinMode
    precedent: Precedent | None
    skips_empty: bool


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
