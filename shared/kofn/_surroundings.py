"""The clock and the source of randomness, which are handed to whatever decides something.

These two classes are the real ones. A simulation hands over subclasses instead, and so can replay a run.
Nothing that a user can reach, whether argument or environment variable, replaces them.
"""

import os
import time
from collections.abc import Callable
from queue import SimpleQueue
from threading import Event, Thread
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_FEW_BYTES = 1 << 12


class Clock:
    """One machine's time, and its ways of waiting. The clocks of two machines may differ by any amount."""

    def time(self) -> float:
        """Give the seconds since the epoch."""
        return time.time()

    def monotonic(self) -> float:
        """Give seconds that never go back, for measuring a wait within one process."""
        return time.perf_counter()

    def cpu_time(self) -> float:
        """Give the seconds for which this process has had a core, over all its threads."""
        return time.process_time()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def wait(self, event: Event, seconds: float) -> bool:
        """Wait up to so many seconds for ``event``, and tell whether it is set."""
        return event.wait(seconds)

    def take(self, queue: SimpleQueue[T], seconds: float | None) -> T:
        """Take the next item of ``queue``. Raises ``Empty`` if none comes within so many seconds."""
        return queue.get(timeout=seconds)

    def start(self, action: Callable[[], object], name: str) -> None:
        """Run ``action`` on a thread of its own, which does not keep the program from ending."""
        Thread(target=action, name=name, daemon=True).start()


class Entropy:
    """The operating system's random bytes, from which all secrets, unique names and jitter are made."""

    def read(self, count: int) -> bytes:
        """Draw so many bytes.

        The system's own generator is too slow for masks. They come from OpenSSL's cryptographic one, which
        the system seeds, and which is given fresh bytes of the system's for each draw.
        """
        if count <= _FEW_BYTES:
            return os.urandom(count)
        import ssl  # Workers draw no masks, and start sooner without it.

        ssl.RAND_add(os.urandom(32), 32.0)
        return ssl.RAND_bytes(count)

    def bits(self, count: int) -> int:
        """Draw a whole number below 2 to this power."""
        return int.from_bytes(self.read(-(-count // 8))) >> -count % 8

    def token(self, count: int) -> str:
        """Draw so many bytes, as hexadecimal digits."""
        return self.read(count).hex()

    def generator(self) -> np.random.Generator:
        """Give a freshly seeded numpy generator. Its output is predictable once seen, so it makes no mask."""
        return np.random.default_rng(self.bits(128))

    def jittered(self, pause: float) -> float:
        """Give between half and all of ``pause``, so that those who retry do not all do so at once."""
        return pause * (0.5 + self.bits(16) / 2**17)


SYSTEM_CLOCK, SYSTEM_ENTROPY = Clock(), Entropy()
