"""Telling the waiting state of an execution how its run has ended."""

import json

from botocore.exceptions import ClientError

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients, code_of, explained
from kofn.errors import NotFound, StoreError
from kofn.pipeline.report import Report
from kofn.storage import keys

_TOKEN_SPENT = {"TaskTimedOut", "TaskDoesNotExist", "InvalidToken"}


def end_execution(clients: Clients, store: Bucket, outcome: Report) -> None:
    """Call off the workers, and call back. Doing so late, or twice, is harmless."""
    store.put(keys.closed(outcome.id), [])
    try:
        token = bytes(store.get(keys.run(outcome.id, "token"))).decode()
    except NotFound:
        return  # The state is not waiting yet. It counts when it starts to.
    with explained("call the execution back", StoreError):
        try:
            if outcome.error is None:
                clients.states.send_task_success(taskToken=token, output=json.dumps({}))
            else:
                cause = (outcome.cause or "")[:30_000]
                clients.states.send_task_failure(taskToken=token, error=outcome.error, cause=cause)
        except ClientError as error:
            if code_of(error) not in _TOKEN_SPENT:
                raise
