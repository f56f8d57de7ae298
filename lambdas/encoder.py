"""The function behind every state that plans, encodes or cleans up."""

import logging
import shutil
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from kofn.backends.aws.clients import Clients
from kofn.backends.aws.network import STACKS_PATIENCE
from kofn.backends.aws.request import job_of
from kofn.backends.aws.service.encoder import ExecutionEncoder
from kofn.backends.aws.stored_journal import Task
from lambdas.environment import environment

_log = logging.getLogger("kofn.encoder")

_SCRATCH = Path(tempfile.gettempdir(), "kofn-encoder")


@cache
def _encoder() -> ExecutionEncoder:
    return ExecutionEncoder(
        Clients(patience=STACKS_PATIENCE), environment().kofn_bucket, environment().deployment
    )


def _start_with_an_empty_disk() -> None:
    """Lambda keeps /tmp when a function crashes or times out, and runs one invocation in it at a time."""
    shutil.rmtree(_SCRATCH, ignore_errors=True)
    _SCRATCH.mkdir(exist_ok=True)
    tempfile.tempdir = str(_SCRATCH)


def handler(event: dict[str, Any], context: object) -> dict[str, Any]:
    """Handle one event in this sandbox."""
    _start_with_an_empty_disk()
    return run_step(event, _encoder())


def run_step(event: dict[str, Any], encoder: ExecutionEncoder) -> dict[str, Any]:
    """Run the step that ``event`` names, and give the next state's input."""
    if "detail" in event:  # EventBridge tells of an execution that was stopped.
        return encoder.stopped(event["detail"]["name"], event["detail"]["status"])
    _log.info("step %s", event["step"], extra={"job": event.get("job") or job_of(event["execution"])})
    match event["step"]:
        case "plan":
            return encoder.plan(event["execution"], event["input"])
        case "read":
            encoder.read(event["job"], event["part"])
            return {}
        case "arrange":
            return encoder.arrange(event["job"])
        case "filter":
            return encoder.arrange(event["job"], Task(event["stage"], event["part"]))
        case "encode":
            encoder.encode(event["job"], event["part"])
            return {}
        case "merge":
            encoder.merge(event["job"], event["part"])
            return {}
        case "seal":
            return encoder.seal(event["job"])
        case "second_product":
            return encoder.second_product(event["job"])
        case "finish":
            return encoder.finish(event["job"])
        case "abandon":
            return encoder.abandon(event["execution"], event["error"])
    raise ValueError(f"unknown step {event['step']!r}")
