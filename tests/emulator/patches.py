"""Where moto differs from AWS in ways that would change how the stack behaves."""

import contextlib
import logging
import time
from functools import cache
from types import SimpleNamespace
from unittest import mock

import botocore.session
from moto import backends
from moto.core.base_backend import BackendDict
from moto.core.config import default_user_config
from moto.s3 import notifications
from moto.stepfunctions import models as stepfunctions
from moto.stepfunctions.parser.asl.component.common.path import result_path
from moto.stepfunctions.parser.asl.component.common.retry import retrier_decl
from moto.stepfunctions.parser.asl.component.state.exec.state_task import lambda_eval_utils
from moto.stepfunctions.parser.asl.component.state.exec.state_task.service import (
    state_task_service_aws_sdk,
    state_task_service_lambda,
    state_task_service_sqs,
)
from moto.stepfunctions.parser.asl.eval.environment import Environment
from moto.stepfunctions.parser.asl.eval.program_state import ProgramStopped
from moto.stepfunctions.parser.asl.parse.asl_parser import AmazonStateLanguageParser
from moto.stepfunctions.parser.asl.parse.preprocessor import Preprocessor
from moto.stepfunctions.parser.asl.utils import json_path
from moto.stepfunctions.parser.models import stepfunctions_parser_backends

# The interpreter logs pages for each error that a state catches. The execution's history has them all.
logging.getLogger("moto.stepfunctions").setLevel(logging.CRITICAL)


@contextlib.contextmanager
def patched_moto(*, machine_client, notify):
    """moto with a state machine that runs, and with nothing left in it afterwards.

    `machine_client(service)` gives the state machine its clients, and `notify(arn, event)` takes S3 events.
    """
    bindings = state_task_service_lambda._SUPPORTED_API_PARAM_BINDINGS
    services = list(backends.list_of_moto_modules())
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
        # The rest only save time. Each botocore session would read and parse the services' models again.
        mock.patch.object(botocore.session, "create_loader", cache(botocore.session.create_loader)),
        # Each execution would parse the state machine's definition again.
        mock.patch.object(AmazonStateLanguageParser, "parse", _parsing_once(AmazonStateLanguageParser.parse)),
        # Each state would build a parser for each of its JSON paths.
        *(mock.patch.object(module, "parse", cache(module.parse)) for module in (json_path, result_path)),
        # Each request would list moto's directory.
        mock.patch.object(backends, "list_of_moto_modules", lambda: services),
        # A state is retried after a tenth of its interval.
        mock.patch.object(retrier_decl, "time", SimpleNamespace(sleep=lambda pause: time.sleep(pause / 10))),
    ]
    with contextlib.ExitStack() as stack:
        stack.callback(BackendDict.reset)
        for patch in patches:
            stack.enter_context(patch)
        yield


def _parsing_once(parse):
    """Executions share the syntax tree, but not the program made from it, which has state."""
    tree_of = cache(lambda definition: parse(definition)[1])
    return lambda definition: (Preprocessor().visit(tree := tree_of(definition)), tree)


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
