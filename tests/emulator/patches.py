"""Where moto differs from AWS in ways that would change how the stack behaves."""

import contextlib
import logging
from unittest import mock

from moto.core.base_backend import BackendDict
from moto.core.config import default_user_config
from moto.s3 import notifications
from moto.stepfunctions import models as stepfunctions
from moto.stepfunctions.parser.asl.component.state.exec.state_task import lambda_eval_utils
from moto.stepfunctions.parser.asl.component.state.exec.state_task.service import (
    state_task_service_aws_sdk,
    state_task_service_lambda,
    state_task_service_sqs,
)
from moto.stepfunctions.parser.asl.eval.environment import Environment
from moto.stepfunctions.parser.asl.eval.program_state import ProgramStopped
from moto.stepfunctions.parser.models import stepfunctions_parser_backends

# The interpreter logs pages for each error that a state catches. The execution's history has them all.
logging.getLogger("moto.stepfunctions").setLevel(logging.CRITICAL)


@contextlib.contextmanager
def patched_moto(*, machine_client, notify):
    """moto with a state machine that runs, and with nothing left in it afterwards.

    `machine_client(service)` gives the state machine its clients, and `notify(arn, event)` takes S3 events.
    """
    bindings = state_task_service_lambda._SUPPORTED_API_PARAM_BINDINGS
    patches = [
        mock.patch.dict(default_user_config, stepfunctions={"execute_state_machine": True}),
        # CloudFormation would put the machine in the backend that only stores it.
        mock.patch.object(stepfunctions, "stepfunctions_backends", stepfunctions_parser_backends),
        # Without InvocationType every dispatch would wait for its worker.
        mock.patch.dict(bindings, invoke=bindings["invoke"] | {"InvocationType"}),
        *(
            mock.patch.object(module, "boto_client_for", lambda service, **_: machine_client(service))
            for module in (lambda_eval_utils, state_task_service_sqs, state_task_service_aws_sdk)
        ),
        # A stopped execution would sit out its wait, and then count as failed.
        mock.patch.object(Environment, "set_stop", _interrupting(Environment.set_stop)),
        mock.patch.object(Environment, "set_error", _unless_stopped(Environment.set_error)),
        # A PUT would wait for the function that it notifies.
        mock.patch.object(notifications, "_invoke_awslambda", lambda _, event, arn, __: notify(arn, event)),
    ]
    with contextlib.ExitStack() as stack:
        stack.callback(BackendDict.reset)
        for patch in patches:
            stack.enter_context(patch)
        yield


def _interrupting(set_stop):
    def stop(env, **details):
        set_stop(env, **details)
        for task in list(env.callback_pool_manager._pool.values()):
            task.interrupt_all()

    return stop


def _unless_stopped(set_error):
    def fail(env, error):
        if not isinstance(env.program_state(), ProgramStopped):
            set_error(env, error)

    return fail
