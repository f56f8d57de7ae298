"""The process that forks the local workers, and cleans up after the caller.

numpy and scipy are imported once here, so a worker starts in milliseconds. multiprocessing has a
fork server too, but it imports the caller's script again, which then needs a ``__main__`` guard.
"""

import os
import selectors
import shutil
import signal
import socket
import sys
import traceback
from pathlib import Path

import msgspec

from kofn.backends.local.worker import WorkerProcess
from kofn.kernels.native import installed
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.pieces import PieceIndex
from kofn.storage.directory import DirectoryStore


def _warm_up() -> None:
    """Load the kernel and the records' types once, which would take half of each worker's first order."""
    installed()
    for kind in (Block, PieceIndex):
        msgspec.json.Decoder(kind)  # msgspec keeps what it learns on the class.


def main(control: socket.socket, store: DirectoryStore) -> None:
    """Fork a worker for each socket that arrives. When the caller is gone, end them all.

    A signal ends this process alone and at once: its workers go on, and the caller starts another.
    """
    children: set[int] = set()
    arrivals = selectors.PollSelector()
    arrivals.register(control, selectors.EVENT_READ)
    try:
        while True:
            children = {pid for pid in children if not os.waitpid(pid, os.WNOHANG)[0]}
            if not arrivals.select(1):
                continue
            message, descriptors, _, _ = socket.recv_fds(control, 8, 1)
            if not message:
                return
            (descriptor,) = descriptors
            if (child := os.fork()) == 0:
                try:
                    control.close()
                    WorkerProcess(socket.socket(fileno=descriptor), store, int.from_bytes(message)).serve()
                except Exception:
                    traceback.print_exc()
                finally:
                    os._exit(0)
            os.close(descriptor)
            children.add(child)
    finally:
        for child in children:
            os.kill(child, signal.SIGKILL)
        for child in children:
            os.waitpid(child, 0)


if __name__ == "__main__":
    _warm_up()
    main(socket.socket(fileno=int(sys.argv[1])), DirectoryStore(Path(sys.argv[2])))
    if sys.argv[3] == "temporary":  # A caller that was killed cannot do this.
        shutil.rmtree(sys.argv[2], ignore_errors=True)
    os._exit(0)  # The caller is waiting, and there is nothing to flush.
