"""Making this machine one of a stack's outside workers: finding its role, its queue and the bucket."""

import logging
import re
from contextlib import suppress

from botocore.exceptions import ClientError

from kofn.backends.aws.clients import code_of, explained
from kofn.backends.aws.deployment import find_stack
from kofn.backends.aws.login import Login, role_name
from kofn.backends.aws.service.agent import Agent, Post
from kofn.backends.machine import physical_memory
from kofn.errors import AwsError, InputError, NotFound

_log = logging.getLogger(__name__)


def join(stack: str, worker: int, given: Login) -> Agent:
    """Make the agent of an outside worker, or say why this machine cannot be that worker."""
    login = _login(stack, worker, given)
    clients = login.clients()
    try:
        deployment, bucket, _ = find_stack(clients, stack)
    except AwsError as error:
        cause = error.__cause__
        failed = (cause.operation_name, code_of(cause)) if isinstance(cause, ClientError) else None
        if failed != ("AssumeRole", "AccessDenied"):
            raise
        # AWS refuses a role that does not exist as it does any other. The stack's owner can learn more.
        with suppress(AwsError, NotFound):
            find_stack(login._replace(role=None).clients(), stack).deployment.require_outside(worker)
        raise _refusal(stack, worker, login) from error
    deployment.require_outside(worker)
    if (megabytes := physical_memory() >> 20) < deployment.outside_mb:
        _log.warning(
            "this machine has %d MB and the stack counts on %d, so a large order may fail here: "
            "deploy with a smaller -c outsideMb",
            megabytes,
            deployment.outside_mb,
        )
    party = f", in party {deployment.parties[worker]}" if deployment.parties else ""
    _log.info("this machine is worker %d of the stack %s in %s%s", worker, stack, login.region, party)
    queue = deployment.queue_prefix + deployment.worker_name(worker)
    return Agent(clients, Post(worker, bucket, queue, login=login))


def _login(stack: str, worker: int, given: Login) -> Login:
    """Settle the region and the role. No role is assumed by someone who has it already."""
    region = given.region
    if given.role is not None:
        name = role_name(re.escape(stack), worker, "([a-z0-9-]+)")
        if not (named := re.fullmatch(rf"arn:[a-z-]+:iam::\d{{12}}:role/{name}", given.role)):
            raise InputError(
                f"{given.role} is not the role of worker {worker} of the stack {stack}: give the stack's "
                f"output Worker{worker}RoleArn, which ends in role/{role_name(stack, worker, 'REGION')}"
            )
        if region not in (None, named[1]):
            raise InputError(f"{given.role} belongs to a stack in {named[1]}: leave out the region {region}")
        region = named[1]
    own = Login(given.profile, region).clients()
    region = own.session.region_name
    with explained("check the credentials"):
        _, partition, _, _, account, who = own.sts.get_caller_identity()["Arn"].split(":", 5)
    name = role_name(stack, worker, region)
    in_own_account = f"arn:{partition}:iam::{account}:role/{name}"
    role = given.role or in_own_account
    has_it = role == in_own_account and who.startswith(f"assumed-role/{name}/")
    return Login(given.profile, region, None if has_it else role)


def _refusal(stack: str, worker: int, login: Login) -> AwsError:
    return AwsError(
        f"AWS refuses to let these credentials assume the role {login.role}. Worker {worker} must be an "
        f"outside worker of a stack {stack} in {login.region}, its -c outsidePrincipals must name you, and "
        "your own policy must allow sts:AssumeRole. If the stack is in another account or region, give its "
        f"output Worker{worker}RoleArn as --role"
    )
