"""Judging processes that are not our children."""

import psutil


def gone(process):
    """Whether it has ended. In a container, nothing may ever reap an orphan."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
