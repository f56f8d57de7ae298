"""The rights over workers that callers share with the state machine and the decoder."""

from collections.abc import Mapping

from aws_cdk import aws_iam as iam

from cdk import addresses
from cdk.settings import Settings
from kofn.storage.keys import dead_letters


def statements(grants: Mapping[str, str]) -> list[iam.PolicyStatement]:
    """One for each action and its resource."""
    return [iam.PolicyStatement(actions=[action], resources=[arn]) for action, arn in grants.items()]


def dispatch_statements(settings: Settings) -> list[iam.PolicyStatement]:
    """Allow orders to the workers, by a pattern, because a list of 100 would outgrow a policy."""
    anyone, grants = settings.worker_name("*"), {}
    if settings.lambda_workers:
        grants["lambda:InvokeFunction"] = addresses.function_arn(anyone)
    if settings.has_queues:
        grants["sqs:SendMessage"] = addresses.queue_arn(anyone)
    if settings.ec2_workers:
        grants["autoscaling:SetDesiredCapacity"] = addresses.group_arn(anyone)
    return statements(grants)


def health_check_statements(settings: Settings) -> list[iam.PolicyStatement]:
    """To find out that an EC2 worker will never answer. Auto Scaling's descriptions take no resource."""
    grants = {
        "autoscaling:DescribeAutoScalingGroups": "*",
        "sqs:ReceiveMessage": addresses.queue_arn(dead_letters(settings.worker_name("*"))),
    }
    return statements(grants) if settings.ec2_workers else []
