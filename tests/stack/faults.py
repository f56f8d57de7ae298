"""Faults of AWS, each a context manager over the emulator. Some serve only benchmarks/soak.py."""

import itertools
import re
import threading
from contextlib import contextmanager

from tests.emulator.wire import refusal
from tests.stack.driving import keys_under
from tests.support import eventually


def _describe(request):
    return f"{request.service} {request.method} {request.path} {request.headers.get('x-amz-target', '')}"


@contextmanager
def on_request(emulator, pattern, act, *, times=None, skip=0):
    """Call ``act(request)`` for requests that match "service METHOD path target". Yields the hits."""
    hits, seen = [], itertools.count(-skip)

    def interceptor(request):
        if re.search(pattern, _describe(request)) and 0 <= next(seen) < (times or float("inf")):
            hits.append(request)
            return act(request)
        return None

    with emulator.intercept(interceptor):
        yield hits


def refused(emulator, pattern, status, code, **when):
    return on_request(emulator, pattern, lambda request: refusal(request, status, code, "injected"), **when)


def answers_after(emulator, worker, other):
    """Hold back one worker's result in an execution until the other's has landed."""

    def hold(request):
        folder = request.path.removeprefix(f"/{emulator.bucket}/").removesuffix(f"worker-{worker}")
        eventually(lambda: keys_under(emulator, f"{folder}worker-{other}"))

    return on_request(emulator, f"PUT .*/results/.*/worker-{worker} ", hold)


def killed(emulator, function, pattern, **when):
    """Kill a function's processes at the moment when one makes a request, which is then not served."""

    def kill(request):
        emulator.functions[emulator.function(function).name].kill()
        return refusal(request, 500, "InternalError", "the caller is dead")

    return on_request(emulator, pattern, kill, **{"times": 1} | when)


def events_lost(emulator):
    return emulator.divert_s3_events(lambda event, deliver: None)


def events_tripled(emulator):
    return emulator.divert_s3_events(lambda event, deliver: [deliver(event) for _ in range(3)])


def events_regrouped(emulator, size, copies=1):
    """Hold events back, and deliver them ``size`` to a message in reverse order."""
    held = []

    def regroup(event, deliver):
        held[:0] = event["Records"]
        if len(held) >= size:
            for _ in range(copies):
                deliver({"Records": held.copy()})
            held.clear()

    return emulator.divert_s3_events(regroup)


@contextmanager
def hung(emulator, pattern, **when):
    """Matching requests get no answer until the block ends."""
    over = threading.Event()

    def hang(request):
        over.wait(300)
        return refusal(request, 500, "ServiceException", "it hung")

    try:
        with on_request(emulator, pattern, hang, **when) as hits:
            yield hits
    finally:
        over.set()
