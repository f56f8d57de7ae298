"""The process that forks the local workers, and outlives them all.

numpy and scipy are imported once here, so a worker starts in milliseconds. multiprocessing has a
fork server too, but it imports the caller's script again, which then needs a ``__main__`` guard.
"""

import os
import signal
import socket
import sys
import time
import traceback
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import msgspec

from kofn.errors import StoreError
from kofn.pipeline.messages import Order
from kofn.pipeline.work import Worker
from kofn.storage import keys, records
from kofn.storage.directory import DirectoryStore

_POLL = 0.005


def _closed(task: Path, seconds: float) -> bool:
    """A job lasts as long as its task is in the store."""
    end = time.monotonic() + seconds
    while task.exists():
        if time.monotonic() >= end:
            return False
        time.sleep(_POLL)
    return True


def _serve(connection: Connection, store: DirectoryStore, index: int, memory: int) -> None:
    """A worker's life: answer every order, with nothing if its job has ended."""
    worker = Worker(index, store, memory)
    with suppress(EOFError, ConnectionError):
        while True:
            order = msgspec.json.decode(connection.recv_bytes(), type=Order)
            result = worker.run(order, partial(_closed, store.root / keys.brief(order.job)))
            if not (store.root / keys.brief(order.job)).exists():
                with suppress(StoreError):
                    store.delete(keys.spills(order.job))
            connection.send_bytes(b"".join(records.pack(result)) if result else b"")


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
                    _serve(Connection(descriptor), store, index, memory)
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
