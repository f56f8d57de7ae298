"""PCA of seeded matrices whose columns have wildly different means and scales, against a dense SVD."""

import warnings

import numpy as np
import pytest

import kofn
from kofn.linalg import scatter

HEDGED = {"scheme": "hedged", "product": "Ax", "workers": 2}
CODED = [{"product": "both", "workers": 4}, {"product": "both", "workers": 3, "exact": True}]


def wild(rng):
    """Counts or normal values, with some or all columns scaled by up to 1e±9 and moved by up to 1e10."""
    shape = rng.integers(12, 90), rng.integers(6, 70)
    A = rng.poisson(rng.uniform(0.3, 3), shape) * 1.0 if rng.random() < 0.5 else rng.standard_normal(shape)
    scaled, moved = (rng.random(shape[1]) < rng.choice([0.03, 0.1, 1]) for _ in range(2))
    signs = rng.choice([-1, 1], shape[1])
    A = A * 10 ** (scaled * rng.uniform(-9, 9, shape[1]) * rng.random() ** 0.5)
    return A + moved * signs * 10 ** (rng.uniform(0, 10, shape[1]) * rng.random() ** 0.5)


def outcome(cluster, seed, settings):
    """Whether the PCA of one matrix is "right" or "warned". Anything else fails."""
    rng = np.random.default_rng(seed)
    A, center, scale = wild(rng), rng.random() < 0.8, rng.random() < 0.2
    k = rng.integers(1, min(10, *A.shape))
    centred = (A - A[0]) - (A - A[0]).mean(axis=0)
    deviations = np.where(scale & centred.any(axis=0), centred.std(axis=0), 1)
    sigma = np.linalg.svd((centred if center else A) / deviations, compute_uv=False)[:k]
    with warnings.catch_warnings(action="ignore", category=kofn.KofnWarning):
        p = kofn.pca(cluster.encode(A, **settings), k, center=center, scale=scale)
    if p.warnings:
        return "warned"
    np.testing.assert_allclose(p.singular_values, sigma, rtol=1e-4, err_msg=f"seed {seed}")
    return "right"


@pytest.mark.parametrize(("few_columns", "seeds"), [(2500, range(40)), (0, range(40, 80))])
def test_every_singular_value_is_right_or_warned_of(cluster, monkeypatch, few_columns, seeds):
    monkeypatch.setattr(scatter, "FEW_COLUMNS", few_columns)
    assert [outcome(cluster, seed, HEDGED) for seed in seeds].count("right") >= 0.85 * len(seeds)


@pytest.mark.parametrize("settings", CODED, ids=["min-weight", "exact"])
def test_the_same_where_coding_adds_its_own_rounding(cluster, settings):
    assert [outcome(cluster, seed, settings) for seed in range(12)].count("right") >= 5
