"""Step Functions, going through the states of cdk/workflow.py. The emulator runs the real definition."""

import json
import math
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from botocore.exceptions import ClientError

from tests.simulation.functions import Invocation
from tests.simulation.network import Refusal, Request

_STORE_RETRIES = {"StoreError": 4}
_DRIVER_RETRIES = _STORE_RETRIES | {"Runtime.ExitError": 6, "Sandbox.Timedout": 6}
_WAIT_RETRIES = _STORE_RETRIES | {"Runtime.ExitError": 3, "Sandbox.Timedout": 3}


class _Failed(Exception):
    """A state has failed, with an error's name and a cause."""


class _Stopped(Exception):
    """The execution has been stopped."""


class Execution:
    """One execution. ``status``, ``output``, ``error`` and ``cause`` are as DescribeExecution gives them.

    To save time, ``given`` may be the input of the state Drive, if the bucket has what came before.
    """

    def __init__(self, cloud, name, given):
        self.name, self.input = name, json.dumps(given)
        self.started = datetime.fromtimestamp(cloud.service.time(), UTC)
        self.status, self.output, self.error, self.cause = "RUNNING", None, None, None
        self.ended_at = math.inf
        self._cloud, self._clock = cloud, cloud.service
        self._clock.start(lambda: self._run(given))

    def wait(self):
        self._clock.wait_until(lambda: self.status != "RUNNING")
        return self

    def stop(self):
        """Do as the console's button does: no further state is entered, and EventBridge tells the encoder."""
        if self.status == "RUNNING":
            self.status = "ABORTED"
            event = {"detail": {"name": self.name, "status": self.status}}
            self._clock.start(partial(self._cloud.encoder.start, event), after=0.5)

    def _run(self, given):
        with suppress(_Stopped):
            self._until_the_end(given)
        self.ended_at = self._cloud.world.now

    def _until_the_end(self, given):
        try:
            self.output, self.status = self._states(given), "SUCCEEDED"
        except _Failed as failed:
            self.error, self.cause = failed.args
            try:
                caught = {"Error": self.error, "Cause": self.cause}
                worded = self._step("abandon", execution=self.name, error=caught)
                self.error, self.cause = worded["error"], worded["cause"]
            except _Failed:
                pass
            self.status = "FAILED"

    def _states(self, given):
        state = given if "drive" in given else self._encoded(given)
        while "drive" in state:
            if "tasks" in (state := self._call(self._cloud.driver, {"job": state["job"]}, _DRIVER_RETRIES)):
                self._each_task(self._cloud.driver, state)
        while state.get("workers"):
            called_back = self._wait(state, list(map(self._dispatch, state["workers"])))
            if "second_product" in called_back:
                state = self._step("second_product", job=state["job"])
            else:
                state |= {"workers": []} | called_back
        return self._step("finish", job=state["job"])

    def _encoded(self, given):
        state = self._step("plan", execution=self.name, input=given)
        job = state["job"]
        if "reads" in state:
            self._each_part("read", job, state["reads"])
            while "tasks" in (state := self._step("arrange", job=job)):
                self._each_task(self._cloud.encoder, state)
        self._each_part("encode", job, state["parts"])
        self._each_part("merge", job, state.get("merges", []))
        return self._step("seal", job=job)

    def _step(self, step, **event):
        return self._call(self._cloud.encoder, {"step": step, **event}, _STORE_RETRIES)

    def _call(self, function, event, retries):
        def attempt():
            if self.status == "ABORTED":
                raise _Stopped
            invocation = function.start(event)
            self._clock.wait_until(lambda: invocation.has_ended)
            return invocation

        return self._retried(attempt, retries)

    def _each_part(self, step, job, parts):
        for part in parts:
            self._step(step, job=job, part=part)

    def _each_task(self, function, state):
        for part in state["tasks"]:
            event = {"step": "filter", "job": state["job"], "stage": state["stage"], "part": part}
            self._call(function, event, _DRIVER_RETRIES)

    def _dispatch(self, worker):
        name, cloud = worker["name"], self._cloud
        try:
            if worker["kind"] == "lambda":
                cloud.dispatch(name, worker["message"])
            else:
                send = partial(cloud.enqueue, name, json.dumps(worker["message"]))
                cloud.call(Request(self._clock, "SendMessage", name), send)
                if worker["kind"] == "ec2":
                    cloud.groups[name].scale(1)
        except ClientError as error:
            return {"worker": worker["worker"], "cause": error.response["Error"]["Code"]}
        return None

    def _wait(self, state, dispatch):
        def attempt():
            token, task = self._cloud.tokens.issue()
            told = {name: state[name] for name in ("job", "round", "recount")}
            invocation = self._cloud.decoder.start(told | {"token": token, "dispatch": dispatch})
            self._clock.wait_until(lambda: task.has_ended or invocation.error, state["recount"])
            if not task.has_ended:
                task.end(invocation.response if invocation.error else None, invocation.error)
            return task

        while (called_back := self._retried(attempt, _WAIT_RETRIES)) is None or "recount" in called_back:
            if called_back:
                state |= called_back
            elif time.strftime("%Y-%m-%dT%H:%M:%S.", time.gmtime(self._clock.time())) > state["give_up"]:
                raise _Failed("DeadlineExceeded", "the decoder never finished")
        return called_back

    def _retried(self, attempt, retries):
        failures = Counter()
        while (ended := attempt()).error:
            if failures[ended.error] == retries.get(ended.error, 0):
                raise _Failed(ended.error, json.dumps(ended.response))
            self._clock.sleep(2 ** failures[ended.error])
            failures[ended.error] += 1
        return ended.response


class Tokens:
    """The task tokens that have been issued. Each takes one answer, and none once its task has timed out."""

    def __init__(self):
        self._tasks = {}

    def issue(self):
        token = f"token-{len(self._tasks)}"
        self._tasks[token] = Invocation()
        return token, self._tasks[token]

    def open_task(self, token):
        if self._tasks[token].has_ended:
            raise Refusal(400, "TaskTimedOut")
        return self._tasks[token]


class StatesClient:
    """One machine's client of Step Functions."""

    def __init__(self, cloud, call):
        self._cloud, self._call = cloud, call

    def start_execution(self, stateMachineArn, name, input):
        def serve():
            if name in self._cloud.executions:
                raise Refusal(400, "ExecutionAlreadyExists")
            self._cloud.start(json.loads(input), name)

        return self._call("StartExecution", name, serve)

    def describe_execution(self, executionArn):
        def serve():
            if (found := self._cloud.executions.get(name)) is None:
                raise Refusal(400, "ExecutionDoesNotExist")
            began = {"input": found.input, "startDate": found.started}
            return began | {"status": found.status, "error": found.error, "cause": found.cause}

        return self._call("DescribeExecution", name := executionArn.rpartition(":")[2], serve)

    def send_task_success(self, taskToken, output):
        task = self._cloud.tokens.open_task
        return self._call("SendTaskSuccess", taskToken, lambda: task(taskToken).end(json.loads(output)))

    def send_task_failure(self, taskToken, error, cause):
        task = self._cloud.tokens.open_task
        return self._call("SendTaskFailure", taskToken, lambda: task(taskToken).fail(error, cause))
