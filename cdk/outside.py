"""The outside workers, which `kofn work` runs on any machine: for each a queue, and a role to assume."""

from aws_cdk import Aws
from aws_cdk import aws_iam as iam
from constructs import Construct

from cdk.queues import Queues, worker_queues
from cdk.settings import Settings
from kofn.backends.aws.login import role_name


def outside_worker(scope: Construct, settings: Settings, i: int) -> tuple[iam.Role, Queues]:
    """Make the role and the queues of worker i. The role starts with nothing in the bucket."""
    role = iam.Role(
        scope,
        "Role",
        role_name=role_name(settings.stack_name, i, Aws.REGION),
        assumed_by=_principal(settings.principal_of(i)),
    )
    # The stack's outputs tell the worker its bucket and its queue.
    role.add_to_policy(
        iam.PolicyStatement(actions=["cloudformation:DescribeStacks"], resources=[Aws.STACK_ID])
    )
    return role, worker_queues(scope, settings.worker_name(i), role)


def _principal(given: str | None) -> iam.IPrincipal:
    if given is None:
        return iam.AccountRootPrincipal()
    return iam.ArnPrincipal(given) if given.startswith("arn:") else iam.AccountPrincipal(given)
