"""What the stack tells a process through its environment."""

import logging
import os
from functools import cache

import msgspec

from kofn.backends.aws.deployment import Deployment


class Environment(msgspec.Struct, frozen=True, rename="upper"):
    """The environment variables that kofn's functions and agents read, with their types."""

    kofn_bucket: str
    kofn_worker: int = -1
    kofn_stack: str = ""
    kofn_queue_url: str = ""
    kofn_group: str = ""
    kofn_idle_seconds: float = 600
    kofn_visibility_seconds: int = 30
    aws_lambda_function_memory_size: int = 1769

    @property
    def deployment(self) -> Deployment:
        return msgspec.json.decode(self.kofn_stack, type=Deployment)


@cache
def environment() -> Environment:
    logging.getLogger("kofn").setLevel(logging.INFO)
    return msgspec.convert(dict(os.environ), Environment, strict=False)
