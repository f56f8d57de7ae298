"""Simulated time: a scheduler of threads, machines with their own clocks, and seeded entropy.

A thread is a greenlet. It runs, in no simulated time, until it waits. The test's own code can wait too, and
the other threads run only then. So a run depends on nothing but its seed.
"""

import math
import random
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from queue import Empty
from threading import get_ident

from greenlet import GreenletExit, getcurrent, greenlet

from kofn._surroundings import Clock, Entropy
from kofn.errors import StoreError

EPOCH = 1_800_000_000.0
"""The true time at which every world begins."""
WAKING = 1e-5
"""The least seconds that a wait takes, so that a loop which polls gets somewhere."""


class Hang(AssertionError):
    """A wait can never end, or has gone past the world's ``limit``."""


class SeededEntropy(Entropy):
    """Bytes that a seed repeats."""

    def __init__(self, seed=0):
        self._random = random.Random(seed)

    def read(self, count):
        return self._random.randbytes(count)


class _Wait:
    """A thread that waits until a time, or until a condition holds."""

    __slots__ = ("condition", "machine", "thread", "until")

    def __init__(self, thread, machine, until, condition=None):
        self.thread, self.machine, self.until, self.condition = thread, machine, until, condition


class World:
    """The true time, and the threads of all machines.

    Inside its ``with`` block, the test's own thread pools run inline, as those of simulated threads do.

    Args:
        seed: Gives each machine its entropy.
        limit: The simulated seconds after which a wait raises ``Hang``.
    """

    def __init__(self, seed=0, limit=math.inf):
        self.now = 0.0
        """The seconds since the world began."""
        self.limit = limit
        self.waits_left = math.inf
        """When these run out, a wait raises ``Hang``: a loop that spins takes too long to reach ``limit``."""
        self.is_closed = False
        self._seeds = random.Random(seed)
        self._waits = []
        self._test, self._real_thread = getcurrent(), get_ident()
        self._inline = inline_pools()

    def __enter__(self):
        self._inline.__enter__()
        return self

    def __exit__(self, *_):
        self._inline.__exit__(None, None, None)
        self.close()

    def machine(self, name="machine", offset=0.0):
        """Make a machine whose clock is ``offset`` seconds ahead of the true time."""
        return Machine(self, name, offset, SeededEntropy(self._seeds.getrandbits(64)))

    def close(self):
        """End all threads."""
        self.is_closed = True
        # The garbage collector may close a cluster on another real thread, which cannot reach greenlets.
        while self._waits and get_ident() == self._real_thread:
            wait = self._waits.pop()
            wait.machine.is_dead = True
            wait.thread.parent = getcurrent()
            wait.thread.throw()

    def start(self, machine, action, after):
        thread = greenlet(lambda: action(), self._test)
        thread.runs_pools_inline = True
        self._waits.append(_Wait(thread, machine, self.now + after))

    def wait(self, machine, seconds, condition=None):
        """Let others run, until so many seconds have passed or ``condition()`` holds."""
        if get_ident() != self._real_thread:  # A dropped matrix is released so. Its cluster cleans up later.
            raise StoreError("a real thread cannot wait in simulated time")
        own = _Wait(getcurrent(), machine, self.now + max(seconds, WAKING), condition)
        self._waits.append(own)
        if own.thread is not self._test:
            self._test.switch()
            return
        try:
            while (due := self._next()) is not own:
                if due.machine.is_dead:
                    due.thread.throw()
                else:
                    due.thread.switch()
        except BaseException:  # An error in any thread is the test's.
            self._waits = [wait for wait in self._waits if wait is not own]
            raise

    def _next(self):
        """Move time on to the wait that ends first. Of several, it is the one that began first."""
        due, earliest = None, math.inf
        for wait in self._waits:
            if wait.machine.is_dead or (wait.condition and wait.condition()):
                wait.until, wait.condition = min(wait.until, self.now + WAKING), None
            if (moment := max(wait.until, wait.machine.stalled_until)) < earliest:
                due, earliest = wait, moment
        self.waits_left -= 1
        if due is None or earliest > self.limit or self.waits_left == 0:
            waiting = sorted({wait.machine.name for wait in self._waits})
            raise Hang(f"after {self.now:g} s, these machines still wait: {', '.join(waiting)}")
        self._waits.remove(due)
        self.now = earliest
        return due


class Machine(Clock):
    """One process and its clock. It can be stalled and killed."""

    def __init__(self, world, name, offset, entropy):
        self.world = world
        self.name = name
        self.offset = offset
        self.entropy = entropy
        self.is_dead = False
        self.stalled_until = 0.0
        self._cpu_time = 0.0

    def time(self):
        return EPOCH + self.offset + self.world.now

    def monotonic(self):
        return 1e6 + self.offset + self.world.now

    def cpu_time(self):
        return self._cpu_time

    def sleep(self, seconds):
        self.require_alive()
        self.world.wait(self, seconds)

    def wait(self, event, seconds):
        return self.wait_until(event.is_set, seconds)

    def take(self, queue, seconds):
        if not self.wait_until(queue.qsize, math.inf if seconds is None else seconds):
            raise Empty
        return queue.get_nowait()

    def start(self, action, name="thread", *, after=0.0):
        self.require_alive()
        self.world.start(self, action, after)

    def wait_until(self, condition, seconds=math.inf):
        """Wait up to so many seconds for ``condition()``, and tell whether it holds."""
        self.require_alive()
        if not condition():
            self.world.wait(self, seconds, condition)
        return bool(condition())

    def compute(self, seconds):
        """Keep a core busy."""
        self.sleep(seconds)
        self._cpu_time += seconds

    def stall(self, seconds):
        """Let none of this machine's threads wake for so long."""
        self.stalled_until = max(self.stalled_until, self.world.now + seconds)

    def kill(self):
        """End all of this machine's threads. They unwind, but can no longer wait or reach anything."""
        self.is_dead = True

    def require_alive(self):
        if self.is_dead:
            raise GreenletExit


@contextmanager
def inline_pools():
    """Have the tasks that this thread gives to thread pools run at once, on this thread."""
    thread = getcurrent()
    before, thread.runs_pools_inline = getattr(thread, "runs_pools_inline", False), True
    try:
        yield
    finally:
        thread.runs_pools_inline = before


def _submit(pool, action, /, *arguments, **keywords):
    if not getattr(getcurrent(), "runs_pools_inline", False):
        return _submit_to_a_thread(pool, action, *arguments, **keywords)
    future = Future()
    try:
        future.set_result(action(*arguments, **keywords))
    except Exception as error:
        future.set_exception(error)
    return future


_submit_to_a_thread, ThreadPoolExecutor.submit = ThreadPoolExecutor.submit, _submit
