"""The function behind every state that plans, encodes or cleans up."""

import logging
from functools import cache
from typing import Any

import msgspec

from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.request import job_of
from kofn.backends.aws.steps import Steps
from lambdas.environment import environment

_log = logging.getLogger("kofn.encoder")


@cache
def _steps() -> Steps:
    settings = environment()
    return Steps(Clients(), settings.kofn_bucket, msgspec.json.decode(settings.kofn_stack, type=Deployment))


def handler(event: dict[str, Any], context: object) -> dict[str, Any]:
    steps = _steps()
    _log.info("step %s", event["step"], extra={"job": event.get("job") or job_of(event["execution"])})
    match event["step"]:
        case "plan":
            return steps.plan(event["execution"], event["input"])
        case "encode":
            steps.encode(event["job"], event["part"])
            return {}
        case "seal":
            return steps.seal(event["job"])
        case "finish":
            return steps.finish(event["job"])
        case "abandon":
            return steps.abandon(event["execution"], event["error"])
    raise ValueError(f"unknown step {event['step']!r}")
