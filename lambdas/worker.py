"""A Lambda worker."""

import math
from functools import cache
from typing import Any

import msgspec

from kofn._surroundings import Clock
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.capacity import usable_memory
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.network import STACKS_PATIENCE
from kofn.backends.aws.service.worker import serve
from kofn.kernels.dense import cores
from kofn.pipeline.model.messages import Order
from kofn.pipeline.worker.worker import Worker
from lambdas.environment import environment

_MB_A_CORE = 1769  # A function may see more cores than it is given the time of.


@cache
def _worker() -> tuple[Worker, Bucket, Clock]:
    settings, clients = environment(), Clients(patience=STACKS_PATIENCE)
    store = Bucket(clients, settings.kofn_bucket, blind=True)
    megabytes = settings.aws_lambda_function_memory_size
    threads = min(cores(), math.ceil(megabytes / _MB_A_CORE))
    worker = Worker(settings.kofn_worker, store, usable_memory(megabytes), threads, clock=clients.clock)
    return worker, store, clients.clock


def handler(event: dict[str, Any], context: object) -> dict[str, str]:
    """Carry out the order in ``event``, and give the result or say where it is stored."""
    return serve(*_worker(), msgspec.convert(event, Order))
