"""The examples, against direct solutions."""

import runpy

import numpy as np

from tests.support import ROOT


def test_least_squares(simulated_workers):
    done = runpy.run_path(ROOT / "examples/least_squares.py")
    np.testing.assert_allclose(done["fit"], np.linalg.lstsq(done["A"].toarray(), done["b"])[0], atol=1e-7)


def test_pagerank(simulated_workers):
    done = runpy.run_path(ROOT / "examples/pagerank.py")
    rank = np.linalg.solve(np.eye(2000) - 0.85 * done["steps"].T.toarray(), np.ones(2000))
    np.testing.assert_allclose(done["rank"], rank / rank.sum(), rtol=1e-6)
