"""The C kernel that is deployed with the code, on the emulated stack."""

import platform
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from tests.stack.driving import succeeded, upload
from tests.support import DATA, needs_data, same_bits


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
