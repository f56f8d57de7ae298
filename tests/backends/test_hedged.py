"""The hedged scheme gives scipy's own bits, is stored once, and covers for workers only when it must."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.products import Product
from kofn.pipeline.schemes.choice import problem_of, scheme_of
from kofn.storage import records
from tests.pipeline.rig import Rig
from tests.simulation import MemoryStore, simulated_cluster
from tests.support import block_bytes, data_files, error, problem, public_matrix, same_bits

A, x = problem(60, 400)
NEVER = 3600


def wild(rng, length):
    return rng.standard_normal(length) * 10 ** rng.uniform(-40, 40, length)


@pytest.mark.parametrize("path", data_files("matrices"))
def test_real_matrices_give_scipys_bits_whichever_three_workers_fail(cluster, path):
    A, rng = public_matrix(path), np.random.default_rng(0)
    M, x = cluster.encode(A, scheme="hedged"), wild(rng, A.shape[0])
    assert same_bits(M.T @ x, A.T @ x)
    for slow, fail, corrupt in [(3, 0, 0), (0, 3, 0), (0, 0, 3), (1, 1, 1)]:
        workers = iter(rng.permutation(12).tolist())
        run = M.multiply(
            x,
            slow={next(workers): NEVER for _ in range(slow)},
            fail=[next(workers) for _ in range(fail)],
            corrupt=(liars := [next(workers) for _ in range(corrupt)]),
            timeout=60,
        )
        assert same_bits(run.y, A.T @ x)
        assert set(run.wrong) <= set(liars) <= {*run.wrong, *run.late}


@pytest.mark.parametrize(("n", "s"), [(n, s) for n in range(1, 6) for s in range(n)])
def test_every_loss_for_small_n(cluster, n, s):
    M = cluster.encode(A, n, s, scheme="hedged")
    assert (M.code.support.any(axis=1).sum(axis=0) == s + 1).all()
    assert sum(M.block_nnz) == (s + 1) * A.nnz
    rig = Rig(M, x)
    assert all(same_bits(rig.decode(chosen), A.T @ x) for chosen in combinations(range(n), n - s))
    assert same_bits(rig.decode([s]), A.T @ x)


@pytest.mark.parametrize("matrix_type", [float, complex])
@pytest.mark.parametrize("vector_type", [float, complex])
@pytest.mark.parametrize("exact", [False, True])
def test_both_products_of_batches(cluster, matrix_type, vector_type, exact):
    A, _ = problem(90, 70, dtype=matrix_type)
    M = cluster.encode(A, 6, 2, scheme="hedged", product="both", exact=exact)
    for product, B in (("ATx", A), ("Ax", A.T)):
        X = sp.random_array((B.shape[0], 3), density=1, dtype=vector_type, rng=0).toarray()
        y = M.multiply(X, product=product, corrupt=[1], fail=[4]).y
        assert error(y, B, X) < 1e-9 if exact else same_bits(y, B.T @ X)


def test_exact_integers_and_a_hermitian_matrix(cluster):
    B, v = (np.arange(600).reshape(20, 30) - 300) ** 3, np.arange(20) ** 4
    run = cluster.encode(B, scheme="hedged", exact=True).multiply(v, corrupt=[0])
    assert (run.y.tolist(), 0 in run.used, run.error_estimate) == ((B.T @ v).tolist(), False, 0)
    H = problem(60, 60, dtype=complex)[0]
    H = sp.csc_array(H + H.conj().T)
    M = cluster.encode(H, scheme="hedged", product="both")
    assert M.summary()["stripes"] == 1 and same_bits(M @ (x * (1 + 2j)), H @ (x * (1 + 2j)))


@pytest.mark.parametrize("spilled", [False, True])
def test_stripes_and_shards(cluster, tmp_path, monkeypatch, spilled):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 1500)
    if spilled:
        monkeypatch.setattr("kofn.pipeline.product.operands.HELD_BYTES", 0)
    for number, columns in enumerate((slice(0, 3), slice(3, 400))):
        sp.save_npz(tmp_path / f"{number}.npz", A[:, columns])
    M = cluster.encode(tmp_path, 6, 2, scheme="hedged", product="both")
    assert M.summary()["stripes"] > 6
    assert same_bits(M.multiply(x, corrupt=[0], slow={1: NEVER}).y, A.T @ x)
    v = np.arange(400.0)
    assert error(M.multiply(v, product="Ax", corrupt=[0], fail=[1]).y, A.T, v) < 1e-14


@pytest.mark.parametrize("matrix_scale", [1e-290, 1e-150, 1, 1e150, 1e290])
@pytest.mark.parametrize("vector_scale", [0, 1e-300, 1, 1e300])
@pytest.mark.filterwarnings("ignore:some entries of the product overflow", "ignore:x was divided")
def test_extreme_scales_raise_no_false_alarm(cluster, matrix_scale, vector_scale):
    B, v = abs(A) * matrix_scale, abs(x) * vector_scale
    run = cluster.encode(B, 3, 1, scheme="hedged").multiply(v)
    assert run.wrong == []
    np.testing.assert_allclose(run.y, B.T @ v, rtol=1e-12, atol=1e-318)


@pytest.mark.parametrize("shape", [(1, 1), (5, 2), (2, 30)])
@pytest.mark.parametrize("value", [0.0, 2.0])
def test_tiny_and_empty_matrices(cluster, shape, value):
    M = cluster.encode(np.full(shape, value), scheme="hedged")
    y = M.multiply(np.ones(shape[0]), corrupt=[0], fail=[1], slow={2: NEVER}).y
    assert y.tolist() == [value * shape[0]] * shape[1]


@pytest.mark.parametrize("value", [-1, -0.5, 3, -(2**31), 2 - 1j])
def test_short_values_of_either_sign_in_exact_arithmetic(cluster, value):
    B, v = sp.diags_array([value, 2, value], offsets=[-1, 0, 1], shape=(90, 90), dtype=None), np.arange(90.0)
    M = cluster.encode(B, 4, 1, scheme="hedged", exact=True)
    assert (M.T @ v).tolist() == (B.T @ v).tolist()
    assert sum(M.summary()["share_nnz"]) == M.nnz


def test_scaling_x_down_is_never_silent(cluster):
    with pytest.warns(kofn.KofnWarning, match="have lost digits"):
        cluster.encode(np.eye(2), 2, scheme="hedged").T @ np.array([1e300, 1e-300])


def test_a_new_liar_is_found_while_known_ones_are_honest_and_a_worker_is_silent(cluster):
    rig = Rig(cluster.encode(A, 4, 2, scheme="hedged"), x, liars=[1, 2])
    collector = rig.finish(silent=[0], lying=[3])
    assert list(collector.tally.lost) == [3]
    assert same_bits(rig.product(collector), A.T @ x)


def test_the_limits_know_a_share_of_many_light_columns(cluster):
    B = sp.hstack([np.ones((500, 150)), sp.eye_array(500, 5000)], format="csc")
    M = cluster.encode(B, scheme="hedged")
    needs = scheme_of(M.code).sizing.footprint(problem_of(M._manifest, Product.ATX), 0, 1 << 24)
    assert needs.widest_result >= max(result.values[0].nbytes for result in Rig(M, np.ones(500)).results)


def test_a_late_worker_is_covered_from_the_start_until_it_recovers(cluster):
    M = cluster.encode(A, scheme="hedged")
    first, second = (M.multiply(x, slow={4: NEVER}) for _ in range(2))
    for run, in_first_round in ((first, False), (second, True)):
        assert 4 in run.late and run.covered[4]
        assert any(cover.round == 0 for cover in run.report.covers if 4 in cover.owners) == in_first_round
    assert 4 in M.multiply(x).used
    assert not [cover for cover in M.multiply(x).report.covers if cover.round == 0 and 4 in cover.owners]


def test_a_worker_reads_only_its_share_and_its_part_of_x_until_it_is_asked_for_more(cluster, monkeypatch):
    B = sp.diags_array([1.0, 2.0, 3.0], offsets=[-1, 0, 1], shape=(12_000, 12_000), format="csc")
    v, read, get = np.arange(12_000.0), [], MemoryStore.get_range
    M = cluster.encode(B, scheme="hedged")

    def counted(store, key, start, stop):
        read.append(stop - start)
        return get(store, key, start, stop)

    monkeypatch.setattr(MemoryStore, "get_range", counted)
    rig = Rig(M, v)
    assert (len(read), sum(read)) == (3 * 12, pytest.approx(block_bytes(M), rel=0.01))
    collector = rig.collector(rig.results)
    assert same_bits(rig.product(collector), B.T @ v)
    report = collector.describe(kofn.Report("id", "A", 0))
    assert (report.work, report.moved) == (1, pytest.approx(2 * v.nbytes, rel=0.01))
    assert same_bits(rig.decode(range(11)), B.T @ v)
    assert sum(read) == pytest.approx(13 / 12 * block_bytes(M), rel=0.01)


@pytest.mark.parametrize(
    ("values", "stored"),
    [([1, 255], "u1"), ([-1, 100], "i1"), ([1, 300], "u2"), ([0.5, 3], "f2"), ([2**-30, 1], "f4"),
     ([-(2**24) - 1, 1], "i4"), ([0.1, 1], "f8"), ([1 + 2j, 3], "u1"), ([1] * 40 + [0.1], "f8")],
)  # fmt: skip
def test_values_are_stored_in_the_narrowest_exact_type(tmp_path, values, stored):
    with simulated_cluster(tmp_path) as cluster:
        M = cluster.encode([values], 1, scheme="hedged")
        block = records.unpack(next(tmp_path.rglob("ATx-*/pieces")).read_bytes(), Block, "it")
        assert block.matrix.arrays[0].dtype == stored
        assert (M.T @ [1.0]).tolist() == values


def test_the_code_and_the_blocks_describe_it(cluster):
    M = cluster.encode(A, scheme="hedged")
    assert (M.code.threshold, M.code.condition) == (9, 1) and "heaviest share" in repr(M)
    own, blocks = M.summary()["share_nnz"], [M.block(i) for i in range(12)]
    assert sum(own) == A.nnz and max(own) < 1.15 * A.nnz / 12
    assert [block.nnz for block in blocks] == M.block_nnz
    shares = [block[: np.searchsorted(block.indptr, nnz)] for block, nnz in zip(blocks, own, strict=True)]
    assert (sp.vstack(shares) != A.T).nnz == 0
    holders = Counter(row.tobytes() for block in blocks for row in block.toarray())
    assert holders == {row.tobytes(): 4 for row in A.T.toarray()}
    assert block_bytes(M) < 12 * A.nnz


def test_a_stripe_is_two_objects_whatever_n_and_s(tmp_path, small_stripes):
    found = set()
    with simulated_cluster(tmp_path) as cluster:
        for n, s in [(1, 0), (12, 3), (40, 9)]:
            M = cluster.encode(A, n, s, scheme="hedged", name="A")
            files = sum(path.is_file() for path in (tmp_path / "matrices").rglob("*"))
            found.add((M.summary()["stripes"], files, M.stored_bytes))
    ((stripes, files, _),) = found
    assert stripes > 5 and files <= 2 * stripes + 8


def test_it_opens_for_any_number_of_workers_and_a_coded_matrix_does_not(tmp_path):
    with simulated_cluster(tmp_path) as cluster:
        cluster.encode(A, 4, 2, scheme="hedged", name="A")
        for n, s in [(1, 0), (2, 1), (7, 2)]:
            M = cluster.open("A", workers=n)
            summary, run = M.summary(), M.multiply(x, fail=range(1, n))
            assert (summary["workers"], summary["stragglers"], len(summary["share_nnz"])) == (n, s, n)
            assert same_bits(run.y, A.T @ x) and run.used == [0]
        assert cluster.open("A").code.workers == 4
        for bad in (0, -1, 2.5, "3"):
            with pytest.raises(kofn.InputError, match="workers"):
                cluster.open("A", workers=bad)
        cluster.encode(A, 4, 1, name="coded")
        assert cluster.open("coded", workers=4).code.workers == 4
        with pytest.raises(kofn.InputError, match=r'encoded with workers = 4.*scheme="hedged"'):
            cluster.open("coded", workers=5)


@pytest.mark.parametrize("scheme", ["hedged", "min-weight"])
def test_warm_workers_need_the_store_no_more(tmp_path, scheme):
    stages = []

    class Watcher(kofn.Progress):
        def stage(self, *stage):
            stages.append(stage)

    with simulated_cluster(tmp_path, progress=Watcher()) as cluster:
        M = cluster.encode(A, 3, 0, scheme=scheme)
        M.warm()
        assert stages[-4:] == [("loading", done, 3) for done in range(4)]
        blocks = [*tmp_path.rglob("ATx-*/pieces"), *tmp_path.rglob("ATx-*/worker-*")]
        assert blocks
        for path in blocks:
            path.unlink()
        assert error(M.T @ x, A, x) < 1e-9


@pytest.mark.parametrize("product", ["ATx", "Ax"])
@pytest.mark.parametrize("n", [1, 4])
@pytest.mark.parametrize("harm", ["a flipped bit", "cut short", "removed", "its index removed"])
def test_a_damaged_or_missing_piece_is_named_and_no_worker_is_blamed(cluster, harm, n, product):
    M = cluster.encode(A, n, scheme="hedged")
    (stripe,) = M._manifest.stripes
    key = M._manifest.encoding.folder("ATx" if "index" in harm else stripe.label) + "pieces"
    content = bytearray(cluster._store.objects.pop(key))
    content[len(content) // 2] ^= 1
    if "removed" not in harm:
        cluster._store.put(key, [content[: len(content) // 2] if harm == "cut short" else content])
    with pytest.raises(kofn.NotFound if "removed" in harm else kofn.DamagedRecord) as raised:
        M.multiply(x if product == "ATx" else np.ones(400), product=product, timeout=60)
    assert key in str(raised.value) and "workers failed" not in str(raised.value)


def test_too_many_losses_and_privacy_are_refused_with_the_reason(cluster):
    M = cluster.encode(A, 4, 1, scheme="hedged")
    with pytest.raises(kofn.TooManyFailures, match=r"all 4 workers failed.*worker 3: "):
        M.multiply(x, fail=range(4), timeout=60)
    with pytest.raises(kofn.TooManyFailures, match="the results fail their check"):
        M.multiply(x, fail=[0, 1, 2], corrupt=[3], timeout=60)
    with pytest.raises(kofn.DeadlineExceeded, match=r"0 of the \d+ pieces came.*workers \[0, 1, 2, 3"):
        M.multiply(x, slow=dict.fromkeys(range(4), NEVER), timeout=0.3)
    with pytest.raises(kofn.InputError, match=r"plain.*min-weight"):
        cluster.encode(A, scheme="hedged", privacy=1)


def test_the_plan_tells_which_scheme_suits(cluster):
    small = cluster.plan(A).summary()
    for scheme in ("min-weight", "hedged"):
        M, facts = cluster.encode(A, scheme=scheme), small["schemes"][scheme]
        worked = M.summary()["share_nnz"] or M.block_nnz
        assert facts["work"] == pytest.approx(sum(worked) / A.nnz)
        assert cluster.plan(A, scheme=scheme).summary()["heaviest_block_nnz"]["chosen"] == max(M.block_nnz)
    long = sp.eye_array(2_000_000, format="csc")
    assert (small["suits"], cluster.plan(long, layout="contiguous").summary()["suits"]) == (
        "min-weight",
        "hedged",
    )
    assert list(cluster.plan(A, privacy=1).summary()["schemes"]) == ["min-weight"]
