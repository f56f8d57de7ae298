"""What a deployment can change, read from CDK context and checked once."""

import re
from collections.abc import Callable
from typing import Annotated, Self

import msgspec
from msgspec import Meta

Megabytes = Annotated[int, Meta(ge=512, le=10_240)]
Seconds = Annotated[int, Meta(ge=1, le=900)]
# The stack's name begins each worker's, and a function's name has 64 characters at most.
StackName = Annotated[str, Meta(pattern=r"^[A-Za-z][A-Za-z0-9-]*\Z", max_length=50)]
BucketName = Annotated[str, Meta(pattern=r"^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]\Z")]

# CloudWatch Logs accepts only certain periods.
LOG_DAYS = (1, 3, 5, 7, 14, 30, 60, 90, 120, 150, 180, 365, 400, 545, 731, 1096, 1827, 3653)


class SettingsError(ValueError):
    """A context value that cannot be deployed."""


class Settings(msgspec.Struct, frozen=True, kw_only=True, rename="camel"):
    """A field's context key is its name in camel case. The defaults fit a new account's quotas."""

    stack_name: StackName = "Kofn"
    # A worker takes four of the 500 resources that a stack may have.
    lambda_workers: Annotated[int, Meta(ge=1, le=100)] = 10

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
    # Buckets that the encoder may read besides the stack's own.
    input_buckets: tuple[BucketName, ...] = ()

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

    def __post_init__(self) -> None:
        if self.log_days not in LOG_DAYS:
            raise SettingsError(f"context logDays={self.log_days}: expected one of {LOG_DAYS}")
