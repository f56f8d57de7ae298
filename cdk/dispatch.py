"""The right to hand out work, which the state machine and callers share."""

from aws_cdk import aws_iam as iam

from cdk import addresses
from cdk.settings import Settings


def dispatch_statements(settings: Settings) -> list[iam.PolicyStatement]:
    """These match workers by a pattern, because a list of 100 would outgrow a policy."""
    anyone, grants = settings.worker_name("*"), {}
    if settings.lambda_workers:
        grants["lambda:InvokeFunction"] = addresses.function_arn(anyone)
    if settings.ec2_workers:
        grants["sqs:SendMessage"] = addresses.queue_arn(anyone)
        grants["autoscaling:SetDesiredCapacity"] = addresses.group_arn(anyone)
    return [iam.PolicyStatement(actions=[action], resources=[arn]) for action, arn in grants.items()]
