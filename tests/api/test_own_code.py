"""A generator of the user's own: its report against brute force, and its products against scipy."""

from itertools import combinations

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from tests.simulation.cloud import Cloud
from tests.simulation.console import failed, put, succeeded, upload
from tests.simulation.local import held_back
from tests.support import conditions, error, invoke, invoke_json, problem, sparse_error

A, x = problem()
SOUND = np.vstack([np.eye(4, dtype=int), [1, 1, 1, 1], [1, -2, 3, -4]])
FLAWED = np.vstack([np.eye(4, dtype=int), [1, 1, 1, 1], [1, 1, 2, 3]])
"""Without workers 0 and 1 the others cannot tell the first two blocks apart. Any other two may be lost."""

flawed = pytest.mark.filterwarnings("ignore:the code cannot decode")


def singular_sets(G):
    n, k = G.shape
    return [
        lost for lost in combinations(range(n), n - k) if np.linalg.matrix_rank(np.delete(G, lost, 0)) < k
    ]


@flawed
@pytest.mark.parametrize(("n", "k"), [(3, 3), (5, 1), (6, 4), (8, 3), (11, 8)])
def test_the_report_agrees_with_an_svd_of_every_set(n, k):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        G = rng.integers(-3, 4, (n, k)) if seed % 2 else rng.standard_normal((n, k))
        G = G + 9 * np.eye(n, k, dtype=int)
        code, bad = kofn.Code.from_generator(G), singular_sets(G)
        assert (code.workers, code.stragglers, code.exact) == (n, n - k, False)
        assert code.weights == np.count_nonzero(G, axis=1).tolist()
        assert code.undecodable in (bad or [None])
        assert code.condition == pytest.approx(np.inf if bad else max(conditions(G, n, n - k).values()))


def test_the_one_bad_set_among_many_is_named():
    G = np.random.default_rng(0).standard_normal((24, 20))
    others = np.setdiff1d(range(24), [2, 9, 10, 21])
    G[others[0]] = G[others[1:]].mean(axis=0)
    with pytest.warns(kofn.KofnWarning, match=r"loss of workers \[2, 9, 10, 21\]"):
        assert "but not without [2, 9, 10, 21]" in repr(kofn.Code.from_generator(G))


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sp.csr_matrix, kofn.Code.from_generator])
def test_workers_hold_the_generators_combinations(cluster, form):
    M = cluster.encode(np.eye(4), 6, 2, scheme=form(SOUND), layout="contiguous")
    np.testing.assert_array_equal(sp.vstack([M.block(i) for i in range(6)]).toarray(), SOUND)
    assert SOUND.flags.writeable


@flawed
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "G",
    [SOUND, FLAWED, np.array([[1, 0], [0, 0], [0, 2], [-1, 0], [0, 0], [0, 0]])],
    ids=["sound", "flawed", "idle workers"],
)
def test_every_set_of_losses_gives_the_product_or_is_named(cluster, G, exact):
    M, bad = cluster.encode(A, scheme=G, exact=exact), singular_sets(G)
    assert M.code.exact == exact
    assert M.code.undecodable in (bad or [None])
    for lost in combinations(range(6), M.code.stragglers):
        if lost in bad:
            with pytest.raises(kofn.TooManyFailures, match="cannot decode the loss of workers"):
                M.multiply(x, fail=lost)
        else:
            assert error(M.multiply(x, fail=lost).y, A, x) < 1e-9


@flawed
@pytest.mark.parametrize("exact", [False, True])
def test_a_product_waits_for_one_more_result_while_the_rows_are_singular(cluster, exact):
    M = cluster.encode(A, scheme=FLAWED, exact=exact)
    run = M.multiply(x, slow={0: 30, 1: 600})
    assert (run.report.having("used"), error(run.y, A, x) < 1e-9) == ([0, 2, 3, 4, 5], True)
    with held_back(cluster, 1, until_heard=[0, 2, 3, 4, 5]):
        run = M.multiply(x, corrupt=[0])
    assert (run.report.having("wrong"), error(run.y, A, x) < 1e-9) == ([0], True)
    with pytest.raises(kofn.TooManyFailures, match=r"loss of workers \[0, 1\]"):
        M.multiply(x, corrupt=[0], fail=[1])
    with pytest.raises(kofn.DeadlineExceeded, match="lack full rank for the 4 results"):
        M.multiply(x, slow={0: 600, 1: 600}, timeout=5)


