"""The steps of a long job, named so that a stack can resume them and share them out.

A job is ordinary code that passes its costly steps through a ``Journal``. Here they are simply done. On a
stack, ``StoredJournal`` keeps each outcome, so that running the same code again skips what is finished.
"""

from collections.abc import Callable, Iterator

from kofn.backends.progress import Progress, steps
from kofn.kernels.dense import cores
from kofn.storage.parallel import in_parallel
from kofn.storage.records import R

_MOST_THREADS = 4  # Each holds a stripe, or a range of rows.


class Journal:
    """Does every step in this process, and keeps nothing."""

    def __init__(self, progress: Progress) -> None:
        self.progress = progress

    def once(self, name: str, kind: type[R], compute: Callable[[], R]) -> R:
        """Give the outcome of a step, which is a record of this ``kind``. No other step has its ``name``."""
        return compute()

    def each(self, stage: str, kind: type[R], compute: Callable[[range], R], count: int) -> Iterator[R]:
        """Give the outcomes of so many independent items, in order. ``compute`` takes a range of them."""
        items = [range(item, item + 1) for item in range(count)]
        return steps(self.progress, stage, in_parallel(compute, items, min(cores(), _MOST_THREADS)), count)
