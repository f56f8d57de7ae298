"""The C kernel that is deployed with the code, on the emulated stack."""

import platform
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from tests.stack.driving import succeeded, upload
from tests.support import DATA, error, needs_data, problem, same_bits


@needs_data
@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="it is for Lambda")
def test_an_execution_on_a_public_matrix_runs_on_the_c_kernel_and_says_so(emulator, stack):
    A = sp.csc_array(scipy.io.mmread(DATA / "matrices" / "well1850.mtx.gz"))
    X = np.random.default_rng(0).standard_normal((A.shape[0], 5))
    job = upload(emulator, A, X) | {"scheme": "hedged", "workers": 4, "stragglers": 1}
    output, Y = succeeded(emulator, emulator.start(job))
    assert same_bits(Y, A.T @ X)
    assert output["kernel"] in ("avx2", "portable")
    assert stack.status(output["run"]).summary()["kernel"] == output["kernel"]


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="it is for Lambda")
def test_lambda_and_ec2_workers_multiply_residues_in_c(emulator, stack):
    A, x = problem()
    job = upload(emulator, A, x) | {"exact": True, "workers": 11, "stragglers": 0}
    output, y = succeeded(emulator, emulator.start(job))
    assert error(y, A, x) < 1e-13
    kernels = {(worker.kind, worker.kernel) for worker in stack.status(output["run"]).workers}
    assert kernels == {("lambda", output["kernel"]), ("ec2", output["kernel"])}
    assert output["kernel"] in ("avx2", "portable")
