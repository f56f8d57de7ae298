"""Hidden matrices give the right products under faults, and refuse what cannot be kept hidden.

test_what_parties_see.py looks at them from the workers' side.
"""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import cg, svds

import kofn
from benchmarks.large import mesh
from kofn.cli.html_report import page
from kofn.pipeline.model.parties import LEVELS
from kofn.storage import keys
from tests.simulation import simulated_cluster
from tests.simulation.cloud import Cloud
from tests.support import counts, error, invoke, invoke_json, problem, reference_pca, same_bits

levels = pytest.mark.parametrize("hide", LEVELS)
pytestmark = pytest.mark.filterwarnings("error::kofn.KofnWarning")


@levels
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_product_is_right_and_has_the_bits_of_plain_exact_arithmetic(cluster, hide, dtype):
    A, x = problem(dtype=dtype)
    M, rng = cluster.encode(A, hide=hide), np.random.default_rng(1)
    plain = cluster.encode(A, scheme="hedged", exact=True)
    for X in (x, rng.standard_normal((60, 3)), x + 1j * x[::-1], np.zeros(60)):
        assert error(M.T @ X, A, X) < 1e-13
        assert same_bits(M.T @ X, plain.T @ X)
    v = rng.standard_normal(47)
    assert error(M @ v, A.T, v) < 1e-13
    assert error((M.gram @ v).conj(), A, (A @ v).conj()) < 1e-12


@levels
def test_integers_are_exact(cluster, hide):
    rng = np.random.default_rng(0)
    A, x = rng.integers(-(2**20), 2**20, (30, 9)), rng.integers(-(2**26), 2**26, 30)
    run = cluster.multiply(A, x, hide=hide)
    assert run.y.astype(np.int64).tolist() == (A.T @ x).tolist() and run.error_estimate == 0


@levels
@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (1, 5), (4, 4), (0, 3), (3, 0)])
def test_empty_and_tiny_matrices(cluster, hide, shape):
    for A in (np.zeros(shape), 1.0 + np.arange(np.prod(shape)).reshape(shape)):
        M = cluster.encode(A, hide=hide)
        assert (M.T @ np.ones(shape[0])).tolist() == A.sum(axis=0).tolist()
        assert (M @ np.ones(shape[1])).tolist() == A.sum(axis=1).tolist()


@pytest.mark.parametrize(("hide", "workers"), [("x", 6), ("values", 9), ("all", 9)])
def test_any_two_workers_may_be_slow_dead_or_lying(cluster, hide, workers):
    A, x = problem(12, 9, density=0.6)
    M = cluster.encode(A, workers, 2, hide=hide, product="ATx")
    calm, faults = M.T @ x, itertools.cycle(itertools.product(["slow", "fail", "corrupt"], repeat=2))
    for pair in itertools.combinations(range(workers), 2):
        drill = {"slow": {}, "fail": {}, "corrupt": {}}
        for worker, fault in zip(pair, next(faults), strict=True):
            drill[fault][worker] = 600
        run = M.multiply(x, timeout=60, **drill)
        assert same_bits(run.y, calm) and set(run.wrong) <= set(drill["corrupt"])


@pytest.mark.parametrize(("hide", "workers"), [("x", 6), ("values", 8)])
@pytest.mark.parametrize("fault", ["slow", "fail", "corrupt"])
def test_a_spare_party_idles_until_a_whole_one_fails_and_then_takes_its_place(cluster, hide, workers, fault):
    A, x = problem()
    M, spare = cluster.encode(A, workers, 1, hide=hide), [workers - 2, workers - 1]
    calm = M.multiply(x)
    assert (calm.report.reserves(), calm.work) == (spare, workers / 2 - 1)
    run = M.multiply(x, timeout=60, **{fault: {2: 600, 3: 600}})
    assert same_bits(run.y, calm.y) and set(spare) <= set(run.used)
    assert run.wrong == [2, 3] * (fault == "corrupt")
    assert M.multiply(x).report.reserves() == [2, 3]


