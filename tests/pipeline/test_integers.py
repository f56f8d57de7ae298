"""Integers, booleans and single precision beside scipy and Python's integers. No digit is lost in silence."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import kofn
from tests.stack.driving import succeeded, upload
from tests.support import ROOT, invoke_json, same_bits

pytestmark = pytest.mark.filterwarnings("error::kofn.KofnWarning")

P, Q = 10**9 + 7, 10**9 + 9
HEDGED = {"workers": 2, "stragglers": 1, "scheme": "hedged"}
WORDS = "last digits may be wrong.*divmod.*hedged.*Python's integers"


def warned():
    return pytest.warns(kofn.KofnWarning, match=WORDS)


@pytest.fixture(scope="module")
def exact_product():
    """The manual's way out."""
    (block,) = re.findall("```python\n(.*?)```", (ROOT / "docs/accuracy.md").read_text(), re.DOTALL)
    exec(block, names := {"np": np})
    return names["exact_product"]


@pytest.mark.parametrize(
    "settings",
    [
        {"scheme": "hedged"},
        {"scheme": "hedged", "exact": True},
        {"scheme": "min-weight"},
        {"scheme": "replication"},
        {"exact": True},
        {"privacy": 1},
    ],
    ids=str,
)
def test_every_scheme_and_product_warns_beyond_doubles_and_not_below(cluster, settings):
    M = cluster.encode([[P, 0, 1], [0, 1, 0]], 4, 1, product="both", **settings)
    for product, x in [("ATx", [Q, 1]), ("Ax", [Q, 1, 0]), ("gram", [1, 1, 0])]:
        with warned():
            run = M.multiply(x, product=product)
        assert re.search(WORDS, run.report.summary()["warnings"][0])
    assert M.multiply([1000, 1]).y == pytest.approx([1000 * P, 1, 1000], abs=1e-3)


FORMS = {
    "list": lambda M: M @ [Q, 0],
    "array": lambda M: M @ np.array([Q, 0]),
    "unsigned batch": lambda M: M @ np.array([[1, Q], [0, 0]], np.uint32),
    "series": lambda M: M @ pd.Series([Q, 0]),
    "frame": lambda M: M @ pd.DataFrame({"a": [Q, 0]}),
    "summed": lambda M: M.T @ [Q, 0, 0],
    "on the left": lambda M: [Q, 0, 0] @ M,
    "rmatvec": lambda M: M.rmatvec([Q, 0, 0]),
    "gram in one pass": lambda M: M.gram @ [1, 0],
    "sparse batch": lambda M: M @ sp.csr_array([[Q, 0], [0, 1]]),
    "sparse product": lambda M: M.multiply(sp.csr_array([[Q, 0], [0, 1]]), sparse=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_integers_is_noticed(cluster, form):
    M = cluster.encode([[P, 0], [0, 1], [1, 1]], product="Ax", **HEDGED)
    with warned() as caught:
        FORMS[form](M)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("A", "x"),
    [
        ([[P]], [Q]),
        ([[P], [-P]], [Q, Q - 1]),
        ([[2**53 + 1]], [1]),
        ([[1]], [2**53 + 1]),
        ([[1], [-1]], [2**62 + 1, 2**62]),
        ([[1]], np.array([2**64 - 1], np.uint64)),
        ([[2**52], [2**52], [1]], [True, True, True]),
    ],
    ids=["result", "terms", "matrix", "x", "x that cancels", "unsigned", "booleans"],
)
def test_what_is_rounded_is_warned_of(cluster, A, x):
    with warned():
        run = cluster.multiply(A, x, **HEDGED)
    assert int(run.y[0]) != sum(row[0] * int(value) for row, value in zip(A, x, strict=True))


@given(st.integers(1, 62), st.integers(1, 62), st.booleans(), st.sampled_from(["ATx", "Ax"]), st.integers(0))
def test_a_product_is_exact_or_warns_and_a_small_one_is_quiet(cluster, a_bits, x_bits, exact, cut, seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-(2**a_bits), 2**a_bits, (8, 6)) * (rng.random((8, 6)) < 0.5)
    x = rng.integers(-(2**x_bits), 2**x_bits, 8) >> rng.integers(x_bits, size=8)
    M = cluster.encode(A, product="ATx" if exact else cut, exact=exact, **HEDGED)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        y = M.T @ x
    assert caught or list(map(int, y)) == list(A.T.astype(object) @ x.astype(object))
    assert not (caught and a_bits + x_bits < 45)


@pytest.mark.parametrize(
    ("A", "x"),
    [
        ([[2**53 - 1]], [1]),
        ([[P, 0], [0, 1]], [1, Q]),
        ([[P]], [float(Q)]),
        ([[P]], np.array([Q], np.float32)),
        ([[P]], pd.Series([float(Q)])),
        ([[P + 0.5]], [Q]),
        (1e30 * np.random.default_rng(0).random((5, 5)), [1, 2, 3, 4, 5]),
    ],
    ids=["the largest", "large meets small", "float x", "float32", "series", "float matrix", "huge floats"],
)
def test_floats_and_products_that_fit_draw_no_warning(cluster, A, x):
    expected = sp.csc_array(A, dtype=float).T @ np.asarray(x, float)
    assert same_bits(cluster.encode(A, **HEDGED).T @ x, expected)
    assert same_bits(cluster.multiply(A, x, **HEDGED).y, expected)


def test_sums_and_the_diagonal_warn_where_they_are_rounded(cluster):
    M = cluster.encode([[2**52, 2**52 + 1], [0, 1]], **HEDGED)
    for rounded in (M.sum, lambda: M.sum(axis=1), lambda: M.T.sum(axis=0)):
        with warned():
            rounded()
    assert (M.sum(axis=0).tolist(), M.trace()) == ([2**52, 2**52 + 2], 2**52 + 1)
    with warned():
        cluster.encode(np.diag([2**52, 2**52 + 1]), **HEDGED).trace()
    with warned():
        cluster.encode([[2**53 + 1]], **HEDGED).diagonal()


def test_shards_are_judged_together(cluster, monkeypatch):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 900)
    M = cluster.encode([np.full((500, 1), 2**42 + 1)] * 5, shards="rows", **HEDGED)
    assert M.summary()["stripes"] > 1
    with warned():
        M.T @ np.ones(2500, int)


