"""Summed products: AᴴA x, and the product that a hedged matrix was not cut for."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import cg

import kofn
from kofn.coding.schemes import SCHEMES
from kofn.pipeline.decode.answers import Answer
from kofn.pipeline.decode.decoder import Doubt
from tests.pipeline.rig import Rig, whole
from tests.support import same_bits


def random(shape, dtype=float, density=1.0):
    return sp.random_array(
        shape, density=density, dtype=dtype, rng=np.random.default_rng(shape), format="csr"
    )


A, X, Z = random((300, 40), density=0.2), random((40, 3)).toarray() - 0.5, random((300, 3)).toarray() - 0.5
OPERANDS = {"gram": X, "ATx": Z}
seeded = settings(max_examples=25, phases=[Phase.generate])  # A smaller seed is no simpler.


def scipys(A, x, product):
    return A.conj().T @ (A @ x) if product == "gram" else A.T @ x if product == "ATx" else A @ x


def assert_close(y, A, x, product, tolerance=1e-13):
    expected = scipys(A, x, product)
    assert (y.shape, y.dtype) == (expected.shape, expected.dtype)
    assert abs(y - expected).max() <= tolerance * scipys(abs(A), abs(x), product).max()


def by_rows(cluster, A, n=4, s=2, **options):
    return cluster.encode(A, n, s, scheme="hedged", product="Ax", **options)


@pytest.fixture(scope="module")
def striped(cluster):
    """The name of A in several stripes, and the bits of its sums."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 800)
        M = by_rows(cluster, A, name="summed")
    assert M.summary()["stripes"] == 5
    sums = {product: M.multiply(x, product=product).y for product, x in OPERANDS.items()}
    for product, x in OPERANDS.items():
        assert_close(sums[product], A, x, product)
    yield M.name, sums
    cluster.remove(M.name)


@pytest.mark.parametrize("matrix_type", [float, complex])
@pytest.mark.parametrize("cut_for", ["Ax", "ATx", "both"])
def test_a_hedged_matrix_gives_every_product(cluster, matrix_type, cut_for):
    B = random((90, 70), matrix_type, 0.2)
    M = cluster.encode(B, 4, 1, scheme="hedged", product=cut_for)
    for vector_type in (float, complex):
        x, z = (random((length, 3), vector_type).toarray() for length in (70, 90))
        assert_close(M.gram @ x, B, x, "gram")
        assert_close(M.gram @ x[:, 0], B, x[:, 0], "gram")
        assert_close(M @ x, B, x, "Ax")
        assert_close(M.T @ z, B, z, "ATx")


@pytest.mark.parametrize("dtype", [float, complex])
def test_gram_takes_two_steps_on_a_coded_matrix(cluster, mode, dtype):
    B, x = random((30, 20), dtype, 0.3), random((20, 2), dtype).toarray()
    M = cluster.encode(B, 8, 2, product="gram", **mode)
    assert_close(M.multiply(x, product="gram", corrupt=[0], fail=[1]).y, B, x, "gram", 1e-8)


def test_gram_of_whole_numbers_is_exact(cluster):
    B, v = np.arange(60).reshape(10, 6) ** 3 - 999, np.arange(6) - 2
    M = cluster.encode(B, 4, 1, scheme="hedged", product="gram", exact=True)
    assert M.multiply(v, product="gram", corrupt=[2]).y.tolist() == (B.T @ (B @ v)).tolist()


@pytest.mark.parametrize("options", [{}, {"scheme": "hedged", "exact": True}])
def test_a_matrix_that_cannot_sum_says_how_to_encode_it(cluster, options):
    M = cluster.encode(A, 4, 1, product="Ax", **options)
    for product, x in OPERANDS.items():
        with pytest.raises(kofn.InputError, match="encode it with product='both'"):
            M.multiply(x, product=product)


