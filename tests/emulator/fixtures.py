"""Session fixtures for tests that need the template or the running stack."""

import fcntl
import os

import pytest

from tests.emulator import Emulator
from tests.emulator.assembly import Assembly, synthesize


@pytest.fixture(scope="session")
def assembly(tmp_path_factory):
    """The default stack, synthesized once however many xdist workers ask for it."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    directory = shared / "cdk.out"
    # The holder's synthesis has a deadline, and the lock goes with its process.
    with (shared / "cdk.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        return Assembly(directory) if (directory / "manifest.json").exists() else synthesize(directory)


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
