"""A Lambda worker."""

from functools import cache
from typing import Any

import msgspec

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.service.worker import serve
from kofn.pipeline.messages import Order
from kofn.pipeline.work import Worker
from lambdas.environment import environment


@cache
def _worker() -> tuple[Worker, Bucket]:
    settings = environment()
    store = Bucket(Clients(), settings.kofn_bucket, blind=True)
    half_the_memory = settings.aws_lambda_function_memory_size << 19
    return Worker(settings.kofn_worker, store, half_the_memory), store


def handler(event: dict[str, Any], context: object) -> dict[str, str]:
    return serve(*_worker(), msgspec.convert(event, Order))
