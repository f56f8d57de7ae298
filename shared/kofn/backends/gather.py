"""Collecting the answers to a job in this process."""

import time
from collections.abc import Callable
from queue import Empty

import numpy as np

from kofn._types import Array
from kofn.backends.lanes import Inbox
from kofn.backends.progress import Progress
from kofn.pipeline.decode import Decoder

_TICK = 0.25  # Seconds between looks at the deadline and for a cancellation.


def gather(decoder: Decoder, inbox: Inbox, progress: Progress, check_cancelled: Callable[[], None]) -> None:
    """Feed ``decoder`` until it can decode well. Raises as soon as it cannot."""

    def take(seconds: float) -> bool:
        try:
            worker, answer = inbox.get(timeout=seconds)
        except Empty:
            return False
        decoder.offer(worker, answer)
        progress.answered(worker, decoder.heard[worker].state)
        return True

    next_look = time.monotonic() + _TICK
    while not decoder.ready:
        take(_TICK)
        if time.monotonic() >= next_look:
            check_cancelled()
            next_look = time.monotonic() + _TICK
    enough = time.monotonic() + decoder.patience()
    while decoder.patience() and take(max(0, enough - time.monotonic())):
        pass
    while take(0):  # Spare results make the system better conditioned.
        pass


def assemble(decoder: Decoder) -> Array:
    """The whole product, in memory."""
    y: Array = np.empty(*decoder.job.output)
    filled = 0
    for piece in decoder.product():
        y[filled : filled + len(piece)] = piece
        filled += len(piece)
    return y
