"""The faults that a user asks workers to show, to see a run survive them."""

from collections.abc import Iterable, Mapping
from typing import Self

from msgspec import Struct

from kofn.errors import InputError
from kofn.pipeline.model.arguments import number, whole


class InjectedFaults(Struct, frozen=True):
    """Faults to cause on purpose: delays in seconds, deaths and wrong answers, by worker."""

    slow: dict[int, float] = {}
    fail: list[int] = []
    corrupt: list[int] = []

    @classmethod
    def of(
        cls,
        workers: int,
        slow: Mapping[int, float] | None = None,
        fail: Iterable[int] | None = None,
        corrupt: Iterable[int] | None = None,
    ) -> Self:
        def listed(what: str, given: Iterable[int] | None) -> list[int]:
            if not isinstance(given, Iterable | None):
                raise InputError(f"{what} must be a list of workers, such as [5], not {given!r}")
            chosen = [whole(f"a worker in {what}", i, 0) for i in (() if given is None else given)]
            if max(chosen, default=0) >= workers:
                raise InputError(f"{what} names worker {max(chosen)}, but the workers are 0 to {workers - 1}")
            return chosen

        slow = {} if slow is None else slow
        if not isinstance(slow, Mapping):
            raise InputError(f"slow must map workers to seconds, such as {{3: 20}}, not {slow!r}")
        delays = {i: number(f"the delay of worker {i}", slow[i], 86_400) for i in listed("slow", slow)}
        return cls(delays, listed("fail", fail), listed("corrupt", corrupt))
