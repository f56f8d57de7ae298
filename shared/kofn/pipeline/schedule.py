"""Whom to ask next: a pure function of the code, what has been heard, and the time."""

from collections.abc import Collection
from typing import NamedTuple

from kofn.pipeline.code import Code
from kofn.pipeline.messages import Order


class Next(NamedTuple):
    workers: list[int]
    """Those to ask now."""
    hopeless: bool = False
    """Whether the workers that are left cannot give the product."""


def whom_to_ask(code: Code, asked: Collection[Order], lost: Collection[int]) -> Next:
    """The paper's schemes ask everybody, once."""
    return Next([] if asked else list(range(code.workers)), hopeless=len(lost) > code.stragglers)
