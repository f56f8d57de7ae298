"""The Step Functions calls that moto answers differently from AWS."""

import dataclasses
import json
import threading
import uuid
from datetime import UTC, datetime

from moto.stepfunctions.parser.asl.eval.callback.callback import (
    CallbackOutcomeFailure,
    CallbackOutcomeSuccess,
)
from moto.stepfunctions.parser.models import stepfunctions_parser_backends

from tests.emulator.assembly import ACCOUNT, REGION
from tests.emulator.wire import Response, refusal

_answering = threading.Lock()


def respond(request, moto):
    action = request.action
    call = json.loads(request.body)
    if action == "StartExecution" and "name" not in call:
        # moto names every such execution "None".
        body = json.dumps(call | {"name": str(uuid.uuid4())}).encode()
        return moto(dataclasses.replace(request, body=body))
    if action == "SendTaskSuccess":
        return _call_back(request, CallbackOutcomeSuccess(call["taskToken"], call["output"]))
    if action == "SendTaskFailure":
        return _call_back(
            request, CallbackOutcomeFailure(call["taskToken"], call.get("error"), call.get("cause"))
        )
    return moto(request)


def is_running(arn):
    """Tell what DescribeExecution would, at a hundredth of its cost."""
    return any(
        execution.execution_arn == arn and execution.status == "RUNNING" for execution in _executions()
    )


def stop_executions():
    for execution in _executions():
        if execution.status == "RUNNING":
            execution.stop(stop_date=datetime.now(UTC), error=None, cause=None)


def transitions():
    """The states that all executions have entered so far."""
    histories = (execution.exec_worker.env.event_manager.get_event_history() for execution in _executions())
    return sum(str(event["type"]).endswith("StateEntered") for history in histories for event in history)


def _call_back(request, outcome):
    """moto drops a failure's cause, and accepts a token whose task has closed."""
    for execution in _executions():
        task = execution.exec_worker.env.callback_pool_manager.get(outcome.callback_id)
        if task is None:
            continue
        with _answering:
            if task._notify_event.is_set() or execution.status != "RUNNING":
                return refusal(
                    request, 400, "TaskTimedOut", "Task Timed Out: 'Provided task does not exist anymore'"
                )
            task.notify(outcome)
        return Response(200, b"{}", {"Content-Type": "application/x-amz-json-1.0"})
    return refusal(request, 400, "InvalidToken", "Invalid Token: 'Invalid token'")


def _executions():
    """Those whose interpreter has started."""
    machines = stepfunctions_parser_backends[ACCOUNT][REGION].state_machines
    executions = [execution for machine in machines for execution in machine.executions]
    return [execution for execution in executions if getattr(execution.exec_worker, "env", None)]
