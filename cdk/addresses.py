"""ARNs by name. A worker's function, or its queue and its group, are named `<stack>-worker-<i>`."""

from aws_cdk import Aws

_HERE = f"{Aws.REGION}:{Aws.ACCOUNT_ID}"

QUEUE_PREFIX = f"https://sqs.{Aws.REGION}.{Aws.URL_SUFFIX}/{Aws.ACCOUNT_ID}/"


def function_arn(name: str) -> str:
    return f"arn:{Aws.PARTITION}:lambda:{_HERE}:function:{name}"


def queue_arn(name: str) -> str:
    return f"arn:{Aws.PARTITION}:sqs:{_HERE}:{name}"


def group_arn(name: str) -> str:
    """The wildcard stands for the id that Auto Scaling gives a group when it creates it."""
    return f"arn:{Aws.PARTITION}:autoscaling:{_HERE}:autoScalingGroup:*:autoScalingGroupName/{name}"


def executions_arn(machine: str) -> str:
    """Every execution of the state machine with this name."""
    return f"arn:{Aws.PARTITION}:states:{_HERE}:execution:{machine}:*"