def test_gram_is_an_operator_for_scipys_solvers_and_checks_its_operand(cluster):
    M, b = by_rows(cluster, A), Z[:, 0]
    solution, status = cg(M.gram, M.T @ b, rtol=1e-12)
    assert (status, M.gram.shape) == (0, (40, 40))
    np.testing.assert_allclose(solution, np.linalg.lstsq(A.toarray(), b)[0], atol=1e-9)
    with pytest.raises(kofn.InputError, match="40"):
        M.multiply(Z, product="gram")
    with pytest.raises(kofn.InputError, match="sparse"):
        M.multiply(sp.eye_array(40), product="gram", sparse=True)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", ["symmetric", "complex symmetric", "hermitian"])
def test_a_symmetric_matrix_gives_every_product_from_one_set_of_blocks(cluster, scheme, kind):
    B, x = (
        random((30, 30), float if kind == "symmetric" else complex, 0.2),
        random((30, 2), complex).toarray(),
    )
    B = B + (B.conj().T if kind == "hermitian" else B.T)
    for cut_for in ("Ax", "ATx"):
        M = cluster.encode(B, 4, int(scheme != "uncoded"), scheme=scheme, product=cut_for)
        assert M.summary()["stripes"] == 1
        for product in ("Ax", "ATx", "gram"):
            assert_close(M.multiply(x, product=product).y, B, x, product, 1e-9)


@seeded
@given(st.sampled_from(list(OPERANDS)), st.integers(1, 13), st.integers(0, 2**32))
def test_each_piece_is_added_once_and_the_bits_depend_on_neither_n_nor_who_answers(
    cluster, striped, product, n, seed
):
    (name, sums), rng = striped, np.random.default_rng(seed)
    rig = Rig(cluster.open(name, workers=n), OPERANDS[product], product)
    faulty = rng.permutation(n)[: rng.choice([n - 1, rng.integers(n)])]
    fates = rng.choice(["silent", "dead", "late"], len(faulty))
    collector = rig.finish(rng=rng, **{fate: faulty[fates == fate].tolist() for fate in set(fates)})
    assert same_bits(whole(collector), sums[product])
    nodes = [answer.assignment.nodes[i] for answer, taken in collector._judge.chosen.items() for i in taken]
    chosen = [piece for node in sorted(nodes) for piece in range(*node)]
    assert [piece for piece in chosen if piece in rig.view.pieces.wanted] == sorted(rig.view.pieces.wanted)


@seeded
@given(st.sampled_from(list(OPERANDS)), st.integers(1, 2), st.integers(3, 9), st.integers(0, 2**32))
def test_liars_never_enter_a_sum_and_nobody_else_is_blamed(cluster, striped, product, count, n, seed):
    (name, sums), rng = striped, np.random.default_rng(seed)
    workers, known = rng.permutation(n).tolist(), rng.permutation(n)[: rng.integers(3)].tolist()
    rig = Rig(cluster.open(name, workers=n), OPERANDS[product], product, liars=known)
    collector = rig.finish(rng=rng, lying=workers[:count], late=workers[rng.integers(n) :][:1])
    assert same_bits(whole(collector), sums[product])
    assert set(collector.tally.lost) <= set(workers[:count])


def test_two_liars_that_agree_do_not_outvote_the_third_worker(cluster):
    rig = Rig(by_rows(cluster, A, n=3), X, "gram")
    collector, left, right = rig.collector(), (0, 64), (64, 96)  # Two subtrees, which have all pieces.
    # All three differ on the left. Only the liars have been heard on the right, and they agree.
    said = {0: {left: 0}, 1: {left: 1, right: 1}, 2: {left: 2, right: 1}}

    def answer(worker, errors):
        order = rig.job.order(worker, 1, (0, 0), tuple(errors), rig.now)
        found = Answer(rig.view, rig.job, rig.view.assignments.assignment(order), rig.work(order))
        found.projected = found.projected + np.array([*errors.values()])[:, None]
        return found

    voter, answers = collector._judge, [answer(*each) for each in said.items()]
    assert voter.review(answers) == [] and voter.doubts == [Doubt(right, frozenset({1, 2}))]
    assert voter.review([*answers, answer(0, {right: 0})]) == [1, 2]


