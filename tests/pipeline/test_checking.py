"""A wrong result is one more straggler, and a right one raises no alarm."""

from itertools import combinations

import numpy as np
import pytest
from msgspec.structs import replace

import kofn
from kofn._surroundings import Entropy
from kofn.coding.floating import Floating
from kofn.kernels.residues import PRIMES, lanes
from kofn.pipeline.decode.coded_view import CodedView
from kofn.pipeline.decode.solve import Solver
from kofn.pipeline.model.check_records import SpareChecks
from kofn.pipeline.model.messages import ResultTile
from kofn.pipeline.model.report import Report
from kofn.storage import keys, records
from tests.pipeline.rig import Rig
from tests.simulation import held_back, simulated_cluster
from tests.support import data_files, error, problem, public_matrix, quick_layout


@pytest.fixture(scope="module")
def batch(mode, cluster):
    A, _ = problem()
    x = np.random.default_rng(0).standard_normal((60, 3)) * [1e-100, 1, 1e100]
    return A, x, Rig(cluster.encode(A, **mode), x)


def packed(result, **changes):
    return b"".join(records.pack(replace(result, **changes)))


def nudged(result, place, amount):
    """A result with one entry changed. In exact arithmetic an ``amount`` that is no integer stands for 1."""
    values = result.values[0].copy()
    if values.dtype.kind in "fc":
        values[place] += amount
    else:  # The lie is in the first prime alone.
        residues = lanes(values)[place]
        residues[0] = (int(residues[0]) + (amount if isinstance(amount, int) else 1)) % PRIMES[0]
    return packed(result, values=[values])


FAULTS = {
    "truncated": (lambda r: packed(r)[:-9], "damaged"),
    "empty": (lambda r: b"", "damaged"),
    "not a record": (lambda r: b"<html>503</html>", "damaged"),
    "too short": (lambda r: packed(r, values=[r.values[0][:-1]]), "shape"),
    "transposed": (lambda r: packed(r, values=[r.values[0].T]), "shape"),
    "no stripes": (lambda r: packed(r, values=[]), "0 stripes"),
    "another type": (lambda r: packed(r, values=[np.ones(r.values[0].shape, "i4")]), "int32"),
    "another job": (lambda r: packed(r, job="other"), "another job"),
    "another worker": (lambda r: packed(r, worker=5), "another job or worker"),
    "zeros": (lambda r: packed(r, values=[np.zeros_like(r.values[0])]), "failed the check"),
    "reordered": (lambda r: packed(r, values=[r.values[0][::-1]]), "failed the check"),
    "not a number": (lambda r: nudged(r, (0, 0), np.nan), "failed the check"),
    "infinite": (lambda r: nudged(r, (0, 0), np.inf), "failed the check"),
    "in the tiny vector": (lambda r: nudged(r, (1, 0), 1e-11), "failed the check"),
    "in the huge vector": (lambda r: nudged(r, (2, 2), 1e-11), "failed the check"),
}


@pytest.mark.parametrize(("damage", "cause"), FAULTS.values(), ids=FAULTS)
def test_a_bad_result_is_reported_and_left_out(batch, damage, cause):
    A, x, rig = batch
    collector = rig.collector(rig.results[1:9])
    rig.offer(collector, 0, damage(rig.results[0]))
    assert not collector.step(rig.now).decodable
    assert collector.tally.reports(ended=True)[0].state == "wrong"
    assert cause in collector.tally.lost[0]
    rig.offer(collector, 0, packed(rig.results[0]))
    assert not collector.step(rig.now).decodable
    rig.offer(collector, 11, packed(rig.results[11]))
    assert error(rig.product(collector), A, x) < 1e-9


def test_one_liar_too_many_ends_the_run_once_the_others_stall(batch):
    *_, rig = batch
    collector = rig.collector()
    for result in rig.results[:4]:
        rig.offer(collector, result.worker, nudged(result, (0, 0), 1.0))
    stalled = collector.step(rig.now).again_at
    assert stalled < rig.now + 1
    with pytest.raises(kofn.TooManyFailures, match="worker 3: its result failed the check"):
        collector.step(stalled)


def test_the_product_itself_is_checked(batch, monkeypatch):
    *_, rig = batch
    inverse, condition = rig.view.invert(tuple(range(9)))
    monkeypatch.setattr(rig.view, "invert", lambda workers: (inverse[::-1], condition))
    with pytest.raises(kofn.InaccurateProduct):
        rig.decode(range(9))


