"""The way from a simulated machine to AWS, on which a test scripts delays, refusals and deaths."""

import math
import re
from email.utils import formatdate
from functools import lru_cache
from types import SimpleNamespace
from typing import NamedTuple

from botocore.exceptions import ClientError, ConnectionClosedError

from tests.simulation.world import EPOCH, Machine

LATENCY = 0.005
"""The seconds that a request takes, unless a rule delays it."""


class Request(NamedTuple):
    """One attempt at a call. Rules match its text, such as "decoder PutObject runs/a/outcome"."""

    machine: Machine
    operation: str
    target: str
    body: object = None

    def __str__(self):
        return f"{self.machine.name} {self.operation} {self.target}"


class Refusal(Exception):
    """An error response, raised by a service or by a rule."""

    def __init__(self, status, code):
        self.status, self.code = status, code


def refuse(status, code):
    """Make an action that answers a request with this error."""

    def act(request):
        raise Refusal(status, code)

    return act


def delay(seconds):
    """Make an action that holds up one request. The machine's other threads go on."""
    return lambda request: request.machine.sleep(seconds)


def stall(seconds):
    """Make an action that holds up the whole machine."""

    def act(request):
        request.machine.stall(seconds)
        request.machine.sleep(0)

    return act


def drop(request):
    """Break the connection."""
    raise ConnectionClosedError(endpoint_url="simulated://aws")


def kill(request):
    """Kill the machine that makes the request."""
    request.machine.kill()
    request.machine.require_alive()


class Rule:
    """An action on some requests, which are listed in ``hits``. A ``with`` block ends it."""

    def __init__(self, rules, pattern, act, times, skip):
        self.hits = []
        self.matches = re.compile(pattern).search
        self._rules, self._act = rules, act
        self._times, self._skip = times, skip
        rules.append(self)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._rules.remove(self)

    def apply(self, request):
        self._skip -= 1
        if self._skip < 0 and len(self.hits) < self._times:
            self.hits.append(request)
            self._act(request)


class Wire:
    """Carries all requests. AWS's clock is the world's true time."""

    def __init__(self, world):
        self._world = world
        self._before, self._after = [], []

    def before(self, pattern, act=lambda request: None, *, times=math.inf, skip=0):
        """Call ``act(request)`` before matching requests are served. If it raises, they are not."""
        return Rule(self._before, pattern, act, times, skip)

    def after(self, pattern, act=lambda request: None, *, times=math.inf, skip=0):
        """Call ``act(request)`` once matching requests succeed. If it raises, the response is lost."""
        return Rule(self._after, pattern, act, times, skip)

    def call(self, request, serve, network=None):
        """Do as botocore does: try ``serve()`` for as long as kofn's own ``network`` asks for a retry."""
        operation, kept = SimpleNamespace(name=request.operation), {"context": {}}
        while True:
            try:
                status, response, error = 200, self._attempt(request, serve), None
            except Refusal as refusal:
                status, response = refusal.status, {"Error": {"Code": refusal.code, "Message": "simulated"}}
                error = ClientError(response, request.operation)
            except ConnectionClosedError as dropped:
                response, error = None, dropped
            if response is not None:
                date = _date(int(EPOCH + self._world.now))
                headers = {"date": date, "transfer-encoding": "chunked"}
                response["ResponseMetadata"] = {"HTTPStatusCode": status, "HTTPHeaders": headers}
                seen = (SimpleNamespace(status_code=status), response), None
            else:
                seen = None, error
            if network is None or (pause := network.needs_retry(*seen, operation, kept)) is None:
                if error:
                    raise error
                return response
            request.machine.sleep(pause)

    def _attempt(self, request, serve):
        request.machine.sleep(LATENCY)
        text = str(request)
        for rule in [rule for rule in self._before if rule.matches(text)]:
            rule.apply(request)
        response = serve() or {}
        for rule in [rule for rule in self._after if rule.matches(text)]:
            rule.apply(request)
        return response


@lru_cache(1)
def _date(second):
    return formatdate(second, usegmt=True)