def test_a_party_whose_workers_agree_on_a_lie_is_outvoted_and_named():
    A, x = problem()
    with simulated_cluster() as cluster:
        M = cluster.encode(A, 6, 1, hide="x")
        calm = M.T @ x

        def lie(order, result):
            for values in result.values * (order.party == 0):
                values.view(np.uint32)[:] ^= 1
            return [(0.0, result)]

        cluster._backend.on_the_way = lie
        run = M.multiply(x)
    assert same_bits(run.y, calm) and run.wrong == [0, 1]


@pytest.mark.parametrize("fault", ["fail", "corrupt"])
def test_without_a_spare_the_loss_of_a_party_is_named(cluster, fault):
    A, x = problem()
    with pytest.raises(kofn.TooManyFailures, match=r"party 1 \(workers \[2, 3\]\) gave no sound result"):
        cluster.multiply(A, x, workers=6, stragglers=1, hide="values", **{fault: [2, 3]})


@pytest.mark.parametrize(
    ("settings", "sizes", "stragglers"),
    [
        ({"hide": "x"}, [4, 4, 4], 3),
        ({"hide": "values"}, [4, 4, 4], 3),
        ({"hide": "values", "colluders": 2}, [4] * 5, 3),
        ({"hide": "all", "stragglers": 4}, [5] * 3, 4),
        ({"hide": "x", "workers": 9}, [5, 4], 3),
        ({"hide": "values", "workers": 3}, [1, 1, 1], 0),
    ],
)
def test_the_workers_are_dealt_so_that_it_works(cluster, settings, sizes, stragglers):
    A, x = problem()
    M = cluster.encode(A, **settings)
    assert ([len(party) for party in M.privacy.parties], M.code.stragglers) == (sizes, stragglers)
    assert error(M.T @ x, A, x) < 1e-13


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"hide": "values", "workers": 8, "stragglers": 3},
            "at least 12 workers, or set stragglers to 1",
        ),
        ({"hide": "all", "workers": 4, "colluders": 2}, "needs 5 parties.*at least 5 workers$"),
        ({"hide": "x", "privacy": 1}, "do not combine"),
        ({"hide": "x", "scheme": "min-weight"}, "leave out scheme"),
        ({"hide": "x", "scheme": np.eye(3)}, "leave out scheme"),
        ({"hide": "pattern"}, "one of x, values, all"),
        ({"hide": True}, "one of x, values, all"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_way_out(cluster, settings, message):
    with pytest.raises(kofn.InputError, match=message):
        cluster.encode(np.eye(3), **settings)


def test_nothing_quietly_drops_the_hiding(cluster):
    A, x = problem()
    M, plain = cluster.encode(A, hide="x", name="hidden"), cluster.encode(A, scheme="hedged")
    for attempt, message in [
        (lambda: M.multiply(A, sparse=True), "no sparse product with hide"),
        (lambda: cluster.open("hidden", workers=4), "parties depend on"),
        (lambda: cluster.encode(A, scheme=M.code), "give hide"),
        (lambda: cluster.multiply(plain, x, hide="x"), "encoded with hide = None"),
    ]:
        with pytest.raises(kofn.InputError, match=message):
            attempt()


def test_a_dense_encoding_that_cannot_fit_is_refused_and_a_sparse_one_is_small(cluster):
    A = sp.diags_array([np.arange(1.0, 100_001 - abs(k)) for k in (-1, 0, 1)], offsets=(-1, 0, 1))
    with pytest.raises(kofn.TooLarge, match="use hide='values'"):
        cluster.encode(A, hide="all")
    assert cluster.encode(A, hide="values", product="Ax").stored_bytes < 160 * A.nnz


def test_values_that_are_nearly_all_alike_draw_a_warning(cluster):
    A = counts(60, 40)
    with pytest.warns(kofn.KofnWarning, match=f"about {np.mean(A.data == 1):.0%} of the nonzeros"):
        M = cluster.encode(A, hide="values")
    assert "hides little" in M.summary()["warnings"][0]
    cluster.encode(A, hide="all")


def test_an_x_whose_entries_are_mostly_faint_draws_a_warning(cluster):
    M = cluster.encode(np.eye(30), hide="x")
    M @ np.r_[1e-30, np.ones(29)]
    with pytest.warns(kofn.KofnWarning, match="66 bits of x's largest entry"):
        M @ np.logspace(0, -30, 30)


@levels
def test_the_matrix_and_the_report_tell_the_same(cluster, hide):
    A, x = problem()
    M = cluster.encode(A, hide=hide)
    assert (M.privacy.hide, M.privacy.needed) == (hide, 2 if hide == "x" else 3)
    assert M.multiply(x).report.notes == cluster.multiply(A, x, hide=hide).report.notes == [str(M.privacy)]
    assert M.summary()["protection"] == M.privacy._asdict() and str(M.privacy) in repr(M)


def test_the_page_of_a_run_shows_that_workers_cover_only_for_their_own_party():
    A, x = problem()
    with Cloud(lambda_workers=6, parties=(0, 1, 0, 1, 0, 2)) as cloud:
        report = cloud.cluster().encode(A, hide="x").multiply(x).report
    assert report.pattern == [[0, 2, 4], [1, 3], [0, 2, 4], [1, 3], [0, 2, 4], [5]]
    assert "first to cover" in page(report)


def test_a_block_is_what_the_worker_holds(cluster):
    A = sp.csc_array(np.arange(12.0).reshape(3, 4) % 5)
    plain, sparse, dense = (cluster.encode(A, 3, 0, hide=hide) for hide in LEVELS)
    assert (plain.block(1) != A.T).nnz == 0
    assert (sparse.block(1).astype(bool) != A.T.astype(bool)).nnz == 0 and dense.block(1).nnz == 12
    modulus = (2**29 - 3) * (2**29 - 33)
    for M in (sparse, dense):  # A line through the first two shares meets 0 at the secret.
        assert ((2 * M.block(0) - M.block(1)).toarray() % modulus).tolist() == A.T.toarray().tolist()
        assert M.block_nnz == [M.block(0).nnz] * 3


@levels
def test_shards_in_many_stripes_with_results_in_tiles(cluster, hide, monkeypatch):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 900)
    monkeypatch.setattr("kofn.pipeline.product.operands.HELD_BYTES", 0)
    A, x = problem()
    M = cluster.encode((A.tocsr()[i : i + 10] for i in range(0, 60, 10)), 6, 1, hide=hide, shards="rows")
    assert M.summary()["stripes"] > 4
    assert error(M.multiply(x, corrupt=[1]).y, A, x) < 1e-13 and error(M @ x[:47], A.T, x[:47]) < 1e-13