@pytest.mark.parametrize("heard", [9, 12])
@pytest.mark.parametrize("cancelling", ["in the results", "in y"])
def test_liars_whose_errors_cancel_in_a_plain_sum_are_all_named(batch, heard, cancelling):
    A, x, rig = batch
    lies = np.array([1, 1, -2])
    if cancelling == "in y" and not rig.view.code.exact:
        effects = np.linalg.pinv(rig.view.code.generator[:heard]).sum(axis=0)[:3]
        lies = 1e-3 * lies / effects
    collector = rig.collector(rig.results[3:heard])
    for result, lie in zip(rig.results, lies.tolist(), strict=False):
        rig.offer(collector, result.worker, nudged(result, (0, 1), lie))
    collector.step(rig.now)
    assert sorted(collector.tally.lost) == [0, 1, 2]
    for result in rig.results[heard:]:
        rig.offer(collector, result.worker, packed(result))
    assert error(rig.product(collector), A, x) < 1e-9


def test_a_spare_result_that_lies_is_named(batch):
    *_, rig = batch
    collector = rig.collector(rig.results[:11])
    rig.offer(collector, 11, nudged(rig.results[11], (0, 0), 1e-9))
    assert collector.step(rig.now).ready
    assert list(collector.tally.lost) == [11]


@pytest.fixture
def localisations(monkeypatch):
    """One entry for each time that the blocks' check vectors are read.

    The secrets are seeded, since a rare draw makes rounding alone call for them.
    """
    rng = np.random.default_rng(0)
    monkeypatch.setattr(Entropy, "generator", lambda self: rng)
    found, block_targets = [], CodedView.block_targets
    monkeypatch.setattr(CodedView, "block_targets", lambda view, x: found.append(1) or block_targets(view, x))
    return found


def test_a_known_liar_is_named_without_a_search_and_pardoned_when_it_stops(cluster, mode, localisations):
    A, x = problem()
    rig = Rig(cluster.encode(A, **mode), x, liars=[0])
    collector = rig.collector(rig.results[1:9])
    rig.offer(collector, 0, nudged(rig.results[0], (0, 0), 1e-3))
    assert not collector.step(rig.now).decodable
    rig.offer(collector, 9, packed(rig.results[9]))
    assert error(rig.product(collector), A, x) < 1e-9
    assert (list(collector.tally.lost), localisations) == ([0], [])
    assert error(rig.decode(range(9)), A, x) < 1e-9


def test_a_worker_that_lies_in_every_product_costs_one_localisation(cluster, localisations):
    A, x = problem()
    M = cluster.encode(A, exact=True)
    for _ in range(10):
        with held_back(cluster, 0, until_heard=[7]):
            run = M.multiply(x, corrupt=[7], fail=[1, 2])
        assert (run.wrong, error(run.y, A, x) < 1e-9) == ([7], True)
    assert len(localisations) == 1
    assert 7 in M.multiply(x, fail=[1, 2, 3]).used


def test_honest_products_of_a_long_x_never_read_the_blocks_check_vectors(cluster, localisations):
    A, x = problem(200_000, 300, density=0.01)
    rig = Rig(cluster.encode(A), x)
    rng = np.random.default_rng(0)
    for _ in range(20):
        assert error(rig.decode(rng.permutation(12)[:9]), A, x) < 1e-9
    # The secret weights may give a result so little say that rounding calls for one.
    assert len(localisations) <= 2


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("has_spares", [True, False])
def test_an_answer_with_no_say_in_the_whole_check_raises_no_alarm_and_cannot_lie(
    cluster, localisations, monkeypatch, has_spares, dtype
):
    """A matrix that was stored without spare checks pays for one localisation, which gives it some."""
    A, x = problem(dtype=dtype)
    blind = kofn.Code.design(12, 3).generator[1:9].sum(axis=0)  # Weights that leave worker 0 out.
    draw = Floating.freivalds_vector
    with monkeypatch.context() as patch:
        patch.setattr(Floating, "freivalds_vector", lambda *it: blind if it[1] == 9 else draw(*it))
        if not has_spares:
            patch.setattr(SpareChecks, "draw", lambda *given: None)
        M = cluster.encode(A)
    for _ in range(3):
        rig = Rig(M, x)
        assert error(rig.decode(range(9)), A, x) < 1e-9
    assert len(localisations) == (not has_spares)
    collector = rig.collector(rig.results[1:9])
    rig.offer(collector, 0, nudged(rig.results[0], (0, 0), 4 * rig.view.slacks[0] * rig.job.peaks[0]))
    collector.step(rig.now)
    assert list(collector.tally.lost) == [0]


