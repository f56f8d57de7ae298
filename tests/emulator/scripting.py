"""Puts a test's own functions in the place of deployed handlers."""

import contextlib
import json
from pathlib import Path

from tests.emulator.wire import Response

CODE = Path(__file__).with_name("scripted")


@contextlib.contextmanager
def scripted(emulator, which, answer, **changes):
    """Have a function's real sandbox act on `answer(event)`, which runs in this process.

    `answer` returns {"return": value}, {"raise": "ErrorName"}, {"exit": status}, or None to return null.
    """
    name = emulator.function(which).name

    def interceptor(request):
        if request.path == f"/scripted/{name}":
            return Response(200, json.dumps(answer(json.loads(request.body)) or {}).encode())
        return None

    with (
        emulator.intercept(interceptor),
        emulator.functions.changed(name, code=CODE, handler="scripted.remote", **changes),
    ):
        yield