def test_exact_arithmetic_decodes_what_doubles_cannot(cluster):
    G = np.vander(-np.arange(1000, 1007), 5)
    with pytest.raises(kofn.InputError, match="has rank"):
        cluster.encode(A, scheme=G)
    M = cluster.encode(A, scheme=G, exact=True)
    assert M.code.undecodable is None
    assert error(M.multiply(x, fail=[0, 3]).y, A, x) < 1e-9
    assert cluster.encode(A, scheme=M.code).code.exact


@pytest.mark.parametrize("scheme", ["min-weight", "scs", "replication", "hedged"])
def test_a_designed_code_is_used_as_it_is(cluster, scheme):
    code = kofn.Code.design(6, 2, scheme=scheme, seed=0)
    M = cluster.encode(A, scheme=code, seed=7, product="both")
    assert repr(M.code) == repr(code)
    np.testing.assert_array_equal(M.code.generator, code.generator)
    assert error(M.multiply(x, fail=[1, 4]).y, A, x) < 1e-9
    assert sparse_error(M.multiply(A, sparse=True).y, A, A) < 1e-9


def test_workers_may_have_several_tasks_and_fewer_stragglers(cluster):
    G = np.random.default_rng(0).standard_normal((10, 5))
    assert kofn.Code.from_generator(G, 5).stragglers == 2
    code = kofn.Code.from_generator(G, 5, 1)
    assert code.condition == pytest.approx(max(conditions(G, 5, 1).values()))
    assert error(cluster.multiply(A, x, scheme=code, fail=[3]).y, A, x) < 1e-9
    for workers, stragglers, cause in [(4, None, "dealt evenly"), (5, 3, "at most 2 stragglers")]:
        with pytest.raises(kofn.InputError, match=cause):
            kofn.Code.from_generator(G, workers, stragglers)


@pytest.mark.parametrize(
    ("G", "settings", "cause"),
    [
        (SOUND.T, {}, r"shape \(4, 6\); transpose it"),
        ([1, 2], {}, r"shape \(2,\)"),
        (np.ones((3, 0)), {}, r"shape \(3, 0\)"),
        (sp.eye_array(10**6), {}, "kofn handles"),
        (np.ones((501, 1)), {}, "at most 500"),
        ([[1, 2], [3]], {}, "rows differ in length"),
        ([[1], [np.nan]], {}, "NaN at row 1, column 0"),
        ([[-np.inf], [1]], {}, "infinity at row 0"),
        ([[1], [1j]], {}, "complex"),
        ([["1"], ["2"]], {}, "holds text"),
        ([[1], [None]], {}, "holds None"),
        ([[1], [10**400]], {}, "beyond the range"),
        (1e-200 * SOUND, {}, "scale it"),
        (3, {}, "name, an n × k generator or a kofn.Code, not 3"),
        ("custom", {}, "must be one of"),
        ("absent.npy", {}, "absent.npy"),
        (np.ones((4, 2)), {}, "has rank 1"),
        (np.ones((4, 2)), {"exact": True}, "has rank 1"),
        (np.zeros((4, 2)), {}, "has rank 0"),
        (SOUND, {"workers": 12}, "6 workers and 2 stragglers, not workers = 12"),
        (SOUND, {"stragglers": 1}, "not stragglers = 1"),
        (SOUND / 2, {"exact": True}, "integers below 2\\^53, but it holds 0.5 at row 0"),
        (SOUND, {"privacy": 1}, "leave out privacy"),
    ],
)
def test_a_bad_generator_is_refused_by_its_cause(cluster, G, settings, cause):
    with pytest.raises(kofn.InputError, match=cause):
        cluster.encode(A, scheme=G, **settings)


