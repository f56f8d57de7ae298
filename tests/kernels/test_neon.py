"""The NEON variant, compiled by Zig and run on an emulated processor."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from cdk import bundle
from kofn.kernels import build, native
from tests.kernels.products import products
from tests.support import same_bits

QEMU = shutil.which("qemu-aarch64")
TARGET = ("-target", "aarch64-linux-none", "-mcpu=baseline", "-nostdlib", "-static", "-s")


def message(A, X):
    """A product as neon.c reads it. CSC adds to Y, while CSR must write all of it."""
    Y = np.full((A.shape[0], X.shape[1]), 0.0 if A.layout == "csc" else np.nan)
    arrays, described = (A.values, A.indices, A.pointers, X, Y), native.Arrays.of(*A[2:])
    types = described.value_type, described.index_type, described.pointer_type
    header = [*types, A.layout == "csc", len(A.pointers) - 1, X.shape[1], *(array.nbytes for array in arrays)]
    return b"".join(array.tobytes() for array in (np.array(header, "i8"), *arrays))


@pytest.mark.skipif(not QEMU, reason="needs qemu-aarch64, from the package qemu-user")
def test_the_neon_variant_has_scipys_bits(tmp_path):
    program, source = tmp_path / "neon", Path(__file__).with_name("neon.c")
    command = [*bundle.ZIG, *TARGET, *build.FLAGS, "-I", build.SOURCE.parent, "-o", program, source]
    subprocess.run(command, env=bundle.zig_environment(tmp_path), check=True, timeout=600)

    cases = list(products())
    given = b"".join(message(A, X) for A, X in cases)
    answers = subprocess.run([QEMU, program], input=given, stdout=subprocess.PIPE, check=True, timeout=600)

    left = np.frombuffer(answers.stdout)
    for A, X in cases:
        reference = A.by_scipy(X)
        Y, left = np.split(left, [reference.size])
        assert same_bits(Y, reference.ravel()), (A, X.shape)
    assert not left.size
