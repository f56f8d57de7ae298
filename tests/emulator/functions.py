"""The Lambda service: warm sandboxes, synchronous and asynchronous invokes, retries and destinations."""

import contextlib
import dataclasses
import json
import threading
import uuid
from datetime import UTC, datetime

from tests.emulator.access import function_arn
from tests.emulator.sandbox import Outcome, Sandbox
from tests.emulator.wire import Response, refusal

PAYLOAD_LIMITS = {"RequestResponse": 6 * 2**20, "Event": 2**20}
# Lambda waits one minute and then two.
RETRY_SECONDS = (0.1, 0.2)
# A throttled event goes back to its queue for a second, and then for twice as long each time.
THROTTLED_SECONDS = [min(2**tries, 300) for tries in range(20)]
# How long an event waits for a busy sandbox before it gets a new one. Without this, the S3 events of one
# job would start ten interpreters at once on a machine with a few cores.
QUEUE_SECONDS = 0.5
# Beyond this many for one function, invocations wait. On a busy machine each new sandbox slows the others,
# which calls for more still, until the memory is gone.
MOST_SANDBOXES = 12


class Pool:
    """The sandboxes of one function."""

    def __init__(self, function, host):
        self.function = function
        self.invocations = 0
        self._host, self._conditions = host, host.conditions
        self._idle, self._busy = [], set()
        self._changed = threading.Condition()
        self.closed = threading.Event()

    def warm(self):
        with self._changed:
            self._idle.append(Sandbox(self.function, self._host))

    def run(self, request_id, payload, *, patience=0.0):
        """The outcome, or None if the account has no place for one more function."""
        with self._conditions.place() as found:
            return self._run(request_id, payload, patience) if found else None

    def _run(self, request_id, payload, patience):
        with self._changed:
            self._changed.wait_for(lambda: self._idle or not self._busy, patience)
            self._changed.wait_for(lambda: len(self._busy) < MOST_SANDBOXES or self.closed.is_set(), 900)
            if self.closed.is_set():
                return Outcome.error("Runtime.ExitError", "The function was removed")
            cold, sandbox = not self._idle, self._take()
            self._busy.add(sandbox)
            self.invocations += 1
        try:
            if cold:
                self._conditions.delay("PYTHON_START")
            self._conditions.carry(sandbox.link, len(payload))
            outcome = sandbox.invoke(request_id, payload)
            self._conditions.carry(sandbox.link, len(outcome.payload))
            return outcome
        finally:
            with self._changed:
                self._busy.remove(sandbox)
                if sandbox.alive:
                    self._idle.append(sandbox)
                else:
                    sandbox.close()
                self._changed.notify_all()

    def kill(self):
        """Kill every sandbox. Invocations under way fail with Runtime.ExitError, and the next starts cold."""
        with self._changed:
            for sandbox in self._busy:
                sandbox.kill()
            while self._idle:
                self._idle.pop().close()

    def close(self):
        with self._changed:
            self.closed.set()
            self.kill()
            self._changed.wait_for(lambda: not self._busy, 30)

    def _take(self):
        while self._idle:
            sandbox = self._idle.pop()
            if sandbox.alive:
                return sandbox
            sandbox.close()
        return Sandbox(self.function, self._host)


class Functions:
    """The deployed functions. `functions[name]` is the pool of one, by its name or ARN."""

    def __init__(self, functions, host, access):
        self._host, self._conditions, self._access = host, host.conditions, access
        self._pools = {function.name: Pool(function, host) for function in functions}

    def __getitem__(self, name):
        return self._pools[name.rpartition("function:")[2].removesuffix(":$LATEST")]

    def __iter__(self):
        return iter(list(self._pools.values()))

    def respond(self, request):
        """Answer a request to the Invoke API."""
        name = request.path.split("/")[-2]
        kind = request.headers.get("x-amz-invocation-type", "RequestResponse")
        payload = request.body or b"{}"
        try:
            pool = self[name]
        except KeyError:
            return refusal(
                request, 404, "ResourceNotFoundException", f"Function not found: {function_arn(name)}"
            )
        if kind == "DryRun":
            return Response(204)
        if len(payload) > PAYLOAD_LIMITS[kind]:
            message = (
                f"Request must be smaller than {PAYLOAD_LIMITS[kind]} bytes for the InvokeFunction operation"
            )
            return refusal(request, 413, "RequestEntityTooLargeException", message)
        try:
            json.loads(payload)
        except ValueError as error:
            message = f"Could not parse request body into json: {error}"
            return refusal(request, 400, "InvalidRequestContentException", message)

        headers = {"x-amzn-RequestId": str(uuid.uuid4()), "Content-Type": "application/json"}
        if kind == "Event":
            self.enqueue(name, payload)
            return Response(202, headers=headers)
        outcome = pool.run(headers["x-amzn-RequestId"], payload) if self._conditions.may_invoke() else None
        if outcome is None:
            return refusal(request, 429, "TooManyRequestsException", "Rate Exceeded.")
        if outcome.failed:
            headers["X-Amz-Function-Error"] = "Unhandled"
        return Response(200, outcome.payload, headers | {"X-Amz-Executed-Version": "$LATEST"})

    def enqueue(self, name, payload, *, after=0.0):
        """Invoke asynchronously, so many seconds from now."""
        threading.Thread(target=self._deliver, args=(self[name], payload, after), daemon=True).start()

    @contextlib.contextmanager
    def changed(self, name, **changes):
        """Run a function for a while with other values for fields of `Function`, in new sandboxes."""
        original = self[name]
        function = dataclasses.replace(original.function, **changes)
        self._pools[function.name] = pool = Pool(function, self._host)
        try:
            yield pool
        finally:
            pool.close()
            self._pools[function.name] = original

    def close(self):
        for pool in self:
            pool.closed.set()
        for pool in self:
            pool.close()

    def _deliver(self, pool, payload, after):
        function, request_id = pool.function, str(uuid.uuid4())
        for delay in (after, *RETRY_SECONDS[: function.retries]):
            if pool.closed.wait(delay):
                return
            patience = 0.0 if self._conditions.realism.sandbox_each else QUEUE_SECONDS
            for pause in THROTTLED_SECONDS:
                if (outcome := pool.run(request_id, payload, patience=patience)) or pool.closed.wait(pause):
                    break
            if not outcome or not outcome.failed or pool.closed.is_set():
                return
        if function.on_failure and self._access.allows(
            function.role, "lambda:InvokeFunction", function.on_failure
        ):
            self.enqueue(function.on_failure, _failure_record(function, request_id, payload, outcome))


def _failure_record(function, request_id, payload, outcome):
    """What Lambda sends to an on-failure destination."""
    record = {
        "version": "1.0",
        "timestamp": datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "requestContext": {
            "requestId": request_id,
            "functionArn": f"{function_arn(function.name)}:$LATEST",
            "condition": "RetriesExhausted",
            "approximateInvokeCount": function.retries + 1,
        },
        "requestPayload": json.loads(payload),
        "responseContext": {"statusCode": 200, "executedVersion": "$LATEST", "functionError": "Unhandled"},
        "responsePayload": json.loads(outcome.payload),
    }
    return json.dumps(record).encode()
