"""x and the results pass through shared memory, which gives no worker a hold on anything but its own."""

import mmap
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import kofn
from kofn.backends.local import buffers, wire
from kofn.pipeline.model.messages import Result
from tests.backends.faults import processes_of
from tests.emulator.processes import gone
from tests.support import eventually, problem

A, x = problem()


def open_files(pid):
    """The name and the inode of each file that a process has open."""
    found = set()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):  # It has just been closed.
            found.add((str(link.readlink()), link.stat().st_ino))
    return found


def shared_files(pid, name):
    """The inodes of the nameless files that a process holds."""
    return {inode for path, inode in open_files(pid) if f"memfd:{name}" in path}


@pytest.mark.parametrize("sealing", [True, False])
def test_a_workers_descriptor_cannot_change_x(sealing, monkeypatch):
    if not sealing:
        monkeypatch.delattr(os, "memfd_create")
    buffer = buffers.InputBuffer(x.nbytes)
    buffer.write(x, b"")
    assert np.frombuffer(os.pread(buffer.descriptor, x.nbytes, 0)).tolist() == x.tolist()
    for write in (lambda: os.pwrite(buffer.descriptor, b"0", 0), lambda: mmap.mmap(buffer.descriptor, 0)):
        with pytest.raises(OSError):
            write()
    buffer.close()


@pytest.mark.parametrize("length", [10, 100_000])
def test_a_result_cannot_be_changed_once_it_is_taken(length):
    def leave(values):
        output.clear()
        written = output.allocate(values.shape, values.dtype)
        written[:] = values
        return output.leave(Result("job", 0, 0.0, values=[written]))

    output, values = buffers.OutputBuffer(), np.arange(float(length))[:, None]
    taken = buffers.take_result(*leave(values))
    leave(-values)
    os.close(output.descriptor)
    assert taken.values[0].tolist() == values.tolist()


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_result_is_whole_where_each_read_gives_only_a_part(monkeypatch, dtype):
    output, preadv = buffers.OutputBuffer(), os.preadv
    monkeypatch.setattr(os, "preadv", lambda file, rooms, at: preadv(file, [rooms[0][:1001]], at))
    expected = np.arange(6000, dtype=dtype).reshape(2, 1000, 3)
    values = [output.allocate((1000, 3), np.dtype(dtype)) for _ in expected]
    values[0][:], values[1][:] = expected
    left = output.leave(Result("job", 0, 0.0, 0.0, False, values))
    np.testing.assert_array_equal(buffers.take_result(*left).values, expected)
    os.ftruncate(output.descriptor, expected.nbytes - 1)
    assert buffers.take_result(*left) == b""
    os.close(output.descriptor)


def test_a_message_is_whole_where_each_read_gives_only_a_part():
    class Trickling(socket.socket):
        def recvmsg(self, size, room):
            return super().recvmsg(1, room)

        def recv(self, size, flags):
            return super().recv(min(size, 2), flags)

    sender, receiver = socket.socketpair()
    with Trickling(fileno=receiver.detach()) as trickling:
        with sender:
            wire.send(sender, b"in small parts")
            sender.sendall(b"\x09\x00\x00\x00cut")
        assert wire.receive(trickling) == (b"in small parts", None)
        with pytest.raises(EOFError):
            wire.receive(trickling)


def test_no_worker_holds_anothers_output_and_the_caller_keeps_nothing():
    before = shared_files(os.getpid(), "kofn")
    with kofn.local() as cluster:
        M = cluster.encode(A, 4, 0)
        M.multiply(x)
        trays = [shared_files(worker.pid, "kofn-result") for worker in processes_of(cluster)]
        assert [len(own) for own in trays] == [1] * 4
        assert len(set().union(*trays)) == 4
        with pytest.raises(kofn.TooManyFailures):
            M.multiply(x, fail=[0])
    assert shared_files(os.getpid(), "kofn") <= before


def test_a_killed_caller_leaves_no_segment(tmp_path):
    script = "import sys, numpy as np, kofn; M = kofn.local(sys.argv[1]).encode(np.eye(9)); M.T @ np.ones(9)"
    script += "; print(flush=True); M.multiply(np.ones(9), slow=dict.fromkeys(range(12), 600))"
    with psutil.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as caller:
        caller.stdout.readline()
        family = caller.children(recursive=True)
        assert shared_files(caller.pid, "kofn-x")
        mapped = {mapping.path for process in (caller, *family) for mapping in process.memory_maps()}
        held = mapped | {path for process in (caller, *family) for path, _ in open_files(process.pid)}
        caller.send_signal(signal.SIGKILL)
    eventually(lambda: all(map(gone, family)))  # Memory without a name goes with its last holder.
    assert not held & set(map(str, Path("/dev/shm").iterdir()))  # Other programs' segments come and go.