def test_no_set_of_honest_answers_raises_an_alarm_on_a_tiny_matrix(cluster, localisations):
    A, x = problem(12, 9)
    rig = Rig(cluster.encode(A), x)
    for heard in combinations(rig.results, 9):
        assert rig.collector(heard).step(rig.now).decodable
    assert not localisations


@pytest.fixture(params=["missing", "damaged"])
def without_check_vectors(request, cluster):
    A, x = problem()
    rig = Rig(cluster.encode(A), x)
    [(key, _)] = rig.view.check_keys()
    rig.store.delete(key)
    if request.param == "damaged":
        rig.store.put(key, [b"damaged"])
    return A, x, rig, f"{rig.store.uri(key)} is {request.param}"


def test_a_false_alarm_needs_no_check_vectors_but_a_lie_does(without_check_vectors, monkeypatch):
    A, x, rig, cause = without_check_vectors
    infer = Solver.infer
    monkeypatch.setattr(Solver, "infer", lambda *given: infer(*given)._replace(tolerance=-1.0))
    for heard in (9, 12):
        collector = rig.collector(rig.results[:heard])
        assert error(rig.product(collector), A, x) < 1e-9 and not collector.tally.lost
        [warning] = collector.describe(Report("run", "a", rig.now)).warnings
        assert cause in warning
    collector = rig.collector(rig.results[1:9])
    rig.offer(collector, 0, nudged(rig.results[0], (0, 0), 1e-6))
    with pytest.raises(kofn.KofnError, match=cause):
        collector.step(rig.now)


def test_a_stall_needs_no_check_vectors(without_check_vectors, localisations):
    A, x, rig, _ = without_check_vectors
    collector = rig.collector(rig.results[:4])
    assert collector.step(collector.step(rig.now).again_at).again_at == rig.job.deadline
    for result in rig.results[4:9]:
        rig.offer(collector, result.worker, packed(result))
    assert error(rig.product(collector), A, x) < 1e-9 and len(localisations) == 1


def test_a_result_tile_that_is_changed_after_its_check_makes_its_worker_wrong(cluster, monkeypatch):
    monkeypatch.setattr("kofn.pipeline.product.operands.HELD_BYTES", 0)
    A, x = problem()
    rig = Rig(cluster.encode(A), x)
    collector = rig.collector(rig.results[:10])
    assert collector.step(rig.now).ready
    key = keys.owned(keys.tiles(rig.job.id, 0), 4)
    records.save(rig.store, key, ResultTile(records.load(rig.store, key, ResultTile).values + 1e-9))
    assert rig.product(collector) is None
    assert error(rig.product(collector), A, x) < 1e-9
    assert collector.tally.lost == {4: "it changed its result after the check"}


@pytest.mark.parametrize("path", data_files("matrices"))
def test_real_matrices_raise_no_false_alarm_and_small_lies_are_caught(path):
    A = public_matrix(path)
    rng = np.random.default_rng(0)
    with simulated_cluster() as cluster:
        M = cluster.encode(A, product="both", layout=quick_layout(A))
        for product, t in zip(("ATx", "Ax"), A.shape, strict=True):
            # Constant vectors make rounding errors add up instead of cancelling.
            wild = rng.standard_normal(t) * 10 ** rng.uniform(-9, 9, t)
            x = np.column_stack([np.ones(t), np.full(t, 0.1), np.full(t, 0.999), rng.random(t), wild])
            rig = Rig(M, x, product)
            for first in range(4):
                honest = rig.collector(rig.results[first:])
                assert honest.step(rig.now).decodable
                assert not honest.tally.lost
                liar = rig.collector(rig.results[first:11])
                rig.offer(liar, 11, nudged(rig.results[11], (0, 3), 1e-8))
                liar.step(rig.now)
                assert list(liar.tally.lost) == [11]
