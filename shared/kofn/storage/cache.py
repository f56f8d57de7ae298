"""A cache keeps loaded records in memory between products."""

from collections import OrderedDict
from collections.abc import Callable
from threading import Lock
from typing import Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """A cache holds the values of the most recently used encodings, within a budget of bytes.

    Every product scans its stripes in order, which would make a plain LRU cache miss every time
    once they do not all fit. So an encoding never evicts its own entries: the first stripes stay,
    and the others stream through.
    """

    def __init__(self, budget: int) -> None:
        self.held = 0
        """The bytes of all entries."""
        self._budget = budget
        self._encodings: OrderedDict[str, dict[str, tuple[T, int]]] = OrderedDict()
        self._lock = Lock()

    def get(self, encoding: str, key: str, load: Callable[[], tuple[T, int]]) -> T:
        """Give one of an encoding's values. If it is not held, ``load`` gives it with its size in bytes."""
        with self._lock:
            if key in self._encodings.get(encoding, ()):
                self._encodings.move_to_end(encoding)
                return self._encodings[encoding][key][0]
        value, size = load()
        with self._lock:
            entries = self._encodings.setdefault(encoding, {})
            self._encodings.move_to_end(encoding)
            if key not in entries:  # Another thread may have loaded it meanwhile.
                entries[key] = value, size
                self.held += size
                self._evict()
        return value

    def room(self, encoding: str) -> int:
        """The bytes that ``encoding`` could still add, by evicting all the others."""
        with self._lock:
            return self._budget - self._sizes(encoding)

    def has(self, encoding: str, key: str) -> bool:
        return key in self._encodings.get(encoding, ())

    def keep(self, encoding: str, wanted: Callable[[str], bool], spare: int = 0) -> None:
        """Drop an encoding's entries that are not ``wanted``, but for the newest ``spare`` bytes of them."""
        with self._lock:
            entries = self._encodings.get(encoding, {})
            for key in [key for key in reversed(entries) if not wanted(key)]:
                if (spare := spare - entries[key][1]) < 0:
                    self.held -= entries.pop(key)[1]
            if not entries:
                self._encodings.pop(encoding, None)

    def resize(self, budget: int) -> None:
        """Change the budget, and drop what no longer fits it."""
        with self._lock:
            self._budget = max(0, budget)
            self._evict()

    def forget(self, encoding: str) -> None:
        """Drop all entries of one encoding."""
        with self._lock:
            self.held -= self._sizes(encoding)
            self._encodings.pop(encoding, None)

    def _sizes(self, encoding: str) -> int:
        return sum(size for _, size in self._encodings.get(encoding, {}).values())

    def _evict(self) -> None:
        """Drop the newest entries of the encodings that have been unused for longest."""
        while self.held > self._budget:
            encoding, entries = next(iter(self._encodings.items()))
            self.held -= entries.popitem()[1][1]
            if not entries:
                del self._encodings[encoding]
