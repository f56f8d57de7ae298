"""The function that drives a PCA, and does the tasks into which it divides a stage."""

import logging
from functools import cache
from typing import Any

from kofn.api.driver import drive
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.network import STACKS_PATIENCE
from kofn.backends.aws.stored_journal import Task
from lambdas.environment import environment

_log = logging.getLogger("kofn.driver")


@cache
def _clients() -> Clients:
    return Clients(patience=STACKS_PATIENCE)


def handler(event: dict[str, Any], context: object) -> dict[str, Any]:
    """Handle one event in this sandbox."""
    return go_on(event, _clients(), environment().kofn_bucket, environment().deployment)


def go_on(event: dict[str, Any], clients: Clients, bucket: str, deployment: Deployment) -> dict[str, Any]:
    """Drive the run that ``event`` names, or do one task of it, and give the next state's input."""
    task = Task(event["stage"], event["part"]) if "part" in event else None
    _log.info("%s", task or "driving", extra={"job": event["job"]})
    return drive(clients, bucket, deployment, event["job"], task)
