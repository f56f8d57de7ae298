"""How long AWS takes, as others have measured it. docs/benchmarks.md gives the sources."""

import math
import os
from statistics import NormalDist
from typing import NamedTuple

from kofn.errors import InputError

USUAL_BANDWIDTH = 625e6 / 8
"""Bytes a second for each function, unless the account's quota was raised. A caller is taken to match it."""
BANDWIDTH_VARIABLE = "KOFN_NETWORK_MBPS"


def bandwidth(megabits: str | None) -> float:
    """The bytes a second that a value of ``BANDWIDTH_VARIABLE`` stands for."""
    try:
        speed = float(megabits) * 1e6 / 8 if megabits else USUAL_BANDWIDTH
    except ValueError:
        speed = math.nan
    if not 0 < speed < math.inf:
        raise InputError(f"{BANDWIDTH_VARIABLE} must be a positive number, such as 625, not {megabits!r}")
    return speed


BANDWIDTH = bandwidth(os.environ.get(BANDWIDTH_VARIABLE))
"""Bytes a second for each function, as the estimates assume and the emulator allows."""


class Latency(NamedTuple):
    """The time that a request takes, in seconds, as a log-normal law with these two quantiles."""

    p50: float
    p99: float

    def quantile(self, share: float) -> float:
        normal = NormalDist()
        return self.p50 * math.pow(self.p99 / self.p50, normal.inv_cdf(share) / normal.inv_cdf(0.99))

    def until(self, k: int, n: int) -> float:
        """The typical wait for the first k of n."""
        return self.quantile((k - 0.3) / (n + 0.4))

    def of_all(self, count: float, at_once: int = 1) -> float:
        """The wait for so many requests. Of those that are made at once, the slowest holds up the rest."""
        width = min(at_once, math.ceil(count))
        if width > 1:
            return math.ceil(count / width) * self.until(width, width)
        sigma = math.log(self.quantile(NormalDist().cdf(1)) / self.p50)
        return count * self.p50 * math.exp(sigma**2 / 2)


S3_GET = Latency(0.027, 0.106)
S3_PUT = Latency(0.040, 0.123)
INVOKE = Latency(0.018, 0.074)
"""A warm synchronous one. It also stands in for the calls that nobody has measured."""
S3_EVENT = Latency(1.345, 2.216)
SQS_MESSAGE = Latency(0.111, 0.267)
TRANSITION = Latency(0.159, 0.295)
"""From one task of a state machine to the next."""
PYTHON_START = Latency(0.084, 0.140)
