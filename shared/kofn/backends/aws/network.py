"""Outliving a bad network: which failures may pass, and for how long a request is made again.

botocore retries a request a few times, which may take half a second in all. Here it is retried until a
deadline.
"""

import math
import os
import socket
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any

import urllib3.exceptions
from botocore import exceptions as boto

from kofn._surroundings import SYSTEM_CLOCK, SYSTEM_ENTROPY, Clock, Entropy
from kofn.errors import InputError, warn

# All in seconds.
CALLERS_PATIENCE = 300.0
STACKS_PATIENCE = 10.0
"""On the stack, a step that fails is run again, and a worker that fails is a straggler."""
LONGEST_INVOCATION = 1800
"""The highest timeout that a Lambda function can have."""
_WHILE_UNREACHED = 3.0
_QUIET = 5.0  # Before a warning says that kofn is waiting.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0

_KEPT = "kofn_retries"  # The name of a request's ``Retries`` in botocore's context.

DROPPED = (boto.ConnectionError, boto.HTTPClientError, boto.IncompleteReadError, urllib3.exceptions.SSLError)
"""The errors of a connection that could not be made, or broke. botocore lets the last escape from a body."""

# These do not come with a status that tells.
_BUSY = {
    "Throttling",
    "ThrottlingException",
    "RequestThrottled",
    "RequestLimitExceeded",
    "RequestTimeout",
    "ConditionalRequestConflict",
}
PASSING_INVOKE_ERRORS = (
    "ServiceException",
    "EC2ThrottledException",
    "EC2UnexpectedException",
    "ENINotReadyException",
    "ResourceNotReadyException",
    "ResourceConflictException",
    "CodeArtifactUserPendingException",
)
"""The errors of Lambda's Invoke, besides throttling, that pass by themselves."""
# An invocation is retried only while its job lasts, and a poll is made again anyway.
_RETRIED_BY_THEIR_CALLERS = {"Invoke", "DescribeExecution"}

# A NAT forgets a connection after a few idle minutes, and systems wait two hours before the first probe.
_KEEP_ALIVE = {
    "TCP_KEEPIDLE": 30,
    "TCP_KEEPALIVE": 30,  # macOS's name for the same.
    "TCP_KEEPINTVL": 10,
    "TCP_KEEPCNT": 6,
    "TCP_USER_TIMEOUT": 90_000,  # Milliseconds. Linux sends no probe while data is unacknowledged.
}


def is_busy(status: int, code: str) -> bool:
    """Tell whether a response with this HTTP status and error code asks for the request to be made again."""
    return status in (429, 500, 502, 503, 504) or code in _BUSY


def invoke_may_pass(status: int, code: str) -> bool:
    """Tell whether an Invoke that failed with this HTTP status and error code may succeed later."""
    # Lambda also gives 502 for lasting faults, such as InvalidZipFileException. A gateway's 502 has no name.
    is_lasting = status == 502 and code.endswith("Exception")
    return code in PASSING_INVOKE_ERRORS or (is_busy(status, code) and not is_lasting)


def _has_length(response: Any) -> bool:
    """Tell whether a response says where it ends. One that is cut within its headers seems merely empty."""
    headers = response.get("ResponseMetadata", {}).get("HTTPHeaders", {})
    return "content-length" in headers or "transfer-encoding" in headers


def callers_patience() -> float:
    """Give the seconds for which a caller retries a request."""
    given = os.environ.get("KOFN_RETRY_SECONDS") or CALLERS_PATIENCE
    with suppress(ValueError):
        if 0 <= float(given) < math.inf:
            return float(given)
    raise InputError(f"KOFN_RETRY_SECONDS is {given!r}: set it to a number of seconds, such as 600")


@cache
def keep_alive_options() -> list[tuple[int, int, int]]:
    """Give the socket options that time keep-alive probes, as far as this system names and accepts them."""
    accepted = []
    with socket.socket() as trial:
        for name, value in _KEEP_ALIVE.items():
            with suppress(AttributeError, OSError):
                option = socket.IPPROTO_TCP, getattr(socket, name), value
                trial.setsockopt(*option)
                accepted.append(option)
    return accepted


class Network:
    """What all the requests of one session know of the way to AWS.

    The full patience is only for a way that has worked. Before AWS's first answer the endpoint may be wrong,
    and once one request has given up, those that clean up after it must not each wait as long again.

    Args:
        patience: The seconds for which a request is retried, from its first failure.
        clock: Measures the waits.
        entropy: Jitters the pauses.
    """

    def __init__(
        self, patience: float, clock: Clock = SYSTEM_CLOCK, entropy: Entropy = SYSTEM_ENTROPY
    ) -> None:
        self.clock, self.entropy = clock, entropy
        self._patience = patience
        self._is_reached = False
        self._is_announced = False
        self._failing_since: float | None = None

    @property
    def patience(self) -> float:
        return self._patience if self._is_reached else min(self._patience, _WHILE_UNREACHED)

    @property
    def outage(self) -> float:
        """The seconds since the first request that failed after AWS's last answer, or 0."""
        since = self._failing_since
        return 0.0 if since is None else self.clock.monotonic() - since

    def answered(self) -> None:
        self._is_reached, self._is_announced, self._failing_since = True, False, None

    def failed(self, cause: object, waited: float) -> None:
        """Note a failure of a request that has been retried for so many seconds."""
        self._failing_since = self._failing_since or self.clock.monotonic()
        if waited >= _QUIET and not self._is_announced:
            self._is_announced = True
            warn(f"waiting for AWS, for up to {self.patience:g} s: {cause}")

    def give_up(self) -> None:
        """Have all requests fail soon, until AWS answers again."""
        self._is_reached = False

    def needs_retry(
        self, response: Any, caught_exception: Exception | None, operation: Any, request_dict: Any, **_: Any
    ) -> float | None:
        """Handle botocore's event after each attempt: give the pause before the next, or None for no more."""
        cause: Exception | str | None = caught_exception
        if response is not None:
            status, code = response[0].status_code, response[1].get("Error", {}).get("Code", "")
            # Some proxies give no lengths, so only a request's first response is doubted for that.
            is_cut = status == 200 and not _has_length(response[1]) and not request_dict["context"].get(_KEPT)
            if not (is_cut or is_busy(status, code)):
                self.answered()
                return None
            cause = "the response broke off" if is_cut else f"{status} {code}"
        elif not isinstance(cause, DROPPED):
            return None
        if operation.name in _RETRIED_BY_THEIR_CALLERS:
            return None
        retries: Retries = request_dict["context"].setdefault(_KEPT, Retries(self))
        return retries.pause_after(cause)


class Retries:
    """The retries of one request, with exponential back-off until the deadline."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._first_failure: float | None = None
        self._pause = _FIRST_PAUSE

    def pause_after(self, cause: object) -> float | None:
        """Give the seconds to wait before another attempt, or None if the failure is to stand."""
        if "CERTIFICATE_VERIFY_FAILED" in str(cause):
            return None
        now = self._network.clock.monotonic()
        self._first_failure = self._first_failure or now
        waited = now - self._first_failure
        if _is_interrupted():
            self._network.give_up()
        if waited >= self._network.patience:
            self._network.give_up()
            return None
        self._network.failed(cause, waited)
        pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        return self._network.entropy.jittered(pause)


def _is_interrupted() -> bool:
    """Tell whether the main thread is cleaning up after Ctrl-C, for which it may be waiting on this one."""
    handled: Any = sys._current_exceptions().get(threading.main_thread().ident or 0)
    error = handled[1] if isinstance(handled, tuple) else handled  # Python 3.11 gives a tuple.
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None
