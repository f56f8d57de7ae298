"""What a deployment can change, read from CDK context and checked once."""

import re
from collections.abc import Callable
from typing import Annotated, Self

import msgspec
from msgspec import Meta

from cdk import instance_types
from kofn.backends.aws.network import LONGEST_INVOCATION

Megabytes = Annotated[int, Meta(ge=512, le=10_240)]
Seconds = Annotated[int, Meta(ge=1, le=LONGEST_INVOCATION)]
# The stack's name begins each worker's, and a function's name has 64 characters at most.
StackName = Annotated[str, Meta(pattern=r"^[A-Za-z][A-Za-z0-9-]*\Z", max_length=50)]
BucketName = Annotated[str, Meta(pattern=r"^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]\Z")]
InstanceType = Annotated[str, Meta(pattern=r"^[a-z][a-z0-9-]*\.[a-z0-9-]+\Z")]
KeyArn = Annotated[str, Meta(pattern=r"^arn:[a-z-]+:kms:[a-z0-9-]+:\d{12}:key/[a-z0-9-]{1,40}\Z")]
# An image's id, or the name of an SSM parameter that holds one.
Image = Annotated[str, Meta(pattern=r"^(ami-[0-9a-f]{8,17}|(/[\w.-]+)+)\Z")]

# A stack has 500 resources at most, of which up to 41 belong to no worker.
WORKER_RESOURCES, PER_LAMBDA_WORKER, PER_EC2_WORKER = 459, 4, 9
# Installing packages runs out of memory below this.
LEAST_EC2_MB = 1024

# CloudWatch Logs accepts only certain periods.
LOG_DAYS = (1, 3, 5, 7, 14, 30, 60, 90, 120, 150, 180, 365, 400, 545, 731, 1096, 1827, 3653)


class SettingsError(ValueError):
    """A context value that cannot be deployed."""


class Settings(msgspec.Struct, frozen=True, kw_only=True, rename="camel"):
    """The settings of a deployment, whose defaults fit a new account's quotas.

    A field's context key is its name in camel case.
    """

    stack_name: StackName = "Kofn"
    lambda_workers: Annotated[int, Meta(ge=0, le=100)] = 10
    # These are numbered after the Lambda workers.
    ec2_workers: Annotated[int, Meta(ge=0, le=50)] = 2

    ec2_instance_type: InstanceType = "t3.small"
    # The instance's memory, for a type whose name does not tell it.
    ec2_mb: Annotated[int, Meta(ge=LEAST_EC2_MB)] | None = None
    ec2_spot: bool = False
    # The latest Amazon Linux 2023 by default. Any other must be derived from it.
    ec2_ami: Image | None = None
    # How long an instance waits for an order before it scales itself to zero.
    ec2_idle_seconds: Annotated[int, Meta(ge=1)] = 600

    encoder_mb: Megabytes = 3008
    worker_mb: Megabytes = 1769
    decoder_mb: Megabytes = 3008
    # The encoder's /tmp.
    disk_mb: Megabytes = 10_240

    encoder_seconds: Seconds = 900
    worker_seconds: Seconds = 300
    decoder_seconds: Seconds = 300
    execution_seconds: Annotated[int, Meta(ge=60, le=365 * 86_400)] = 86_400

    # An inline Map runs 40 iterations at once at most.
    encode_concurrency: Annotated[int, Meta(ge=1, le=40)] = 4
    # Buckets to read inputs from besides the stack's own. More would outgrow the policy for callers.
    input_buckets: Annotated[tuple[BucketName, ...], Meta(max_length=16)] = ()
    # Customers' KMS keys under which inputs are encrypted.
    input_keys: Annotated[tuple[KeyArn, ...], Meta(max_length=4)] = ()

    run_days: Annotated[int, Meta(ge=1)] = 7
    log_days: int = 30
    # Whether `cdk destroy` also deletes the bucket, stored matrices included.
    destroy_bucket: bool = False

    @classmethod
    def from_context(cls, lookup: Callable[[str], object]) -> Self:
        """Read JSON values from cdk.json, or the strings that `-c key=value` gives."""
        values = {}
        for field in msgspec.structs.fields(cls):
            given = value = lookup(field.encode_name)
            if given is None:
                continue
            if isinstance(field.default, tuple) and isinstance(given, str):
                value = re.findall(r"[^,\s]+", given)
            try:
                values[field.name] = msgspec.convert(value, field.type, strict=False)
            except msgspec.ValidationError as error:
                raise SettingsError(f"context {field.encode_name}={given!r}: {error}") from None
        return cls(**values)

    @property
    def workers(self) -> int:
        return self.lambda_workers + self.ec2_workers

    @property
    def instance_mb(self) -> int:
        """An EC2 worker's memory, or 0 if it is unknown."""
        return self.ec2_mb or instance_types.memory_mb(self.ec2_instance_type) or 0

    def worker_name(self, worker: int | str) -> str:
        return f"{self.stack_name}-worker-{worker}"

    def __post_init__(self) -> None:
        if self.log_days not in LOG_DAYS:
            raise SettingsError(f"context logDays={self.log_days}: expected one of {LOG_DAYS}")
        self._check_counts()
        self._check_instance_type()

    def _check_counts(self) -> None:
        given = f"context lambdaWorkers={self.lambda_workers} and ec2Workers={self.ec2_workers}"
        if not self.workers:
            raise SettingsError(f"{given}: a stack needs workers of at least one kind")
        resources = PER_LAMBDA_WORKER * self.lambda_workers + PER_EC2_WORKER * self.ec2_workers
        if resources > WORKER_RESOURCES:
            raise SettingsError(
                f"{given}: at {PER_LAMBDA_WORKER} and {PER_EC2_WORKER} each, these take {resources} "
                f"CloudFormation resources, and a stack has room for {WORKER_RESOURCES}"
            )

    def _check_instance_type(self) -> None:
        given = f"context ec2InstanceType={self.ec2_instance_type!r}"
        if instance_types.is_graviton(self.ec2_instance_type):
            raise SettingsError(
                f"{given} is a Graviton (arm64) type, and the bundle is built for x86_64: "
                "choose one such as t3.small or m7i.large"
            )
        if not self.instance_mb:
            raise SettingsError(f"{given}: its name does not tell its memory, so add -c ec2Mb=MEGABYTES")
        if self.instance_mb < LEAST_EC2_MB:
            raise SettingsError(f"{given} has {self.instance_mb} MB, and a worker needs {LEAST_EC2_MB}")
