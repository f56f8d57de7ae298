"""A store written under each format version keeps opening. The archives are never regenerated."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

import kofn
from kofn.storage.records import VERSION
from tests.support import error

PLACES = np.arange(48).reshape(6, 8)
A = PLACES % 5 * (PLACES % 3 == 0)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_an_old_store_opens(version, tmp_path):
    with tarfile.open(Path(__file__).parent / f"stored/version-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    x = np.arange(1.0, 9)
    with kofn.local(tmp_path) as cluster:
        assert [report.having("used") for report in cluster.runs()] == [[1, 2, 3]]
        assert cluster.names() == ["complex", "float", "private"]
        for name, matrix in (("float", A), ("complex", A * (1 + 2j)), ("private", A)):
            assert error(cluster.open(name).multiply(x[:6], fail=[2]).y, matrix, x[:6]) < 1e-9
        assert error(cluster.open("float") @ x, A.T, x) < 1e-9