def test_cg_converges_on_the_mesh_while_workers_are_killed():
    A = mesh(6)
    A = A + A.T + 30 * sp.eye_array(216)
    b, rng, deaths = np.ones(216), np.random.default_rng(0), []
    with simulated_cluster() as cluster:
        M = cluster.encode(A, hide="values")

        def kill_some(machine, order, channel):
            if order.worker % 4 and rng.random() < 0.1:
                deaths.append(order.worker)
                machine.kill()
            machine.compute(0.001)

        cluster._backend.before_work = kill_some
        solution, status = cg(M, b, rtol=1e-10)
    assert status == 0 and abs(A @ solution - b).max() < 1e-8 and len(deaths) > 10


def test_svds_and_pca(cluster):
    A = counts(60, 40)
    M = cluster.encode(A, 3, 0, hide="all")
    assert svds(M, 2, rng=0)[1][::-1] == pytest.approx(np.linalg.svd(A.toarray())[1][:2], rel=1e-10)
    p, (fitted, scores) = kofn.pca(M, 3), reference_pca(A.toarray(), 3)
    assert p.explained_variance == pytest.approx(fitted.explained_variance_)
    assert p.scores == pytest.approx(scores, abs=1e-4)


@levels
def test_the_plan_tells_the_storage_and_the_work(cluster, hide):
    A, x = problem(400, 300)
    planned, M = cluster.plan(A, hide=hide).summary(), cluster.encode(A, hide=hide, name="planned")
    for facts in (planned, cluster.plan("@planned").summary()):
        assert facts["stored_bytes"] == pytest.approx(M.stored_bytes, rel=0.1)
        assert facts["work"] == pytest.approx(M.multiply(x).work, rel=0.02)
        assert facts["suits"] == facts["local"]["suits"] == "hedged"


