"""Transposing, normalising and taking logarithms at encoding, and the variances, against numpy."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from kofn.backends.local import backend
from tests.support import counts, log_normalized

HEDGED = {"scheme": "hedged", "workers": 3}


@pytest.fixture(autouse=True)
def small_stripes(monkeypatch):
    monkeypatch.setattr(backend, "STRIPE_NNZ", 3000)


def forms(A):
    """The matrix whole and in every kind of shards, with the keywords that join them."""
    A, half = sp.csr_array(A), np.floor(A.toarray().real / 2)
    return {
        "csr": (A, {}),
        "coo": (A.tocoo(), {}),
        "rows": ([A[:9], A[9:]], {"shards": "rows"}),
        "columns": ([A[:, :4].tocsc(), A[:, 4:].tocsc()], {"shards": "columns"}),
        "entries": ([sp.csr_array(half), sp.csr_array(A - half)], {"shards": "entries"}),
    }


FORMS = list(forms(counts()))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("transpose", [False, True])
def test_every_input_is_transformed_alike_for_both_products(cluster, form, transpose):
    A = counts(900, 12)
    source, joined = forms(A.T if transpose else A)[form]
    M = cluster.encode(
        source, product="both", transpose=transpose, normalize=1e4, log1p=True, **HEDGED, **joined
    )
    found = M @ np.eye(12)
    np.testing.assert_array_equal(found, found.astype("f4"))
    np.testing.assert_allclose(found, log_normalized(A), rtol=1e-7)
    np.testing.assert_array_equal(M.T @ np.eye(900), found.T)
    np.testing.assert_allclose(M.var(axis=0), found.var(axis=0), rtol=1e-12)
    summary = M.summary()
    assert (summary["transpose"], summary["normalize"], summary["log1p"]) == (transpose, 1e4, True)
    assert "float32" in summary["notes"][-1]


@pytest.mark.parametrize("form", ["csr", "columns"])
def test_doubles_stay_doubles_and_the_input_is_left_alone(cluster, form):
    A = counts() / 3
    source, joined = forms(A.copy())[form]
    M = cluster.encode(source, normalize=2, **HEDGED, **joined)
    np.testing.assert_allclose(M.T @ np.eye(300), np.expm1(log_normalized(A, 2)).T, rtol=1e-14)
    assert "float32" not in M.summary()["notes"][-1]
    assert (sp.hstack(source if joined else [source]) != A).nnz == 0


@pytest.mark.parametrize("form", FORMS[:4])
@pytest.mark.parametrize(
    ("value", "settings"),
    [(-0.5, {"normalize": 1}), (-1, {"log1p": True}), (-9, {"normalize": 1, "transpose": True})],
)
def test_a_negative_value_is_refused_by_its_place_in_the_input(cluster, form, value, settings):
    dense = counts().toarray()
    dense[250, 7] = value
    source, joined = forms(sp.csr_array(dense))[form]
    with pytest.raises(kofn.InputError, match=f"holds {value} at row 250, column 7 "):
        cluster.encode(source, product="Ax", **settings, **HEDGED, **joined)


def test_log1p_takes_a_value_above_minus_one_and_a_one_off_product_is_transposed(cluster):
    run = cluster.multiply([[-0.1, 0, 3.3]], [1.0], product="Ax", transpose=True, log1p=True, **HEDGED)
    np.testing.assert_array_equal(run.y, np.log1p([-0.1, 0, 3.3]))


@pytest.mark.parametrize(
    ("A", "settings", "words"),
    [
        ([[1j]], {"log1p": True}, "complex"),
        ([[1]], {"normalize": 0}, "above 0"),
        ([[1]], {"normalize": True}, "finite number"),
        ([[1]], {"transpose": "no"}, "True or False"),
        ([[0, 0], [1e308, 1e308]], {"normalize": 1}, "sum of row 1"),
    ],
)
def test_refusals(cluster, A, settings, words):
    with pytest.raises(kofn.InputError, match=words):
        cluster.encode(A, **settings, **HEDGED)


@pytest.mark.parametrize("form", ["csr", "rows", "columns"])
@pytest.mark.parametrize("product", ["Ax", "ATx"])
def test_variances_do_not_cancel(cluster, form, product):
    dense = counts(1500, 8).toarray()
    dense[:, 0] += 1e7
    dense[:, 1] = 0.1
    dense[11] = 1e7 + np.arange(8)
    dense[11, 1] = 0.1
    source, joined = forms(sp.csr_array(dense))[form]
    M = cluster.encode(source, product=product, **HEDGED, **joined)
    columns = [list(map(Fraction, column)) for column in dense.T]
    exact = [float(sum(v * v for v in own) / 1500 - (sum(own) / 1500) ** 2) for own in columns]
    np.testing.assert_allclose(M.var(axis=0), exact, rtol=1e-8, atol=1e-30)
    np.testing.assert_allclose(M.var(axis=1, ddof=1), dense.var(axis=1, ddof=1), rtol=1e-12)
    np.testing.assert_array_equal(M.T.var(axis=1), M.var(axis=0))
    np.testing.assert_allclose(M.var(), dense.var(), rtol=1e-12)


def test_the_variance_of_a_complex_matrix_with_mostly_empty_rows(cluster):
    A = sp.random_array((4000, 5), density=0.002, dtype=complex, rng=np.random.default_rng(0))
    for axis in (0, 1, None):
        np.testing.assert_allclose(cluster.encode(A, **HEDGED).var(axis), A.toarray().var(axis), rtol=1e-12)
