import subprocess
import sys

import pytest

from tests.emulator.assembly import ROOT, tool_env
from tests.emulator.fixtures import made_once


@pytest.fixture(scope="session")
def variants(tmp_path_factory):
    """The directory that variants.py has filled."""

    def synthesize(directory):
        command = [sys.executable, "-m", "tests.cdk.variants", directory]
        subprocess.run(command, cwd=ROOT, env=tool_env(), check=True, timeout=900)

    return made_once(tmp_path_factory, "variants", synthesize)
