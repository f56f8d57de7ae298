"""The local backend on systems that are simulated here: macOS, Windows, and disks without links or locks."""

import errno
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import kofn
from kofn.storage.directory import DirectoryStore
from tests.backends.faults import fork_server_of
from tests.support import error, eventually, problem


def refusing(code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    return refuse


def open_files():
    """The inode of all that this process has open."""
    found = set()
    for path in list(Path("/dev/fd").iterdir()):
        with suppress(OSError):
            found.add(os.fstat(int(path.name)).st_ino)
    return found


@pytest.fixture
def sockets_sent(monkeypatch):
    """The inode of each socket that is sent to a fork server."""
    sent, send = [], socket.send_fds

    def noting(connection, messages, descriptors):
        if len(messages[0]) == 8:
            sent.append(os.fstat(descriptors[0]).st_ino)
        return send(connection, messages, descriptors)

    monkeypatch.setattr(socket, "send_fds", noting)
    return sent


@pytest.mark.parametrize("fate", [signal.SIGCONT, signal.SIGKILL], ids=["slow", "killed"])
def test_a_socket_stays_open_here_while_it_is_in_flight_and_no_longer(sockets_sent, monkeypatch, fate):
    """macOS may flush one that only the message refers to."""
    monkeypatch.setattr("kofn.backends.local.worker_queue._HUNG_AFTER", 10**6)
    A, x = problem()
    with kofn.local() as cluster, ThreadPoolExecutor(1) as pool:
        M = cluster.encode(A, 3, 0)
        cluster._backend._processes.warm_up()
        (fork_server := fork_server_of(cluster)).suspend()
        product = pool.submit(M.multiply, x, timeout=60)
        eventually(lambda: len(sockets_sent) == 3)
        with cluster._backend._dispatcher._changed:  # All orders have been sent.
            held = open_files()
        fork_server.send_signal(fate)
        assert error(product.result().y, A, x) < 1e-9
        assert set(sockets_sent[:3]) <= held and not set(sockets_sent) & open_files()


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_store_needs_neither_hard_links_nor_locks(tmp_path, monkeypatch, has_locks):
    monkeypatch.setattr(os, "link", refusing(errno.EPERM))
    if not has_locks:
        monkeypatch.setattr("fcntl.flock", refusing(errno.ENOLCK))
    A, x = problem()
    with kofn.local(tmp_path) as cluster:
        unnamed, named = cluster.encode(A, 2), cluster.encode(A, 2, name="a")
        kofn.local(tmp_path).close()
        for M in (unnamed, named):
            run = M.multiply(x)
            assert error(run.y, A, x) < 1e-9 and cluster.status(run.id).state == "done"


def test_without_hard_links_exactly_one_writer_creates_an_object(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", refusing(errno.ENOTSUP))
    store = DirectoryStore(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda i: store.create("a/b", [bytes([i])]), range(8)))
    assert list(store.get("a/b")) == np.flatnonzero(won).tolist()


def test_on_windows_a_local_cluster_says_what_it_needs():
    script = "import sys; sys.modules['fcntl'] = sys.modules['resource'] = None; import kofn; kofn.local()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert "InputError: kofn's local workers need Linux, macOS or WSL" in done.stderr
