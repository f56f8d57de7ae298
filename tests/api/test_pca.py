"""``kofn.pca``, against scikit-learn."""

from contextlib import suppress
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space
from sklearn.decomposition import TruncatedSVD

import kofn
from kofn.backends import session
from kofn.linalg import scatter
from kofn.pipeline.model.injected_faults import InjectedFaults
from tests.backends.faults import processes_of
from tests.simulation import simulated_cluster
from tests.support import DATA, counts, log_normalized, needs_data, reference_pca, same_bits

HEDGED = {"scheme": "hedged", "product": "Ax", "workers": 4}


@pytest.fixture(params=["covariance", "lanczos"])
def method(request, monkeypatch):
    if request.param == "lanczos":
        monkeypatch.setattr(scatter, "FEW_COLUMNS", 0)
    return request.param


def agrees(p, dense, *, scale=False):
    k = len(p.components)
    theirs, scores = reference_pca(dense[:, p.columns], k, scale=scale)
    variances = theirs.explained_variance_
    np.testing.assert_allclose(p.explained_variance, variances, rtol=1e-5, atol=1e-11 * variances[0])
    np.testing.assert_allclose(p.explained_variance_ratio, theirs.explained_variance_ratio_, 1e-5, 1e-11)
    np.testing.assert_allclose(
        p.singular_values**2, theirs.singular_values_**2, 1e-5, 1e-11 * p.singular_values[0] ** 2
    )
    np.testing.assert_allclose(p.components @ p.components.T, np.eye(k), atol=1e-9)
    np.testing.assert_allclose(p.mean, dense.mean(axis=0), rtol=1e-6, atol=1e-15)
    gaps = -np.diff(variances, prepend=np.inf, append=variances[-1]) / np.maximum(
        variances[0] * 1e-6, [*variances, 0]
    )
    apart = np.minimum(gaps[:-1], gaps[1:]) > 0.02
    cosines = (p.components[:, p.columns] * theirs.components_).sum(axis=1)
    heaviest = np.sort(abs(theirs.components_), axis=1)
    has_sign = heaviest[:, -1] > 1.01 * heaviest[:, -2]
    assert (np.where(has_sign, cosines, abs(cosines))[apart] > 0.9999).all()
    assert not p.components[:, ~p.columns].any()
    differences = np.linalg.norm(p.scores * np.sign(cosines) - scores, axis=0)
    assert (differences <= 1e-2 * p.singular_values)[apart].all()
    return apart.sum()


def with_constant_columns():
    dense = counts().toarray()
    dense[:, 7], dense[:, 8] = 0.1, 1e9 / 3
    return dense


def of_low_rank():
    rng = np.random.default_rng(0)
    return rng.poisson(0.3, (200, 7)) @ rng.poisson(0.3, (7, 90)).astype(float)


MATRICES = {
    "counts": lambda: counts().toarray(),
    "wide": lambda: counts(60, 500).toarray(),
    "constant columns": with_constant_columns,
    "k above the rank": of_low_rank,
    "k above the columns that vary": lambda: np.pad(
        counts(80, 20).toarray(), ((0, 0), (0, 40)), constant_values=2
    ),
}


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_it_agrees_with_scikit_learn(cluster, method, name, scale):
    dense = MATRICES[name]()
    p = kofn.pca(cluster.encode(dense, **HEDGED), 50, scale=scale)
    if name == "constant columns":  # scikit-learn's own means of those are rounded.
        dense[:, 7:9] = 0
        p.mean[7:9] = 0
    assert agrees(p, dense, scale=scale) >= 3
    assert p.converged
    assert (p.passes == 2) == (method == "covariance") or name.startswith("k above the col")


@needs_data
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(
    "path",
    [
        "matrices/a9a.mtx.gz",
        "matrices/well1850.mtx.gz",
        "matrices/west0479.mtx.gz",
        "cases/10x_v3.h5",
        "cases/anndata_0.7.8.h5ad",
    ],
)
def test_public_matrices(cluster, method, path, scale):
    dense = kofn.read_matrix(DATA / path).toarray()
    p = kofn.pca(cluster.encode(DATA / path, **HEDGED), min(50, *dense.shape), scale=scale)
    assert agrees(p, dense, scale=scale)


@pytest.mark.parametrize(
    "settings",
    [{"product": "both"}, {"product": "gram", "privacy": 1}, {"scheme": "hedged", "product": "ATx"}],
    ids=["coded", "private", "cut by columns"],
)
def test_it_takes_any_matrix_that_gives_both_products(cluster, settings):
    A = counts(100, 60)
    assert agrees(kofn.pca(cluster.encode(A, 4, 1, **settings), 8), A.toarray()) >= 3


