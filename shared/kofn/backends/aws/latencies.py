"""How long AWS takes, as others have measured it. docs/benchmarks.md gives the sources."""

import math
from statistics import NormalDist
from typing import NamedTuple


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


S3_GET = Latency(0.027, 0.106)
S3_PUT = Latency(0.040, 0.123)
INVOKE = Latency(0.018, 0.074)
"""A warm synchronous one. It also stands in for the calls that nobody has measured."""
S3_EVENT = Latency(1.345, 2.216)
SQS_MESSAGE = Latency(0.111, 0.267)
TRANSITION = Latency(0.159, 0.295)
"""From one task of a state machine to the next."""
PYTHON_START = Latency(0.084, 0.140)
