"""An EC2 worker: ``python -m lambdas.agent``, under systemd."""

import json
import logging
import signal
import sys

from kofn.backends.aws.service.agent import Agent, Post
from lambdas.environment import environment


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
        idle_seconds=settings.kofn_idle_seconds,
        visibility_seconds=settings.kofn_visibility_seconds,
    )
    Agent(post.login.clients(), post).run()


if __name__ == "__main__":
    main()