def test_a_complex_matrix(cluster):
    dense = counts(80, 40).toarray() + 1j * counts(80, 40, seed=1).toarray()
    p, centred = kofn.pca(cluster.encode(dense, **HEDGED), 4), dense - dense.mean(axis=0)
    np.testing.assert_allclose(p.singular_values, np.linalg.svd(centred, compute_uv=False)[:4], rtol=1e-6)
    np.testing.assert_allclose(p.scores, centred @ p.components.conj().T, atol=1e-10)
    np.testing.assert_allclose(np.linalg.norm(p.scores, axis=0), p.singular_values)


def test_without_centring_it_is_a_truncated_svd(cluster, method):
    A = counts()
    p, theirs = kofn.pca(cluster.encode(A, **HEDGED), 5, center=False), TruncatedSVD(5, algorithm="arpack")
    np.testing.assert_allclose(p.scores, theirs.fit_transform(A), atol=1e-3)
    for name in ("explained_variance", "explained_variance_ratio", "singular_values"):
        np.testing.assert_allclose(getattr(p, name), getattr(theirs, f"{name}_"), rtol=1e-5)


def test_columns_as_a_mask_or_indices_and_by_dispersion(cluster, method):
    A = counts()
    M, logs = cluster.encode(A, normalize=1e4, log1p=True, **HEDGED), log_normalized(A)
    mask, dispersions = kofn.top_columns(M, 30), logs.var(axis=0) / np.maximum(logs.mean(axis=0), 1e-300)
    assert set(np.flatnonzero(mask)) == set(np.argsort(-dispersions)[:30])
    p = kofn.pca(M, 6, columns=mask)
    assert agrees(p, logs) >= 3
    assert same_bits(kofn.pca(M, 6, columns=np.flatnonzero(mask)[::-1].tolist()).components, p.components)
    np.testing.assert_allclose(p.sample_scores(40, 2), p.scores[::8, :2], atol=1e-13)


def test_an_eigenvalue_that_repeats_more_often_than_a_block_has_vectors(cluster, monkeypatch):
    monkeypatch.setattr(scatter, "FEW_COLUMNS", 0)
    values = np.repeat([5.0, 1.0], [45, 300])
    p = kofn.pca(cluster.encode(sp.diags_array(values), **HEDGED), 50, center=False)
    np.testing.assert_allclose(p.singular_values, values[:50])


def test_it_says_when_it_has_not_converged_and_keeps_what_it_has(cluster, monkeypatch):
    monkeypatch.setattr(scatter, "FEW_COLUMNS", 0)
    A = counts(400, 300)
    with pytest.warns(kofn.KofnWarning, match="not converged in 5 passes"):
        p = kofn.pca(cluster.encode(A, **HEDGED), 20, most_passes=5)
    assert not p.converged
    np.testing.assert_allclose(
        p.explained_variance[:3], reference_pca(A.toarray(), 3)[0].explained_variance_, 1e-3
    )


def test_a_mean_that_drowns_the_spread_is_subtracted_between_the_products_or_warned_of(cluster, method):
    dense = counts().toarray()
    shifted = dense + 1e8 * (np.arange(120) == 9)
    p, (theirs, scores) = kofn.pca(cluster.encode(shifted, **HEDGED), 3), reference_pca(dense, 3)
    np.testing.assert_allclose(p.singular_values, theirs.singular_values_, rtol=1e-6)
    np.testing.assert_allclose(p.scores, scores, atol=1e-2)
    dense[:, 9] += 1e13
    with pytest.warns(kofn.KofnWarning, match="mean of column 9"):
        kofn.pca(cluster.encode(dense, **HEDGED), 3)


@pytest.mark.parametrize("factor", [1e-90, 1e80])
def test_tiny_and_huge_values(cluster, method, factor):
    A = counts().toarray()
    p, (theirs, scores) = kofn.pca(cluster.encode(factor * A, **HEDGED), 3), reference_pca(A, 3)
    np.testing.assert_allclose(p.singular_values / factor, theirs.singular_values_, rtol=1e-6)
    np.testing.assert_allclose(p.scores / factor, scores, atol=1e-2)


@pytest.mark.parametrize(("factor", "words"), [(1e-200, "underflow"), (1e200, "overflow")])
def test_values_whose_squares_leave_the_range_are_refused_with_no_other_warning(cluster, factor, words):
    with pytest.raises(kofn.InputError, match=words):
        kofn.pca(cluster.encode(factor * counts(), **HEDGED), 3)


