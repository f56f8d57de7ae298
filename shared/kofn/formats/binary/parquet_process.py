"""Parquet is decoded in a child process, and this file is also that process's program.

At a damaged file arro3 prints Rust's backtrace, and at some it aborts the process. The child asks its parent
for the file's bytes, so that any file object will do, and sends the rows back in Arrow's format. It imports
nothing of kofn's, and so starts quickly.
"""

import faulthandler
import io
import os
import signal
import struct
import subprocess
import sys
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_HEADER, _RANGE = struct.Struct("<BQ"), struct.Struct("<QQ")
_READ, _BYTES, _ROWS, _FAULT, _END = range(5)
_MOST_SECONDS = 120  # Of its own work on one table. Then the system ends the child, and so the wait for it.


def tables(file: Any, rows: int) -> Generator[Any, None, None]:
    """A table with no rows, then the file in tables of so many. A damaged file gives a ValueError."""
    from arro3.io import read_ipc_stream

    size = file.seek(0, io.SEEK_END)
    command = [sys.executable, "-I", "-S", __file__, str(size), str(rows), *map(str, sys.path)]
    pipe = subprocess.PIPE
    env = os.environ | {"RUST_BACKTRACE": "0"}
    child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env)
    try:
        while True:
            kind, content = _receive(child.stdout)
            if kind == _READ:
                start, count = _RANGE.unpack(content)
                file.seek(min(start, size))
                _send(child.stdin, _BYTES, file.read(max(min(count, size - start), 0)))
            elif kind == _ROWS:
                yield read_ipc_stream(io.BytesIO(content)).read_all()
            elif kind == _FAULT:
                raise ValueError(content.decode().rpartition("`Err` value: ")[2])
            else:
                return
    except (EOFError, BrokenPipeError):
        raise ValueError("its decoder crashed") from None
    finally:
        child.kill()
        with suppress(BrokenPipeError), child:  # That closes the pipes and collects the process.
            pass


def _send(pipe: Any, kind: int, content: bytes = b"") -> None:
    pipe.write(_HEADER.pack(kind, len(content)))
    pipe.write(content)
    pipe.flush()


def _receive(pipe: Any) -> tuple[int, bytes]:
    if len(header := pipe.read(_HEADER.size)) == _HEADER.size:
        kind, size = _HEADER.unpack(header)
        if len(content := pipe.read(size)) == size:
            return kind, content
    raise EOFError


def _allow_more_time() -> None:
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_VIRTUAL, _MOST_SECONDS)
    else:  # Windows has no timer of a process's own work.
        faulthandler.dump_traceback_later(_MOST_SECONDS, exit=True)


@contextmanager
def _waiting() -> Iterator[None]:
    """Keep a wait for the parent from counting as work, where the timer goes by the clock."""
    faulthandler.cancel_dump_traceback_later()
    yield
    if not hasattr(signal, "setitimer"):
        _allow_more_time()


class _ParentsFile:
    """The child's view of the file: it asks the parent for the bytes that it reads."""

    def __init__(self, size: int) -> None:
        self._size, self._position = size, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, count: int) -> bytes:
        with _waiting():
            _send(sys.stdout.buffer, _READ, _RANGE.pack(self._position, count))
            _, content = _receive(sys.stdin.buffer)
        self._position += len(content)
        return content


def _decode(size: int, rows: int) -> None:
    from arro3.io import read_parquet, write_ipc_stream

    def send(table: Any) -> None:
        write_ipc_stream(table, buffer := io.BytesIO(), compression=None)
        with _waiting():
            _send(sys.stdout.buffer, _ROWS, buffer.getvalue())
        _allow_more_time()

    file: Any = _ParentsFile(size)
    _allow_more_time()
    try:
        reader = read_parquet(file, batch_size=rows)
        send(reader.schema.empty_table())
        for batch in reader:
            send(batch)
    except BaseException as error:  # Rust's panics are no Exception.
        _send(sys.stdout.buffer, _FAULT, str(error).encode())
    else:
        _send(sys.stdout.buffer, _END)


if __name__ == "__main__":
    sys.path += sys.argv[3:]
    _decode(int(sys.argv[1]), int(sys.argv[2]))
