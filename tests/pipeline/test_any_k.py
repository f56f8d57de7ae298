"""Any k results give the product."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
import scipy.linalg

import kofn
from tests.pipeline.rig import Rig
from tests.simulation import simulated_cluster
from tests.support import data_files, error, problem, public_matrix, quick_layout


@pytest.mark.parametrize(("n", "s"), [(n, s) for n in range(1, 13) for s in range(n // 2 + 1)])
def test_every_set_of_k_decodes_at_the_least_weight(cluster, n, s):
    A, x = problem()
    M = cluster.encode(A, n, s)
    k = n - s
    least = min(weight for weight in range(1, k + 1) if n * weight >= k * (s + 1))
    assert (M.code.threshold, M.code.weight) == (k, least)
    assert (np.count_nonzero(M.code.generator, axis=1) == least).all()
    rig = Rig(M, x)
    assert max(error(rig.decode(chosen), A, x) for chosen in combinations(range(n), k)) < 1e-9


def test_the_support_is_the_papers_figure_for_twelve_workers():
    combined = [set(np.flatnonzero(row)) for row in kofn.Code.design(12, 3).generator]
    assert combined[:2] == [{0, 1, 2}, {1, 2, 3}]
    assert combined[7:] == [{7, 8, 0}, {8, 0, 1}, {0, 1, 2}, {3, 4, 5}, {6, 7, 8}]


@cache
def worst_losses(n, s):
    """The three worst sets to lose. Their minors of the left null space are among the smallest."""
    G = kofn.Code.design(n, s).generator
    lost = np.array(list(combinations(range(n), s)))
    minors = abs(np.linalg.det(scipy.linalg.null_space(G.T)[lost]))
    suspects = lost[np.argsort(minors)[:3000]]
    return sorted(suspects.tolist(), key=lambda gone: np.linalg.cond(np.delete(G, gone, axis=0)))[-3:]


@pytest.mark.parametrize(("n", "s"), [(12, 3), (30, 5)])
@pytest.mark.parametrize("path", data_files("matrices"))
def test_real_matrices_survive_the_worst_losses(path, n, s):
    A = public_matrix(path)
    x = np.random.default_rng(1).standard_normal(A.shape[0])
    with simulated_cluster() as cluster:
        rig = Rig(cluster.encode(A, n, s, layout="auto" if n == 12 else quick_layout(A)), x)
        for lost in worst_losses(n, s):
            assert error(rig.decode(set(range(n)) - set(lost)), A, x) <= 1e-9
