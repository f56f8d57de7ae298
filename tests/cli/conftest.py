import numpy as np
import pytest
import scipy.io

from tests.support import problem


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    """A.mtx and x.txt in the working directory, and a store of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KOFN_STORE", str(tmp_path / "store"))
    A, x = problem()
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("x.txt", x)
    return A, x
