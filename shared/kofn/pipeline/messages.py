"""Everything that a worker is given, and what it gives back."""

from typing import ClassVar, Literal

from msgspec import Struct

from kofn._types import Array
from kofn.storage.packed import Packed


class Block(Struct, frozen=True):
    """One stripe of a worker's coded block."""

    matrix: Packed


class Brief(Struct, frozen=True):
    """What all workers of a job share."""

    STORED_AS: ClassVar[str] = "Task"

    encoding: str
    stripes: list[tuple[str, int, int]]
    """Each stripe's folder, and the range of ``x`` that it multiplies."""
    x: Array
    spill: bool
    """Whether results are too large to hold, and go to the store one stripe at a time."""


class Order(Struct, frozen=True, omit_defaults=True):
    """A small message that sets one worker going."""

    job: str
    worker: int
    deadline: float
    reply: Literal["results", "replies", "inline"] = "results"
    task: bytes | None = None
    """The packed task, where it was small enough to skip the store."""
    delay: float = 0.0
    fail: bool = False
    corrupt: bool = False


class Spill(Struct, frozen=True):
    """One stripe of a spilled result."""

    STORED_AS: ClassVar[str] = "Piece"

    values: Array


class Result(Struct, frozen=True):
    """A worker's answer: its block times x, stripe by stripe, or why there is none."""

    job: str
    worker: int
    finished: float
    started: float | None = None
    cold: bool = False
    values: list[Array] = []
    failure: str | None = None
