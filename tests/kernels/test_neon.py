"""The NEON variant, compiled by Zig and run on an emulated processor."""

import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

from cdk import bundle
from kofn.kernels import build, native, residues
from tests.kernels.products import products
from tests.kernels.test_residues import TestResidues, field  # noqa: F401
from tests.support import same_bits

QEMU = shutil.which("qemu-aarch64")
TARGET = ("-target", "aarch64-linux-none", "-mcpu=baseline", "-nostdlib", "-static", "-s")
FUNCTIONS = ("doubles", "csr", "csc", "dense", "add_multiple", "split", "join")


pytestmark = pytest.mark.skipif(not QEMU, reason="needs qemu-aarch64, from the package qemu-user")


@pytest.fixture(scope="module")
def call(tmp_path_factory):
    """A stand-in for ``native.call``, which has neon.c run the function."""
    folder, lock = tmp_path_factory.mktemp("neon"), threading.Lock()
    sources = [Path(__file__).with_name("neon.c"), build.FOLDER / "residues_vector.c"]
    command = [*bundle.ZIG, *TARGET, *build.FLAGS, "-I", build.FOLDER, "-o", folder / "neon", *sources]
    subprocess.run(command, env=bundle.zig_environment(folder), check=True, timeout=600)

    def remote(variant, function, *arguments):
        arrays = [a for a in arguments if isinstance(a, np.ndarray)]
        described = [(1, a.nbytes) if isinstance(a, np.ndarray) else (0, a or 0) for a in arguments]
        header = np.array([(FUNCTIONS.index(function), 0), *described, *[(0, 0)] * (11 - len(arguments))])
        with lock:
            program.stdin.write(b"".join(array.tobytes() for array in (header, *arrays)))
            program.stdin.flush()
            for array in arrays:
                after = np.frombuffer(program.stdout.read(array.nbytes), array.dtype).reshape(array.shape)
                if array.flags.writeable:
                    array[...] = after

    run = ["timeout", "600", QEMU, folder / "neon"]
    with subprocess.Popen(run, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
        yield remote
    assert program.returncode == 0


@pytest.fixture
def kernel(call, monkeypatch):
    """Sends the work of ``TestResidues`` to the emulated processor."""
    monkeypatch.setattr(residues, "residue_kernel", lambda: "neon")
    monkeypatch.setattr(residues, "call", call)


def test_the_neon_variant_has_scipys_bits(call):
    for A, X in products():
        # CSC adds to Y, while CSR must write all of it.
        Y = np.full((A.shape[0], X.shape[1]), 0.0 if A.layout == "csc" else np.nan)
        types = [native.TYPES[array.dtype] for array in A[2:]]
        call("neon", "doubles", *A[2:], *types, A.layout == "csc", len(A.pointers) - 1, X, Y, X.shape[1])
        assert same_bits(Y, A.by_scipy(X)), (A, X.shape)
