"""The process that forks the local workers, and outlives them all.

numpy and scipy are imported once here, so a worker starts in milliseconds. multiprocessing has a
fork server too, but it imports the caller's script again, which then needs a ``__main__`` guard.
"""

import os
import signal
import socket
import sys
import traceback
from pathlib import Path

from kofn.backends.local.worker import WorkerProcess
from kofn.storage.directory import DirectoryStore


def main(control: socket.socket, store: DirectoryStore) -> None:
    """Fork a worker for each socket that arrives. When the caller is gone, end them all."""
    children: set[int] = set()
    try:
        while (request := socket.recv_fds(control, 16, 1))[0]:
            message, (descriptor,), _, _ = request
            index, memory = int.from_bytes(message[:8]), int.from_bytes(message[8:])
            if (child := os.fork()) == 0:
                try:
                    control.close()
                    WorkerProcess(socket.socket(fileno=descriptor), store, index, memory).serve()
                except Exception:
                    traceback.print_exc()
                finally:
                    os._exit(0)
            os.close(descriptor)
            children = {pid for pid in children if not os.waitpid(pid, os.WNOHANG)[0]} | {child}
    finally:
        for child in children:
            os.kill(child, signal.SIGKILL)
        for child in children:
            os.waitpid(child, 0)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    main(socket.socket(fileno=int(sys.argv[1])), DirectoryStore(Path(sys.argv[2])))
    os._exit(0)  # The caller is waiting, and there is nothing to flush.
