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
# An account's id, or the ARN of an account, a user or a role. A trust policy takes no wildcard in these.
Principal = Annotated[
    str, Meta(pattern=r"^(\d{12}|arn:[a-z-]+:iam::\d{12}:(root|(user|role)/[\w+=.@/-]+))\Z")
]

# A stack has 500 resources at most, of which up to 43 belong to no worker, and 4 more to destroyBucket.
WORKER_RESOURCES, PER_LAMBDA_WORKER, PER_EC2_WORKER, PER_OUTSIDE_WORKER = 457, 4, 9, 6
FOR_DESTROYING = 4
# A role's name has 64 characters at most, and an outside worker's adds its number and the region to this.
LONGEST_NAME_WITH_OUTSIDE_WORKERS = 38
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
    # These come last, and are any machines that run `kofn work`.
    outside_workers: Annotated[int, Meta(ge=0, le=50)] = 0
    # Who may assume their roles: one for all, or one for each. By default, the stack's own account.
    outside_principals: tuple[Principal, ...] = ()
    # The memory that each of their machines is taken to have.
    outside_mb: Annotated[int, Meta(ge=LEAST_EC2_MB)] = 2048
    # How many parties to deal the workers into, or the size of each in the workers' order.
    parties: tuple[Annotated[int, Meta(ge=1)], ...] = ()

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
    driver_mb: Megabytes = 3008
    # The encoder's /tmp.
    disk_mb: Megabytes = 10_240

    encoder_seconds: Seconds = 900
    worker_seconds: Seconds = 300
    decoder_seconds: Seconds = 300
    driver_seconds: Seconds = 900
    execution_seconds: Annotated[int, Meta(ge=60, le=365 * 86_400)] = 86_400

    # An inline Map runs 40 iterations at once at most, so beyond that the Maps are nested.
    encode_concurrency: Annotated[int, Meta(ge=1, le=400)] = 4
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
            if isinstance(field.default, tuple) and isinstance(given, str | int):
                value = re.findall(r"[^,\s]+", str(given))
            try:
                values[field.name] = msgspec.convert(value, field.type, strict=False)
            except msgspec.ValidationError as error:
                raise SettingsError(f"context {field.encode_name}={given!r}: {error}") from None
        return cls(**values)

    @property
    def workers(self) -> int:
        return self.first_outside + self.outside_workers

    @property
    def first_outside(self) -> int:
        return self.lambda_workers + self.ec2_workers

    @property
    def has_queues(self) -> bool:
        return self.workers > self.lambda_workers

    @property
    def worker_parties(self) -> tuple[int, ...]:
        """The party of each worker, numbered as they first appear. Without parties this is empty."""
        if len(self.parties) != 1:
            return tuple(party for party, size in enumerate(self.parties) for _ in range(size))
        # Dealing in turn spreads the EC2 workers, so that no party has to wait for a boot.
        (count,) = self.parties
        if count > 1 and self.outside_workers and self.first_outside:
            last = count - 1
            return tuple(i % last if i < self.first_outside else last for i in range(self.workers))
        return tuple(i % count for i in range(self.workers))

    def principal_of(self, worker: int) -> str | None:
        """Who may assume the role of an outside worker, if that is not left to the stack's account."""
        given = self.outside_principals
        return given[(worker - self.first_outside) % len(given)] if given else None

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
        self._check_outside_workers()
        self._check_parties()
        self._check_instance_type()

    def _check_counts(self) -> None:
        given = (
            f"context lambdaWorkers={self.lambda_workers}, ec2Workers={self.ec2_workers} "
            f"and outsideWorkers={self.outside_workers}"
        )
        if not self.workers:
            raise SettingsError(f"{given}: a stack needs workers of at least one kind")
        resources = PER_LAMBDA_WORKER * self.lambda_workers + PER_EC2_WORKER * self.ec2_workers
        resources += PER_OUTSIDE_WORKER * self.outside_workers
        if resources > (room := WORKER_RESOURCES - FOR_DESTROYING * self.destroy_bucket):
            raise SettingsError(
                f"{given}: at {PER_LAMBDA_WORKER}, {PER_EC2_WORKER} and {PER_OUTSIDE_WORKER} each, these "
                f"take {resources} CloudFormation resources, and a stack has room for {room}"
            )

    def _check_outside_workers(self) -> None:
        count, named = self.outside_workers, len(self.outside_principals)
        if named not in (0, min(1, count), count):
            fix = "name one for all of them, or one for each" if count else "add -c outsideWorkers=N"
            raise SettingsError(
                f"context outsidePrincipals={','.join(self.outside_principals)}: "
                f"the stack has {count} outside workers, so {fix}"
            )
        if count and len(self.stack_name) > LONGEST_NAME_WITH_OUTSIDE_WORKERS:
            raise SettingsError(
                f"context stackName={self.stack_name}: it begins the names of the outside workers' roles, "
                f"so choose one of at most {LONGEST_NAME_WITH_OUTSIDE_WORKERS} characters"
            )

    def _check_parties(self) -> None:
        given = f"context parties={','.join(map(str, self.parties))}"
        if len(self.parties) > 1 and sum(self.parties) != self.workers:
            raise SettingsError(
                f"{given}: these sizes add up to {sum(self.parties)}, and the stack has {self.workers} "
                "workers. Give sizes that add up to that, or only the number of parties"
            )
        if len(self.parties) == 1 and (most := len(set(self.worker_parties))) < self.parties[0]:
            outside = ", since the outside ones make one together" if most < self.workers else ""
            raise SettingsError(
                f"{given}: the stack's {self.workers} workers make at most {most} parties{outside}. "
                "Ask for fewer, add workers, or give each party's size, as in parties=5,5,2"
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