def test_the_command_warns_of_files(tmp_path, simulated_workers):
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.coo_array([[P]]))
    (tmp_path / "x.txt").write_text(f"{Q}\n")
    words = ["multiply", "A.mtx", "x.txt", "-o", "y.npy", "--scheme", "hedged", "--workers", 2]
    (warning,) = invoke_json(*words, cwd=tmp_path)["warnings"]
    assert re.search(WORDS, warning)


def test_an_execution_warns(emulator, stack):
    job = upload(emulator, sp.csr_array([[P]]), [Q])
    output, _ = succeeded(emulator, emulator.start(job | {"workers": 2, "scheme": "hedged"}))
    assert re.search(WORDS, output["warnings"][0])
    with warned():
        stack.multiply([[P]], [1], product="gram", workers=2)
    assert stack.multiply([[P]], [float(Q)], **HEDGED).y == float(P) * Q


def test_exact_arithmetic_is_the_way_out_where_only_the_terms_are_too_large(cluster):
    assert cluster.multiply([[P], [-P]], [Q, Q - 1], workers=2, exact=True).y.tolist() == [P]


def test_the_manuals_way_out_gives_pythons_integers(cluster, exact_product):
    assert exact_product(cluster.encode([[P]], **HEDGED).T, np.array([Q])).tolist() == [P * Q]
    rng = np.random.default_rng(0)
    A, x = rng.integers(-(2**62), 2**62, (8, 6)), rng.integers(-(2**62), 2**62, 8)
    high, low = (exact_product(cluster.encode(part, **HEDGED).T, x) for part in divmod(A, 2**32))
    assert (high * 2**32 + low).tolist() == (A.T.astype(object) @ x.astype(object)).tolist()


@pytest.mark.parametrize(("single", "double"), [(np.float32, float), (np.complex64, complex)])
def test_single_precision_gives_scipys_bits_in_doubles(cluster, single, double):
    A = sp.random_array((200, 30), density=0.5, format="csc", dtype=single, rng=0)
    x = np.random.default_rng(0).random(200).astype(single)
    M = cluster.encode(A, **HEDGED)
    assert same_bits(M.T @ x, A.astype(double).T @ x.astype(double))
    assert same_bits(M.T @ x.astype(double), A.T @ x.astype(double))
    assert not same_bits((M.T @ x).astype(single), A.T @ x)


def test_narrow_integers_do_not_wrap_around_and_booleans_are_counted(cluster):
    A, x = sp.csc_array(np.full((3, 1), 100, np.int8)), np.full(3, 100, np.int8)
    assert (A.T @ x).tolist() != [30_000]
    assert same_bits(cluster.multiply(A, x, **HEDGED).y, np.array([30_000.0]))
    A, x = sp.csc_array(np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]], bool)), np.array([1, 1, 0], bool)
    y = cluster.multiply(A, x, **HEDGED).y
    assert same_bits(y, np.array([2.0, 1, 0]))
    assert same_bits(y > 0, A.T @ x)
