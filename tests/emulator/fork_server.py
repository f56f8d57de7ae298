"""Starts sandboxes and agents by forking a process that has already imported the deployed code.

Importing numpy, scipy and boto3 takes a second, and a fork takes milliseconds. The fork server of
`multiprocessing` will not do: its children take their parent's path and main module, and so the checkout's
kofn in place of the bundle's. The server runs this file as a script, which imports nothing from the tests.
"""

import contextlib
import functools
import gc
import importlib
import json
import logging
import multiprocessing
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

START_SECONDS = 120
PRELOADED = [f"kofn.backends.aws.service.{name}" for name in ("agent", "decoder", "encoder", "worker")]
SERVICES = ("autoscaling", "s3", "sqs", "stepfunctions")


class ForkServer:
    """The server's process. Without `preload` it imports nothing, and each start takes its real time."""

    def __init__(self, code, env, *, preload):
        self._control, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__, *["--preload"] * preload],
                cwd=code,
                env=env,
                stdin=theirs,
                start_new_session=True,
            )

    def start(self, module, *arguments, cwd, env, log):
        """Run `python -m module` in a session of its own, with its output appended to `log`."""
        ours, theirs = socket.socketpair()
        with theirs:
            socket.send_fds(self._control, [b"!"], [theirs.fileno()])
        ours.settimeout(START_SECONDS)
        command = {"module": module, "arguments": arguments, "cwd": str(cwd), "env": env, "log": str(log)}
        ours.sendall(json.dumps(command).encode() + b"\n")
        return Process(ours)

    def close(self):
        self._control.close()
        self._process.wait(START_SECONDS)


class Process:
    """A forked process, with as much of `subprocess.Popen` as the emulator uses."""

    def __init__(self, monitor):
        self._monitor, self._lock = monitor, threading.Lock()
        self.pid, self.returncode = self._read_number(), None

    def poll(self, seconds=0):
        """The exit status, or None if the process still runs after so many seconds."""
        with self._lock:
            if self.returncode is None:
                poller = select.poll()
                poller.register(self._monitor, select.POLLIN)
                if poller.poll(1000 * seconds):
                    self.returncode = self._read_number()
                    self._monitor.close()
            return self.returncode

    def wait(self, seconds):
        if self.poll(seconds) is None:
            raise TimeoutError(f"process {self.pid} is still running after {seconds} s")

    def terminate(self):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGTERM)

    def kill_group(self):
        """SIGKILL the process and its children, and wait for it."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
        self.wait(30)

    def _read_number(self):
        if not (data := self._monitor.recv(4)):
            raise ConnectionResetError("the fork server has ended")
        return int.from_bytes(data, signed=True)


def _preload():
    import botocore.session

    for module in PRELOADED:
        importlib.import_module(module)
    # Each session would read and parse the services' models again.
    botocore.session.create_loader = functools.cache(botocore.session.create_loader)
    for service in SERVICES:
        botocore.session.Session().create_client(service)
    # An agent's child would import it all again. tests/cdk/test_boot.py has an agent that spawns its own.
    forking = multiprocessing.get_context("fork")
    multiprocessing.get_context = lambda method=None: forking
    os.register_at_fork(after_in_child=_as_if_spawned)
    gc.freeze()  # A collection in a child would otherwise copy every page.


def _as_if_spawned():
    logging.getLogger().handlers.clear()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _serve(control):
    """Fork for each request. Returns the command in the process that is to run it, and never otherwise."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while descriptors := socket.recv_fds(control, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as requester:
            if os.fork() == 0:
                return _monitor(requester)
    os._exit(0)


def _monitor(requester):
    """Fork again, since only a parent learns the exit status that the requester wants."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    with requester.makefile() as lines:
        command = json.loads(lines.readline())
    if (pid := os.fork()) == 0:
        os.setsid()
        requester.sendall(os.getpid().to_bytes(4))  # Only now is there a group to kill.
        return command
    threading.Thread(target=_kill_when_abandoned, args=(requester, pid), daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    with contextlib.suppress(OSError):
        requester.sendall(status.to_bytes(4, signed=True))
    os._exit(0)


def _kill_when_abandoned(requester, pid):
    """An agent whose emulator has been killed would otherwise poll its queue for ever."""
    with contextlib.suppress(OSError):
        requester.recv(1)
    with contextlib.suppress(OSError):
        os.killpg(pid, signal.SIGKILL)


def _run(module, arguments, cwd, env, log):
    with Path(os.devnull).open() as nothing, Path(log).open("ab") as output:
        for number, file in enumerate((nothing, output, output)):
            os.dup2(file.fileno(), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.path[0], sys.argv[1:], tempfile.tempdir = cwd, arguments, None
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    sys.path.insert(0, str(Path.cwd()))  # The deployed code hides an installed kofn.
    if "--preload" in sys.argv:
        _preload()
    with socket.socket(fileno=os.dup(0)) as control:
        command = _serve(control)
    _run(**command)
