"""Starting and ending the local worker processes."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from threading import RLock
from typing import NamedTuple

import psutil

from kofn.backends.local import wire
from kofn.errors import RunError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _socket_pair() -> tuple[socket.socket, socket.socket]:
    pair = socket.socketpair()
    for end in pair:
        end.setblocking(True)  # Whatever the caller gave to socket.setdefaulttimeout.
    return pair


class InFlight(NamedTuple):
    """A worker's end of its connection, on the way to a fork server.

    macOS may flush a socket that only a message in flight refers to. So the caller keeps this end open too,
    until the worker has greeted. Meanwhile, the connection cannot show that its other holders have died.
    """

    end: socket.socket
    fork_server: subprocess.Popen[bytes]


class Processes:
    """The caller's end of the fork server, which is started when it is first needed and again if it dies."""

    def __init__(self, root: Path, *, temporary: bool) -> None:
        self._arguments = [str(root), "temporary" if temporary else "kept"]
        self._fork_server: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._closed = False
        self._lock = RLock()  # The garbage collector may close a cluster at any moment.

    def warm_up(self) -> None:
        """Let the fork server import its libraries while the caller does something else."""
        with self._lock:
            self._control()

    def close(self) -> None:
        """End every process. The fork server does the same by itself if this process is killed."""
        with self._lock:
            self._closed = True
            if self._fork_server is None:
                return
            process, control = self._fork_server
            with control, suppress(OSError):
                control.shutdown(socket.SHUT_RDWR)
            process.send_signal(signal.SIGCONT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            if process.returncode != 0:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait(10)

    def spawn(self, worker: int) -> tuple[socket.socket, InFlight]:
        """A connection to a new process for ``worker``, which ends when that is closed, and its far end."""
        ours, theirs = _socket_pair()
        request = worker.to_bytes(8)
        with ours, theirs, self._lock:
            try:
                socket.send_fds(self._control(), [request], [theirs.fileno()])
            except ConnectionError:  # It is dying.
                self._dismiss()
                socket.send_fds(self._control(), [request], [theirs.fileno()])
            assert self._fork_server is not None
            return ours.dup(), InFlight(theirs.dup(), self._fork_server[0])

    def fork_server(self) -> psutil.Process | None:
        with self._lock:
            if self._fork_server is None or self._fork_server[0].poll() is not None:
                return None
            return psutil.Process(self._fork_server[0].pid)

    def _dismiss(self) -> None:
        """Be rid of a fork server. Its workers live on."""
        if self._fork_server is not None:
            (process, control), self._fork_server = self._fork_server, None
            with control:
                process.kill()
                process.wait(10)

    def _control(self) -> socket.socket:
        if self._closed:
            raise RunError("the cluster was closed")
        if self._fork_server is None or self._fork_server[0].poll() is not None:
            self._dismiss()
            ours, theirs = _socket_pair()
            wire.limit_waiting(ours, 5)
            with theirs:
                module = "kofn.backends.local.fork_server"
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", module, str(theirs.fileno()), *self._arguments],
                    env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,  # Ctrl-C reaches the caller alone, which then closes.
                )
            self._fork_server = process, ours
        return self._fork_server[1]
