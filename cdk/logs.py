"""Log groups that expire, and go when the stack does."""

from aws_cdk import CfnResource, RemovalPolicy, Stack
from aws_cdk import aws_lambda as lambda_
from aws_cdk import aws_logs as logs
from constructs import Construct


def log_group(scope: Construct, name: str, *, days: int) -> logs.LogGroup:
    group = logs.LogGroup(scope, name, removal_policy=RemovalPolicy.DESTROY)
    resource = group.node.default_child
    assert isinstance(resource, logs.CfnLogGroup)
    # LogGroup takes only an enumeration, whose members do not carry their number of days.
    resource.retention_in_days = days
    return group


def expire_helper_logs(stack: Stack, *, days: int) -> None:
    """Give a log group to the functions that the CDK adds, or Lambda makes one that outlives the stack."""
    group = log_group(stack, "HelperLogs", days=days)
    for child in stack.node.find_all():
        if (
            isinstance(child, CfnResource)
            and child.cfn_resource_type == "AWS::Lambda::Function"
            and not isinstance(child, lambda_.CfnFunction)
        ):
            child.add_property_override(
                "LoggingConfig", {"LogGroup": group.log_group_name, "LogFormat": "JSON"}
            )
