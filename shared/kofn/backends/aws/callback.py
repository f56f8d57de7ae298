"""Telling the waiting state of an execution how its run has ended, or whom to ask next."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from botocore.exceptions import ClientError

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients, code_of, explained
from kofn.backends.aws.request import parent_of
from kofn.errors import NotFound, StoreError
from kofn.pipeline.model.report import Report
from kofn.storage import keys

_TOKEN_SPENT = {"TaskTimedOut", "TaskDoesNotExist", "InvalidToken"}


class Waiting(NamedTuple):
    """The state that waits, and the last round of orders that the execution sent before it."""

    token: str
    round: int

    def save(self, store: Bucket, job: str) -> None:
        store.put(keys.run(job, "token"), [f"{self.token}\n{self.round}".encode()])


def find_waiting(store: Bucket, job: str) -> Waiting | None:
    """None means that the state is not waiting yet. It has the decoder count when it starts to."""
    try:
        token, _, round = bytes(store.get(keys.run(job, "token"))).decode().partition("\n")
    except NotFound:
        return None
    return Waiting(token, int(round or 0))


def end_execution(clients: Clients, store: Bucket, outcome: Report) -> None:
    """Call off the workers, and call back."""
    store.put(keys.closed(outcome.id), [])
    if waiting := find_waiting(store, outcome.id):
        call_back(clients, waiting, outcome)


def call_back(clients: Clients, waiting: Waiting, outcome: Report) -> None:
    if outcome.error is None:
        resume(clients, waiting, {"second_product": True} if parent_of(outcome.id) else {})
        return
    with _calling_back():
        cause = (outcome.cause or "")[:30_000]
        clients.states.send_task_failure(taskToken=waiting.token, error=outcome.error, cause=cause)


def resume(clients: Clients, waiting: Waiting, output: dict[str, Any]) -> None:
    with _calling_back():
        clients.states.send_task_success(taskToken=waiting.token, output=json.dumps(output))


@contextmanager
def _calling_back() -> Iterator[None]:
    """Doing so late, or twice, is harmless."""
    with explained("call the execution back", StoreError):
        try:
            yield
        except ClientError as error:
            if code_of(error) not in _TOKEN_SPENT:
                raise
