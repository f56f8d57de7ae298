"""The record that an execution's first step leaves for the others, and for a caller who watches."""

from typing import ClassVar

from msgspec import Struct

from kofn.backends.aws.request import Request
from kofn.pipeline.manifest import Encoding, Manifest
from kofn.pipeline.settings import Drill
from kofn.pipeline.stripes import Shard


class ExecutionPlan(Struct, frozen=True):
    """What the first step settled. The matrix is ``stored``, or staged ``whole``, or in ``shards``."""

    STORED_AS: ClassVar[str] = "Plan"

    request: Request
    encoding: Encoding
    product: str
    drill: Drill
    stored: Manifest | None = None
    whole: Shard | None = None
    shards: list[str] = []
    parts: int = 0
