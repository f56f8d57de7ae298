"""Faults of one machine."""

import errno
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import psutil

_DYING_ENCODER = """
import itertools, os, sys, numpy as np, kofn
from kofn.storage.directory import DirectoryStore
written, writes = DirectoryStore._written, itertools.count()
def dying(self, key, chunks):
    if key.startswith("matrices/") and next(writes) == int(sys.argv[3]):
        os.kill(os.getpid(), 9)
    return written(self, key, chunks)
DirectoryStore._written = dying
kofn.local(sys.argv[1]).encode(np.ones((60, 47)), name=sys.argv[2])
"""


def fork_server_of(cluster):
    return psutil.Process(cluster._backend._processes._fork_server[0].pid)


def processes_of(cluster):
    """A local cluster's workers."""
    return fork_server_of(cluster).children()


def kill_encoder(store, name, *, after):
    """Encode some other matrix as ``name``, in a process that is killed after so many writes."""
    done = subprocess.run([sys.executable, "-c", _DYING_ENCODER, store, name, str(after)], timeout=60)
    assert done.returncode == -signal.SIGKILL


@contextmanager
def disk_full(root, *, after):
    """After so many files, this process can create files under ``root`` but not write to them."""
    real_open, room = Path.open, iter(range(after))

    def filling_open(path, mode="r", *more, **options):
        file = real_open(path, mode, *more, **options)
        if "w" in mode and root in path.parents and next(room, None) is None:
            file.close()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return file

    with mock.patch.object(Path, "open", filling_open):
        yield
