"""The ways in which AWS is less kind than moto. Each can be turned on by itself."""

import contextlib
import dataclasses
import random
import threading
import time

from kofn.backends.aws import latencies

BOOT_SECONDS = 60
# DescribeExecution's bucket of tokens in the largest regions: its size, and its refill a second.
DESCRIBE_RATE = 300, 15


@dataclasses.dataclass(frozen=True)
class Realism:
    latencies: bool = False
    # Functions that may run at once. Ten times as many may be called synchronously in a second.
    concurrency: int | None = None
    # Whether an event gets a new sandbox at once, and does not wait a moment for a busy one.
    sandbox_each: bool = False
    describe_rate: tuple[int, float] | None = None
    boot_seconds: float = 0.0
    # Bytes a second for each sandbox: its requests, its events and its responses together.
    bandwidth: float | None = None
    seed: int = 0


NEW_ACCOUNT = Realism(True, 10, True, DESCRIBE_RATE, BOOT_SECONDS, latencies.BANDWIDTH)


class Links:
    """The sandboxes' connections. Transfers on one link take turns, and time that it stood idle is lost."""

    def __init__(self, clock=time.monotonic):
        self._clock, self._lock, self._free_at = clock, threading.Lock(), {}

    def reserve(self, link, seconds):
        """Book `link` for so many seconds, and give the time from now until they are over."""
        with self._lock:
            now = self._clock()
            self._free_at[link] = max(now, self._free_at.get(link, now)) + seconds
            return self._free_at[link] - now


class Conditions:
    """The realism in force, and what it has used up."""

    def __init__(self, realism):
        self._lock = threading.Lock()
        self._running = 0
        self.links = Links()
        self.set(realism)

    def set(self, realism):
        with self._lock:
            self.realism, self._draws, self._tokens = realism, {}, {}

    def latency(self, name):
        """Seconds, by the law of this name in `kofn.backends.aws.latencies`. Each law has its own draws."""
        if not self.realism.latencies:
            return 0.0
        with self._lock:
            draws = self._draws.setdefault(name, random.Random(f"{self.realism.seed} {name}"))
            return getattr(latencies, name).quantile(max(draws.random(), 1e-9))

    def delay(self, name):
        if seconds := self.latency(name):
            time.sleep(seconds)

    def carry(self, link, size):
        """Wait until so many bytes have passed a sandbox's link. Callers and instances have none."""
        if link and (bandwidth := self.realism.bandwidth):
            time.sleep(self.links.reserve(link, size / bandwidth))

    def may_describe(self):
        rate = self.realism.describe_rate
        return rate is None or self._take_token("describe", *rate)

    def may_invoke(self):
        quota = self.realism.concurrency
        return quota is None or self._take_token("invoke", 10 * quota, 10 * quota)

    @contextlib.contextmanager
    def place(self):
        """Yields whether a function may run now. If so, it holds a place in the quota."""
        with self._lock:
            found = self.realism.concurrency is None or self._running < self.realism.concurrency
            self._running += found
        try:
            yield found
        finally:
            with self._lock:
                self._running -= found

    def _take_token(self, name, size, refill):
        with self._lock:
            now = time.monotonic()
            tokens, then = self._tokens.get(name, (size, now))
            tokens = min(size, tokens + refill * (now - then))
            self._tokens[name] = tokens - (tokens >= 1), now
            return tokens >= 1


def law_of(request):
    """The name of the latency of a request."""
    if request.service != "s3":
        return "INVOKE"
    return "S3_GET" if request.method in ("GET", "HEAD") else "S3_PUT"