def test_the_commands_read_a_generator_report_on_it_and_store_it(simulated_workers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KOFN_STORE", "store")
    sp.save_npz("A.npz", A)
    np.savetxt("x.txt", x)
    np.save("G.npy", FLAWED)
    scipy.io.mmwrite("G.mtx", sp.coo_array(SOUND))
    told = invoke("encode", "A.npz", "--scheme", "G.npy", "--name", "own").stderr
    for words in ("1, 1, 1, 1, 4, 4", "infinite", "cannot decode the loss of workers [0, 1]"):
        assert words in told
        assert words in invoke("plan", "A.npz", "--scheme", "G.npy").stdout
    (stored,) = invoke_json("ls")
    assert (stored["scheme"], stored["worst_condition"], stored["undecodable"]) == ("custom", None, [0, 1])
    assert error(np.array(invoke_json("multiply", "@own", "x.txt", "--scheme", "G.npy")["y"]), A, x) < 1e-9
    assert "another generator" in invoke("multiply", "@own", "x.txt", "--scheme", "G.mtx").stderr
    planned = invoke_json("plan", "A.npz", "--scheme", "G.mtx")
    assert planned["worst_condition"] == pytest.approx(max(conditions(SOUND, 6, 2).values()))


@pytest.mark.parametrize(
    "G",
    [
        [[1, 1, 1], [1, 2, 4], [1, 3, 9], [1, 4, 16]],
        [[1, 1], [2, 1], [3, 1], [4, 1]],
        [[0, 1, 2], [1, 5, 3], [2, 1, 7], [3, 4, 4]],
        [[1, 1.5], [2, 0.5], [3, 0.25]],
    ],
)
def test_a_table_is_taken_neither_for_entries_nor_for_indexed(cluster, tmp_path, G):
    np.savetxt(tmp_path / "G.csv", G, "%g", ",")
    assert cluster.encode(A, scheme=tmp_path / "G.csv").code.generator.tolist() == G


@pytest.mark.parametrize("text", [",0,1\n0,1,0\n1,0,1\n2,1,1\n", "0,1\n1.0,0.0\n0.0,1.0\n1.0,1.0\n"])
def test_the_header_and_the_index_that_pandas_writes_are_not_taken_for_coefficients(cluster, tmp_path, text):
    (tmp_path / "G.csv").write_text(text)
    with pytest.raises(kofn.InputError, match=r"header.*save the generator as"):
        cluster.encode(A, scheme=tmp_path / "G.csv")


def test_a_first_row_that_may_be_a_header_gets_advice_about_a_generator(cluster, tmp_path):
    (tmp_path / "G.csv").write_text("0,1,2\n1,5,3\n2,1,7\n3,4,4\n")
    with pytest.warns(kofn.KofnWarning, match=r"such a header; save the generator as"):
        cluster.encode(A, scheme=tmp_path / "G.csv")


@pytest.mark.parametrize("cell", ["NaN", "inf", ""])
def test_a_table_that_lacks_a_coefficient_gets_advice_about_a_generator(cluster, tmp_path, cell):
    (tmp_path / "G.csv").write_text(f"1,0\n0,1\n1,{cell}\n")
    with pytest.raises(kofn.InputError, match=r"line 3: [^;]*; save the generator as"):
        cluster.encode(A, scheme=tmp_path / "G.csv")


@flawed
def test_on_a_stack():
    with Cloud(lambda_workers=6, ec2_workers=0) as cloud:
        job, stack = upload(cloud, A, x), cloud.cluster()
        output, y = succeeded(
            cloud, job | {"scheme": FLAWED.tolist(), "slow": {0: 20, 1: 200}, "name": "own"}
        )
        assert (output["used"], error(y, A, x) < 1e-9) == ([0, 2, 3, 4, 5], True)
        assert "loss of workers [0, 1]" in output["warnings"][0]
        assert stack.open("own").code.condition == np.inf
        assert error(stack.multiply("@own", x, scheme=FLAWED).y, A, x) < 1e-9
        assert "another generator" in failed(cloud, job | {"matrix": "@own", "scheme": SOUND.tolist()})[1]
        assert "holds None" in failed(cloud, job | {"scheme": [[1], [None]]})[1]
        assert "must be one of" in failed(cloud, job | {"scheme": "G.csv"})[1]

        uri = put(cloud, "G.csv", b"1,0\n0,1\n1,1\n")
        assert error(succeeded(cloud, job | {"scheme": uri, "fail": [0]})[1], A, x) < 1e-9
        assert stack.plan(A, scheme=uri).code.weights == [1, 1, 2]
        assert error(stack.multiply(A, x, scheme=SOUND, exact=True, fail=[2]).y, A, x) < 1e-9
        code = kofn.Code.design(6, 2, scheme="scs")
        np.testing.assert_array_equal(stack.encode(A, scheme=code).code.generator, code.generator)


@flawed
def test_a_reserve_is_woken_if_the_rows_of_the_others_are_singular():
    with Cloud(lambda_workers=4, ec2_workers=2) as cloud:
        run = cloud.cluster().encode(A, scheme=FLAWED[::-1]).multiply(x)
    assert error(run.y, A, x) < 1e-9
    assert set(run.report.having("used")) > {0, 1, 2, 3}