def test_a_liar_that_remembers_what_it_was_sent_cannot_pass_the_check_of_the_gram_matrix():
    A = np.random.default_rng(0).poisson(1, (200, 30))
    with simulated_cluster() as cluster:
        M, backend, seen, lies = cluster.encode(A, **HEDGED), cluster._backend, [], []
        calm, work = kofn.pca(M, 3), backend.before_work
        triangles = set()

        def remember(machine, order, channel):
            spec, read_x = channel.fetch(order)
            triangles.add(order.job) if spec.triangle else seen.append(read_x([])[:, 0].copy())
            work(machine, order, channel)

        def lie(order, result):
            """Workers 1 and 2 add z zᵀ, where z is orthogonal to every vector that any worker has seen."""
            if order.job in triangles and order.worker in (1, 2):
                z = null_space(np.array([np.eye(30)[0], *seen]))[:, 0]
                result.values[0][:, 0] += 1e3 * np.outer(z, z)[np.tril_indices(30)]
                lies.append((order.worker, bool(seen)))
            return [(0.0, result)]

        backend.before_work, backend.on_the_way = remember, lie
        p = kofn.pca(M, 3)
    assert {(1, False), (1, True)} <= set(lies)  # It lied before a challenge, and again after one.
    assert same_bits(p.components, calm.components)


@pytest.mark.parametrize(
    ("columns", "chosen"),
    [
        (pd.Series({"c": True, "b": True, "a": False}), "bc"),
        (pd.Series({"c": 1, "a": 0, "b": 0}), "c"),
        (pd.Series([False, True, True]), "bc"),
        (pd.Series(["c", "a"], index=["a", "b"]), "ac"),
        ([0, 1, 1], "bc"),
        (np.array([1.0, 0, 0]), "a"),
        (["1", "0", "1"], "ac"),
        ([1, 0], "ab"),
        ([2, 2, 1], "bc"),
    ],
)
def test_a_mask_may_have_labels_or_be_made_of_zeros_and_ones(cluster, columns, chosen):
    M = cluster.encode(pd.DataFrame(np.arange(12).reshape(4, 3) ** 2, columns=list("abc")), **HEDGED)
    assert "".join(M.labels(1)[kofn.pca(M, 1, columns=columns).columns]) == chosen
    with pytest.raises(kofn.InputError, match="columns has no value for the column 'c'"):
        kofn.pca(M, 1, columns=pd.Series({"a": True, "b": True, "d": False}))
    with pytest.raises(kofn.InputError, match="must have 3 entries"):
        kofn.pca(M, 1, columns=[0, 1, 1, 0])


@pytest.mark.parametrize(
    "faults", [{"corrupt": [0]}, {"fail": [0, 1, 2]}, {"slow": {3: 600}, "corrupt": [1]}]
)
def test_the_bits_depend_neither_on_faults_nor_on_the_number_of_workers(cluster, method, faults):
    M = cluster.encode(log_normalized(counts(200, 50)), name="pca-bits", **HEDGED)
    calm = kofn.pca(cluster.open("pca-bits", workers=7), 4)
    scores = calm.scores
    with mock.patch.object(session.Session, "faults", InjectedFaults.of(4, **faults)):
        p = kofn.pca(M, 4)
        assert same_bits(p.components, calm.components) and same_bits(p.scores, scores)
    cluster.remove("pca-bits")


def test_the_same_bits_while_workers_are_killed_throughout(method):
    class Killer(kofn.Progress):
        kills = None

        def dispatched(self, report, workers, threshold):
            if self.kills is not None and (living := processes_of(cluster)):
                with suppress(psutil.NoSuchProcess):
                    living[self.kills % len(living)].kill()
                self.kills += 1

    with kofn.local(progress=(killer := Killer())) as cluster:
        M = cluster.encode(log_normalized(counts()), **HEDGED)
        calm = kofn.pca(M, 5)
        scores, killer.kills = calm.scores, 0
        p = kofn.pca(M, 5)
        assert same_bits(p.components, calm.components) and same_bits(p.scores, scores)
        assert killer.kills > p.passes


def test_it_shows_its_progress(monkeypatch):
    monkeypatch.setattr(scatter, "FEW_COLUMNS", 0)
    progress = mock.Mock(kofn.Progress)
    with simulated_cluster(progress=progress) as cluster:
        kofn.pca(cluster.encode(counts(), **HEDGED), 5)
    steps = [call.args[1:] for call in progress.stage.call_args_list if call.args[0] == "finding components"]
    assert (steps[0], steps[-1]) == ((0, 5), (5, 5))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"k": 0}, "k must be"),
        ({"k": 121}, "at most 120 components"),
        ({"k": 3, "columns": [1, 2]}, "at most 2 components"),
        ({"columns": [120]}, "no column 120"),
        ({"columns": [True]}, "must have 120 entries"),
        ({"columns": ["CD4"]}, "have no labels"),
        ({"columns": [0.5]}, "must be a mask"),
        ({"scale": "yes"}, "True or False"),
    ],
)
def test_refusals(cluster, given, words):
    with pytest.raises(kofn.InputError, match=words):
        kofn.pca(cluster.encode(counts(), **HEDGED), **given)


def test_what_cannot_give_the_products_is_refused(cluster):
    for M, words in ((counts(), "cluster.encode"), (cluster.encode(counts()), "product='both'")):
        with pytest.raises(kofn.InputError, match=words):
            kofn.pca(M, 2)
