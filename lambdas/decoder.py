"""The function that hears of results, of crashed workers, and of the waiting state's token."""

import math
from functools import cache
from typing import Any
from urllib.parse import unquote_plus

from kofn.backends.aws.callback import Waiting
from kofn.backends.aws.clients import Clients, crash_of
from kofn.backends.aws.network import STACKS_PATIENCE
from kofn.backends.aws.service.decoder import ExecutionDecoder
from kofn.storage import keys
from lambdas.environment import environment


@cache
def _decoder() -> ExecutionDecoder:
    return ExecutionDecoder(
        Clients(patience=STACKS_PATIENCE), environment().kofn_bucket, environment().deployment
    )


def handler(event: dict[str, Any], context: object) -> None:
    """Handle one event in this sandbox."""
    pass_on(event, _decoder())


def pass_on(event: dict[str, Any], decoder: ExecutionDecoder) -> None:
    """Pass on a task token, a worker's crash, or S3's notice of new results."""
    match event:
        case {"job": job, "token": token, "round": round, "dispatch": dispatch}:
            unsent = {lost["worker"]: lost["cause"] for lost in filter(None, dispatch)}
            # An execution that began before an upgrade does not tell its wait, and cannot lengthen it.
            decoder.register(job, Waiting(token, round), event.get("recount", math.inf), unsent)
        case {
            "requestPayload": {"job": job, "worker": worker} as order,
            "requestContext": {"condition": condition},
        }:
            response = event.get("responsePayload") or {"errorMessage": condition}
            decoder.lose(job, worker, order.get("round", 0), crash_of(response))
            decoder.notice(job)
        case {"Records": notices}:
            jobs = {unquote_plus(notice["s3"]["object"]["key"]).split("/")[1] for notice in notices}
            for job in filter(keys.is_name, jobs):
                decoder.notice(job)
