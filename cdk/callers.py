"""The policy to attach to whoever uses `kofn.aws()` or `kofn --stack`."""

from aws_cdk import Aws, RemovalPolicy
from aws_cdk import aws_iam as iam
from aws_cdk import aws_stepfunctions as sfn
from constructs import Construct

from cdk import addresses
from cdk.dispatch import dispatch_statements, health_check_statements, statements
from cdk.settings import Settings
from cdk.storage import Storage


class Callers(Construct):
    """The managed policy for callers.

    A caller decodes its direct products, so it reads the keys: it is trusted with every matrix.
    """

    def __init__(
        self, scope: Construct, name: str, *, settings: Settings, storage: Storage, machine: sfn.StateMachine
    ) -> None:
        super().__init__(scope, name)
        calls = {
            "cloudformation:DescribeStacks": Aws.STACK_ID,
            "states:StartExecution": machine.state_machine_arn,
            "states:DescribeExecution": addresses.executions_arn(machine.state_machine_name),
            # Cancelling fails the waiting state, and its task token is what authorises that.
            "states:SendTaskFailure": "*",
            "lambda:GetAccountSettings": "*",
        }
        self.policy = iam.ManagedPolicy(
            self,
            "Policy",
            description=f"Encode, multiply and manage matrices on the kofn stack {settings.stack_name}",
            statements=[
                *statements(calls),
                *dispatch_statements(settings),
                *health_check_statements(settings),
            ],
        )
        # IAM refuses to delete a policy that is attached, and that would fail the stack's deletion.
        self.policy.apply_removal_policy(RemovalPolicy.RETAIN_ON_UPDATE_OR_DELETE)
        storage.allow_reading(self.policy, settings)
        written = ["uploads/*", "runs/*", "tasks/*", "shares/*"]
        storage.allow(self.policy, ["PutObject", "AbortMultipartUpload"], written)
        storage.allow(self.policy, ["DeleteObject"], ["matrices/*", "scratch/*", "uploads/*", "parts/*"])
