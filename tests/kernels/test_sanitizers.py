"""The tests of the variants again, under the address and undefined-behaviour sanitizers."""

import os
import shutil
import subprocess
import sys

import pytest

from kofn.kernels import build
from tests.support import ROOT

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("gcc"), reason="needs gcc's sanitizers, on Linux"
)

SANITIZE = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")

USE_THE_LIBRARY = """
import sys
from pathlib import Path
from kofn.kernels import native

library = native.load(Path(sys.argv[1]))
assert library.variants, library.problem
native.installed = lambda: library
"""

TEST_THE_VARIANTS = """
import pytest
from kofn.kernels import compressed

assert compressed.installed() is library
options = ["--noconftest", "--capture=no", "-p", "no:cacheprovider", "-k", "not scipy] and not [scipy"]
sys.exit(pytest.main([*options, "tests/kernels/test_variants.py", "tests/kernels/test_residues.py"]))
"""

ONE_TERM = """
import numpy as np

arrays = np.ones(1), np.array([{index}], "i4"), np.array([0, 1], "i4")
x, y = np.ones(4), np.ones(2)
portable = library.variants["portable"]
portable(native.Arrays.of(*arrays), False, 0, 1, x.ctypes.data, y.ctypes.data + {shift}, 1)
"""


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    """A function that runs a script in a Python whose kernel is sanitized."""
    with pytest.MonkeyPatch.context() as patch:
        # With the checks in it, the kernel takes much longer to compile at -O3.
        patch.setattr(build, "FLAGS", (*build.FLAGS, "-O1", *SANITIZE))
        library = build.build(["gcc"], tmp_path_factory.mktemp("sanitized"))
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True, timeout=60).strip()
    env = os.environ | {
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0",  # Python does not free everything when it ends.
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }

    def run(script):
        command = [sys.executable, "-c", USE_THE_LIBRARY + script, library]
        return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=600)

    return run


def test_the_sanitizers_find_nothing_in_any_variant(sanitized):
    done = sanitized(TEST_THE_VARIANTS)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("index", "shift", "finding"),
    [(4, 0, "heap-buffer-overflow"), (3, 1, "misaligned address")],
    ids=["an index past the end of x", "a y that is not aligned"],
)
def test_the_sanitizers_stop_a_faulty_call(sanitized, index, shift, finding):
    done = sanitized(ONE_TERM.format(index=index, shift=shift))
    assert done.returncode != 0 and finding in done.stderr, done.stderr