@pytest.mark.parametrize("liars", [[0], [3], [1, 4]])
def test_liars_that_answer_in_time_are_named(cluster, striped, liars):
    name, sums = striped
    collector = Rig(cluster.open(name, workers=6), X, "gram").finish(lying=liars)
    assert same_bits(whole(collector), sums["gram"])
    assert sorted(collector.tally.lost) == liars


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("product", OPERANDS)
def test_workers_that_are_slow_dead_or_lying_change_no_bit(cluster, striped, monkeypatch, product, tiled):
    name, sums = striped
    if tiled:
        monkeypatch.setattr("kofn.pipeline.product.operands.HELD_BYTES", 0)
    for faults in ({}, {"fail": [0, 1, 3]}, {"corrupt": [1], "slow": {2: 3600}}):
        run = cluster.open(name).multiply(OPERANDS[product], product=product, timeout=60, **faults)
        assert same_bits(run.y, sums[product])


@pytest.mark.parametrize("cut_for", ["Ax", "ATx"])
@pytest.mark.parametrize("last_type", [float, complex])
def test_shards_and_row_panels(cluster, monkeypatch, cut_for, last_type):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 600)
    shards = [random((rows, 5), density=0.9) for rows in range(95, 104)] + [random((9, 5), last_type)]
    B = sp.vstack(shards, format="csr")
    M = cluster.encode(iter(shards), 4, 1, scheme="hedged", product=cut_for, shards="rows")
    assert M.summary()["stripes"] > 4
    assert cut_for == "Ax" or len({stripe.inputs for stripe in M._manifest.stripes}) > 1
    for product, length in (("gram", 5), ("Ax", 5), ("ATx", 900)):
        x = random((length, 2)).toarray()
        y = M.multiply(x, product=product).y
        assert_close(y, B, x, product)
        assert same_bits(M.multiply(x, product=product, corrupt=[0], timeout=60).y, y)


@pytest.mark.parametrize(
    "B",
    [np.ones((1, 1)), np.zeros((3, 2)), np.ones((2, 30)), np.eye(500, 7, -300), np.eye(7, 500, 300)],
    ids=["one entry", "no entry", "wide", "empty rows", "empty columns"],
)
@pytest.mark.parametrize("cut_for", ["Ax", "ATx"])
def test_tiny_matrices_and_empty_pieces(cluster, B, cut_for):
    M = cluster.encode(B, 5, 2, scheme="hedged", product=cut_for)
    for product in ("gram", "Ax", "ATx"):
        x = np.arange(1.0, 1 + B.shape[product != "ATx"])
        for faults in ({}, {"corrupt": [0], "slow": {2: 3600}}):
            y = M.multiply(x, product=product, timeout=60, **faults).y
            assert y.tolist() == scipys(B, x, product).tolist()


@pytest.mark.parametrize("matrix_scale", [1e-140, 1e-50, 1e50, 1e140])
@pytest.mark.parametrize("vector_scale", [0, 1e-20, 1e20])
@pytest.mark.filterwarnings("ignore:x was divided")
def test_extreme_scales_raise_no_false_alarm(cluster, matrix_scale, vector_scale):
    M = by_rows(cluster, A * matrix_scale)
    for product, x in OPERANDS.items():
        run = M.multiply(x * vector_scale, product=product)
        assert run.wrong == []
        assert_close(run.y, A * matrix_scale, x * vector_scale, product)


def test_what_gram_moves_does_not_grow_with_the_rows(cluster):
    def moved(B):
        collector = Rig(by_rows(cluster, B), X, "gram").finish()
        return collector.describe(kofn.Report("id", "A", 0)).moved

    tall = random((3000, 40), density=0.5)
    assert moved(tall[:300]) <= 4 * 3 * X.nbytes  # Each worker gets x, and gives two subtrees.
    assert moved(tall) == moved(tall[:300])