@pytest.mark.parametrize(("workers", "status"), [(6, "lost"), (8, "warning")])
def test_the_doctor_knows_that_a_spare_party_stands_in_for_damaged_shares(cluster, workers, status):
    A, x = problem()
    M = cluster.encode(A, workers, 1, hide="values", name="damaged")
    assert {finding.status for finding in cluster.diagnose("damaged")} == {"ok"}
    cluster._store.delete(keys.pieces(M._manifest.encoding.folder("ATx-0-0"), party=1))
    found = {finding.check: finding.status for finding in cluster.diagnose("damaged")}
    assert (found["ATx"], found["Ax"]) == (status, "ok")
    if status == "lost":
        with pytest.raises(kofn.TooManyFailures, match="stored matrix is damaged"):
            M.T @ x
    else:
        with pytest.warns(kofn.KofnWarning, match="did without it"):
            assert error(M.T @ x, A, x) < 1e-13


def test_a_stack_hides_only_among_the_parties_that_it_was_deployed_with():
    A, x = problem()
    with (
        Cloud(lambda_workers=6) as cloud,
        pytest.raises(kofn.InputError, match=r"without parties.*-c parties=2"),
    ):
        cloud.cluster().encode(A, hide="x")
    with Cloud(lambda_workers=7, parties=(0, 1, 0, 1, 0, 2, 3)) as cloud:
        stack = cloud.cluster()
        M = stack.encode(A, hide="x", name="A")
        assert (M.privacy.parties, M.code.stragglers, M.product) == ([[0, 2, 4], [1, 3]], 1, "both")
        assert error(M.multiply(x, fail=[1]).y, A, x) < 1e-13 and not M.block(6).nnz
        with pytest.raises(kofn.InputError, match=r"3, 2, 1, 1 workers: have 2 or more workers.* to 0$"):
            stack.encode(A, stragglers=1, hide="values")
        stored = dict(cloud.objects)
    with Cloud(lambda_workers=7, parties=(0, 0, 0, 1, 1, 1, 1)) as cloud:
        for key, content in stored.items():
            cloud.write(key, content)
        for product in (lambda stack: stack.open("A").T @ x, lambda stack: stack.multiply("@A", x)):
            with pytest.raises(kofn.InputError, match="encoded for other parties"):
                product(cloud.cluster())


def test_the_commands_hide_on_real_processes(tmp_path):
    A, x = problem()
    sp.save_npz(tmp_path / "A.npz", A)
    np.save(tmp_path / "x.npy", x)
    place, small = {"cwd": tmp_path}, ["--workers", 4, "--stragglers", 0, "--store", "store"]
    encoded = invoke("encode", "A.npz", "--name", "A", "--hide", "values", *small, **place)
    assert "4 parties of 1 worker, one of them spare" in encoded.stderr
    assert "hide values" in invoke("ls", "--store", "store", **place).stdout
    run = invoke_json("multiply", "@A", "x.npy", "-o", "y.npy", "--corrupt", 1, *small, **place)
    assert run["wrong"] == [1] or 1 in run["late"]  # The spare party may answer before the liar does.
    assert error(np.load(tmp_path / "y.npy"), A, x) < 1e-13
    assert invoke("report", "-o", "run.html", "--store", "store", **place).returncode == 0
    assert "dense shares" in invoke("plan", "A.npz", "--hide", "all", *small, **place).stdout
    found = invoke_json("pca", "A.npz", "-k", 1, "--hide", "x", "--workers", 2, "--store", "store", **place)
    assert found["explained_variance"] == pytest.approx(reference_pca(A.toarray(), 1)[0].explained_variance_)
