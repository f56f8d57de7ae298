"""An EC2 worker: the real agent in a process, kept the way that Auto Scaling and systemd would keep it."""

import contextlib
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from moto.autoscaling.models import autoscaling_backends

from tests.emulator.assembly import ACCOUNT, REGION
from tests.emulator.sandbox import role_env

TICK_SECONDS = 0.05
# A tenth of the unit's RestartSec, and its TimeoutStopSec.
RESTART_SECONDS = 0.1
STOP_SECONDS = 30


@dataclass(frozen=True)
class Launch:
    """An instance as deployed."""

    group: str
    role: str
    user_data: str
    code: Path
    environment: dict[str, str]

    @property
    def worker(self):
        return int(self.environment["KOFN_WORKER"])


class Instance:
    """Runs the agent whenever its group's desired capacity has been 1 for as long as a boot takes."""

    def __init__(self, launch, host):
        self.launch = launch
        self._conditions, self._forks, self._launched = host.conditions, host.forks, None
        self._group = autoscaling_backends[ACCOUNT][REGION].autoscaling_groups[launch.group]
        self._env = role_env(host.endpoint, launch.role) | launch.environment
        self._log = host.logs / f"{launch.group}.log"
        self._log.touch()
        self._process, self._not_before = None, 0.0
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._supervise, daemon=True).start()

    @property
    def capacity(self):
        return self._group.desired_capacity or 0

    @property
    def pid(self):
        """The agent's, or None while it is not running."""
        process = self._process
        return process.pid if process and process.poll() is None else None

    def log(self):
        """What every agent of this worker has printed so far."""
        return self._log.read_text(errors="replace")

    def kill(self):
        """SIGKILL the agent and its children. It starts again a moment later."""
        with self._lock:
            self._reap()

    @contextlib.contextmanager
    def changed(self, **env):
        """Run the agent for a while with other variables. One that is running is restarted, twice."""
        original = self._env
        self._restart(original | {name: str(value) for name, value in env.items()})
        try:
            yield self
        finally:
            self._restart(original)

    @contextlib.contextmanager
    def held(self):
        """Run no agent for a while whatever the capacity, as when an instance is slow to boot."""
        original = self._env
        self._restart(None)
        try:
            yield self
        finally:
            self._restart(original)

    def close(self):
        self._closed.set()
        self.kill()

    def _supervise(self):
        while not self._closed.wait(TICK_SECONDS):
            with self._lock:
                self._reconcile()

    def _restart(self, env):
        with self._lock:
            self._stop()
            self._env = env
            self._reconcile()

    def _reconcile(self):
        self._launched = (self._launched or time.monotonic()) if self.capacity else None
        if not self._launched or self._env is None or self._closed.is_set():
            self._stop()
        elif self._process and not self.pid:
            self._reap()
        elif not self._process:
            booted = self._launched + self._conditions.realism.boot_seconds
            if time.monotonic() >= max(booted, self._not_before):
                self._start()

    def _start(self):
        self._process = self._forks.start("lambdas.agent", cwd=self.launch.code, env=self._env, log=self._log)

    def _stop(self):
        """KillMode=mixed: SIGTERM for the agent alone, then SIGKILL for whatever is left."""
        if self._process:
            self._process.terminate()
            self._process.poll(STOP_SECONDS)
            self._reap()
        self._not_before = 0.0

    def _reap(self):
        if self._process:
            self._process.kill_group()
            self._process, self._not_before = None, time.monotonic() + RESTART_SECONDS
