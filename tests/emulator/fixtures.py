"""Session fixtures for tests that need the template or the running stack."""

import fcntl
import os

import pytest

from tests.emulator import Emulator
from tests.emulator.assembly import Assembly, synthesize


def made_once(tmp_path_factory, name, make):
    """Give a directory that `make(directory)` has filled, once however many xdist workers ask for it."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    directory, done = shared / name, shared / f"{name}.done"
    # The holder's synthesis has a deadline, and the lock goes with its process.
    with (shared / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not done.exists():
            make(directory)
            done.touch()
    return directory


@pytest.fixture(scope="session")
def assembly(tmp_path_factory):
    """The default stack."""
    return Assembly(made_once(tmp_path_factory, "cdk.out", synthesize))


@pytest.fixture(scope="session")
def template(assembly):
    return assembly.template


@pytest.fixture(scope="session")
def emulator(assembly):
    """The running stack. Its variables replace every AWS setting in os.environ."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        with Emulator(assembly) as running:
            for name, value in running.env.items():
                patch.setenv(name, value)
            yield running
