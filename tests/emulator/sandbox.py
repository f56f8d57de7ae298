"""One Lambda execution environment: an awslambdaric process, and the runtime API that it polls."""

import json
import os
import select
import shutil
import signal
import socket
import tempfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from kofn.backends.aws.latencies import BANDWIDTH_VARIABLE
from tests.emulator.access import function_arn
from tests.emulator.assembly import aws_env
from tests.emulator.fork_server import ForkServer
from tests.emulator.realism import Conditions
from tests.emulator.wire import Connection, Response

RESPONSE_LIMIT = 6 * 2**20 + 100
# Lambda allows 10 s, but here a dozen cold starts share a few cores.
INIT_SECONDS = 120
HOST_VARIABLES = (
    "PATH",
    "LANG",
    "LD_LIBRARY_PATH",
    "OPENBLAS_CORETYPE",
    "OPENBLAS_L2_SIZE",
    BANDWIDTH_VARIABLE,
)


def role_env(endpoint, role):
    """The environment of a process that runs under `role`, and knows nothing of the host's AWS settings."""
    env = {name: os.environ[name] for name in HOST_VARIABLES if name in os.environ}
    return env | aws_env(endpoint, role) | {"AWS_CONFIG_FILE": os.devnull, "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Host:
    """What all sandboxes and instances share."""

    endpoint: str
    logs: Path
    forks: ForkServer
    conditions: Conditions


@dataclass(frozen=True)
class Function:
    """A function as deployed."""

    name: str
    handler: str
    code: Path
    role: str
    environment: dict[str, str]
    memory_mb: int
    seconds: float
    retries: int = 2
    on_failure: str | None = None


@dataclass(frozen=True)
class Outcome:
    payload: bytes
    failed: bool = False

    @classmethod
    def error(cls, kind, message):
        return cls(json.dumps({"errorType": kind, "errorMessage": message}).encode(), failed=True)


class Sandbox:
    """Serves one invocation at a time. The process starts at once, and initialises in the background."""

    def __init__(self, function, host):
        self._function = function
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._connection = None
        self.link = uuid.uuid4().hex
        self._tmp = tempfile.mkdtemp(prefix="kofn-sandbox-")
        env = role_env(host.endpoint, function.role) | {
            "AWS_LAMBDA_RUNTIME_API": f"127.0.0.1:{self._listener.getsockname()[1]}",
            "AWS_LAMBDA_FUNCTION_NAME": function.name,
            "AWS_LAMBDA_FUNCTION_VERSION": "$LATEST",
            "AWS_LAMBDA_FUNCTION_MEMORY_SIZE": str(function.memory_mb),
            "LAMBDA_TASK_ROOT": str(function.code),
            "AWS_SESSION_TOKEN": self.link,
            "TMPDIR": self._tmp,
        }
        self._process = host.forks.start(
            "awslambdaric",
            function.handler,
            cwd=function.code,
            env=env | function.environment,
            log=host.logs / f"{function.name}.log",
        )

    @property
    def alive(self):
        return self._process.poll() is None

    def invoke(self, request_id, payload):
        try:
            return self._converse(request_id, payload)
        except TimeoutError:
            self.kill()
            problem = f"Task timed out after {self._function.seconds:.2f} seconds"
            return Outcome.error("Sandbox.Timedout", f"RequestId: {request_id} Error: {problem}")
        except OSError:
            self.kill()
            return Outcome.error("Runtime.ExitError", f"RequestId: {request_id} Error: {self._exit_reason()}")

    def kill(self):
        if self.alive:
            self._process.kill_group()

    def close(self):
        self.kill()
        if self._connection:
            self._connection.close()
        self._listener.close()
        shutil.rmtree(self._tmp, ignore_errors=True)

    def _converse(self, request_id, payload):
        request = self._receive(time.monotonic() + INIT_SECONDS)
        if request.path.endswith("/init/error"):
            self.kill()
            return Outcome(request.body, failed=True)

        seconds = self._function.seconds
        headers = {
            "Content-Type": "application/json",
            "Lambda-Runtime-Aws-Request-Id": request_id,
            "Lambda-Runtime-Deadline-Ms": str(int((time.time() + seconds) * 1000)),
            "Lambda-Runtime-Invoked-Function-Arn": function_arn(self._function.name),
        }
        self._connection.send(Response(200, payload, headers))
        request = self._receive(time.monotonic() + seconds)
        self._connection.send(Response(202))
        if len(request.body) > RESPONSE_LIMIT:
            message = f"Response payload size exceeded maximum allowed payload size ({RESPONSE_LIMIT} bytes)."
            return Outcome.error("Function.ResponseSizeTooLarge", message)
        return Outcome(request.body, failed=request.path.endswith("/error"))

    def _receive(self, deadline):
        """The runtime's next request, on its old connection or a new one."""
        while (remaining := deadline - time.monotonic()) > 0:
            if not self.alive:
                raise ConnectionResetError("the runtime exited")
            sock = self._connection.socket if self._connection else self._listener
            poller = select.poll()
            poller.register(sock, select.POLLIN)
            if not poller.poll(1000 * min(remaining, 0.1)):
                continue
            if not self._connection:
                self._connection = Connection(self._listener.accept()[0])
                self._connection.socket.settimeout(30)
                continue
            try:
                return self._connection.receive()
            except ConnectionError:
                self._connection.close()
                self._connection = None
        raise TimeoutError

    def _exit_reason(self):
        status = self._process.returncode
        if status == 0:
            return "Runtime exited without providing a reason"
        how = f"exit status {status}" if status > 0 else f"signal: {signal.strsignal(-status).lower()}"
        return f"Runtime exited with error: {how}"
