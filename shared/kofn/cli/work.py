"""``kofn work``, which prints the worker's log as it goes."""

import logging
import sys
import warnings
from argparse import Namespace

import kofn
from kofn import InputError, KofnWarning
from kofn.cli import show


class _LogLines(logging.Formatter):
    """Formats a record as one line, with the time and any run that it concerns."""

    def format(self, record: logging.LogRecord) -> str:
        run = f"run {job}: " if (job := getattr(record, "job", None)) else ""
        return show.printable(f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')}  {run}{record.getMessage()}")


def work(arguments: Namespace) -> None:
    if arguments.stack is None:
        raise InputError("kofn work serves a deployed stack: add --stack NAME")
    log, lines = logging.getLogger("kofn"), logging.StreamHandler(sys.stderr)
    lines.setFormatter(_LogLines())
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(lines)
    warnings.simplefilter("ignore", KofnWarning)  # The log tells of an outage, and no wait for it ends.
    try:
        place = {name: getattr(arguments, name) for name in ("role", "profile", "region")}
        kofn.work(arguments.stack, arguments.worker, **place)
    except KeyboardInterrupt:  # That is how a worker is meant to end.
        log.info("stopped")
    finally:
        log.removeHandler(lines)
        log.setLevel(level)
    if arguments.json:
        show.as_json({"stack": arguments.stack, "worker": arguments.worker, "state": "stopped"})
