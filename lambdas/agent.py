"""An EC2 worker: ``python -m lambdas.agent``, under systemd."""

import json
import logging
import signal
import sys

from kofn.backends.aws.capacity import usable_memory
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.network import STACKS_PATIENCE
from kofn.backends.aws.service.agent import Agent, Post
from kofn.backends.machine import physical_memory
from lambdas.environment import environment

_SYSTEM_MB = 400  # For the operating system, and for the agent beside its worker.


class _JsonLines(logging.Formatter):
    """Formats records as Lambda's JSON logs, so that one query covers both kinds of worker."""

    def format(self, record: logging.LogRecord) -> str:
        line = {"timestamp": self.formatTime(record), "level": record.levelname, "logger": record.name}
        return json.dumps(line | {"message": record.getMessage(), "job": getattr(record, "job", None)})


def main() -> None:
    settings = environment()
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_JsonLines())
    logging.getLogger().addHandler(handler)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    post = Post(
        worker=settings.kofn_worker,
        bucket=settings.kofn_bucket,
        queue_url=settings.kofn_queue_url,
        group=settings.kofn_group,
        memory=usable_memory(physical_memory() // 2**20 - _SYSTEM_MB),
        idle_seconds=settings.kofn_idle_seconds,
        visibility_seconds=settings.kofn_visibility_seconds,
    )
    Agent(Clients(patience=STACKS_PATIENCE), post).run()


if __name__ == "__main__":
    main()
