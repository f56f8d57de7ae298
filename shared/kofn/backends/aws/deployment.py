"""What a deployed stack has, and how a caller finds it."""

from typing import NamedTuple

import msgspec
from botocore.exceptions import ClientError
from msgspec.structs import replace

from kofn import __version__
from kofn.backends.aws.clients import Clients, code_of, explained
from kofn.errors import InputError, NotFound
from kofn.pipeline.messages import PROTOCOL
from kofn.pipeline.standing import Standing

_STILL_UP = 60  # Seconds.


class Deployment(msgspec.Struct, frozen=True):
    """A stack's workers and limits. The stack outputs this as JSON, and gives it to the encoder."""

    name: str
    version: str
    lambda_workers: int
    ec2_workers: int
    queue_prefix: str
    encoder_mb: int
    worker_mb: int
    decoder_mb: int
    encoder_seconds: int
    worker_seconds: int
    decoder_seconds: int
    disk_mb: int
    ec2_mb: int
    protocol: int = 1

    @property
    def workers(self) -> int:
        return self.lambda_workers + self.ec2_workers

    def kind(self, worker: int) -> str:
        return "lambda" if worker < self.lambda_workers else "ec2"

    def worker_name(self, worker: int) -> str:
        """The name of a worker's function, or of its queue and its Auto Scaling group."""
        return f"{self.name}-worker-{worker}"

    def outlook(self, standing: Standing, now: float) -> Standing:
        """EC2 workers count as absent unless a product has just seen them, because they may have to boot."""
        if now < standing.ended + _STILL_UP:
            return standing
        return replace(standing, absent=standing.absent | set(range(self.lambda_workers, self.workers)))

    def require_ready(self, workers: int) -> None:
        """Refuse work that the stack would misunderstand, or has too few workers for."""
        if self.protocol != PROTOCOL:
            raise InputError(mismatch(self.protocol, PROTOCOL, f"the stack {self.name}"))
        self.require_workers(workers)

    def require_workers(self, workers: int) -> None:
        if workers > self.workers:
            raise InputError(
                f"the job needs {workers} workers, but the stack {self.name} has {self.workers}: "
                f"use fewer, or deploy with -c lambdaWorkers={workers - self.ec2_workers}"
            )


def mismatch(stack: int, client: int, name: str = "this stack") -> str:
    """What to do about a stack and a client that speak different protocols."""
    if stack < client:
        return (
            f"{name} was deployed by an older kofn (protocol {stack}; this client speaks {client}): run "
            "`make deploy` from this version, with the same settings. Its stored matrices are kept"
        )
    return (
        f"{name} was deployed by a newer kofn (protocol {stack}; this client speaks {client}): upgrade "
        "kofn here, or deploy another stack from this version with -c stackName=NAME"
    )


DEFAULTS = Deployment("Kofn", __version__, 10, 2, "", 3008, 1769, 3008, 900, 300, 300, 10_240, 2048, PROTOCOL)
"""What `cdk deploy` makes with no settings."""


class Outputs(NamedTuple):
    deployment: Deployment
    bucket: str
    state_machine: str


def find_stack(clients: Clients, name: str) -> Outputs:
    with explained(f"look up the stack {name}"):
        try:
            (stack,) = clients.stacks.describe_stacks(StackName=name)["Stacks"]
        except ClientError as error:
            if code_of(error) != "ValidationError":
                raise
            raise NotFound(
                f"there is no stack named {name!r} in {clients.stacks.meta.region_name}: "
                "check the region, or deploy it with `make deploy`"
            ) from None
    outputs = {output["OutputKey"]: output["OutputValue"] for output in stack.get("Outputs", [])}
    try:
        deployment = msgspec.json.decode(outputs["Deployment"], type=Deployment)
        return Outputs(deployment, outputs["BucketName"], outputs["StateMachineArn"])
    except (KeyError, msgspec.MsgspecError):
        raise InputError(
            f"the stack {name} ({stack['StackStatus']}) lacks kofn's outputs: deploy it with `make deploy`"
        ) from None


def scale(clients: Clients, group: str, capacity: int) -> None:
    """Wake an EC2 worker, or let it go."""
    with explained(f"scale {group} to {capacity}"):
        clients.autoscaling.set_desired_capacity(AutoScalingGroupName=group, DesiredCapacity=capacity)
