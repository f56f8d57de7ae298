"""Each fault of a worker or of the store ends in the right product or a named error."""

import gc

import pytest

import kofn
from kofn.storage.records import VERSION
from tests.backends.faults import disk_full, kill_encoder
from tests.simulation import held_back, simulated_cluster
from tests.support import error, eventually, problem

A, x = problem()
NEVER = 3600


@pytest.fixture
def own(tmp_path):
    with simulated_cluster(tmp_path) as cluster:
        yield cluster


def files(root):
    return {path for path in root.rglob("*") if path.is_file()}


def test_any_s_workers_may_be_slow_dead_or_lying(cluster):
    run = cluster.encode(A).multiply(x, slow={3: NEVER}, fail=[5], corrupt=[7])
    assert (run.late, run.dead, run.wrong) == ([3], [5], [7])
    assert error(run.y, A, x) < 1e-9


def test_too_many_failures_end_the_run_while_others_still_sleep(cluster):
    asleep = dict.fromkeys(range(4, 12), NEVER)
    with pytest.raises(
        kofn.TooManyFailures, match=r"worker 0: its process died.*worker 3: its result failed"
    ):
        cluster.encode(A).multiply(x, fail=[0, 1], corrupt=[2, 3], slow=asleep, timeout=60)


def test_too_many_sleepers_meet_the_deadline(cluster):
    with pytest.raises(kofn.DeadlineExceeded, match=r"workers \[0, 1, 2, 3\] did not answer"):
        cluster.encode(A).multiply(x, slow=dict.fromkeys(range(4), NEVER), timeout=60)


@pytest.mark.filterwarnings("ignore:.*did without it:kofn.KofnWarning")
def test_damaged_missing_and_newer_blocks_are_stragglers(own, tmp_path):
    M = own.encode(A, name="a")
    block = {i: next(tmp_path.rglob(f"worker-{i}")) for i in range(4)}
    block[0].write_bytes(block[0].read_bytes()[:-1] + b"\xff")
    block[1].write_bytes(block[1].read_bytes().replace(b'"kofn":"%d"' % VERSION, b'"kofn":"9"'))
    block[2].unlink()
    assert error(M.T @ x, A, x) < 1e-9
    with pytest.raises(kofn.TooManyFailures, match=r"checksum.*version 9.*upgrade kofn.*does not exist"):
        M.multiply(x, fail=[3])


def test_a_damaged_manifest_is_named_and_can_be_replaced(own, tmp_path):
    own.encode(A, name="a")
    (tmp_path / "matrices/a/manifest").write_bytes(b"junk")
    with pytest.raises(kofn.DamagedRecord, match="matrices/a/manifest"):
        own.open("a")
    assert error(own.encode(A, name="a").T @ x, A, x) < 1e-9


@pytest.mark.parametrize("writes", [6, 16], ids=["among the blocks", "before the manifest"])
def test_a_killed_encoder_publishes_nothing(own, tmp_path, writes):
    own.encode(A, name="old")
    for name in ("old", "new"):
        kill_encoder(tmp_path, name, after=writes)
    assert error(own.open("old").T @ x, A, x) < 1e-9
    with pytest.raises(kofn.NotFound):
        own.open("new")
    assert error(own.encode(A, name="new").T @ x, A, x) < 1e-9


@pytest.mark.parametrize("room", [0, 7, 16])
def test_a_full_disk_loses_nothing_and_leaves_nothing(own, tmp_path, room):
    own.encode(A, name="a")
    before = files(tmp_path)
    with disk_full(tmp_path, after=room):
        with pytest.raises(kofn.StoreError, match="No space left on device; free some space"):
            own.encode(2 * A, name="a")
        with pytest.raises(kofn.StoreError, match="No space left"):
            own.open("a").multiply(x)
    assert files(tmp_path) == before
    assert error(own.open("a").T @ x, A, x) < 1e-9


@pytest.mark.parametrize("name", ["..", "../a", "a/b", "/etc", "a\\b", "", ".hidden", "a\n", "a*", "a" * 101])
def test_names_cannot_leave_their_folder(own, tmp_path, name):
    for use in (lambda: own.encode(A, name=name), lambda: own.open(name), lambda: own.cancel(name)):
        with pytest.raises(kofn.InputError, match="cannot name"):
            use()
    assert not files(tmp_path)


def test_a_worker_that_is_told_to_fail_is_dead_though_the_run_ends_before_that_is_heard(cluster):
    with held_back(cluster, 11, until_heard=[11]):
        assert cluster.encode(A).multiply(x, fail=[11]).dead == [11]


def test_a_waiting_run_shows_its_workers_and_can_be_cancelled(own):
    seen = []

    def look_and_cancel():
        seen.extend(own.runs(1))
        own.cancel(seen[0].id)

    own._backend.clock.start(look_and_cancel, after=10)
    with pytest.raises(kofn.Cancelled):
        own.encode(A).multiply(x, slow=dict.fromkeys(range(4), NEVER))
    assert (seen[0].state, seen[0].having("late")) == ("running", [0, 1, 2, 3])


def test_a_run_that_has_no_record_yet_does_not_hide_the_latest_one(own, tmp_path):
    run = own.multiply(A, x)
    (tmp_path / "runs" / "29990101-000000-0000000000").mkdir()
    assert [report.id for report in own.runs(1)] == [run.id]


def test_a_name_without_its_at_sign_is_pointed_out(own):
    own.encode(A, 2, name="bridge")
    with pytest.raises(kofn.NotFound, match="write @bridge"):
        own.multiply("bridge", x)


def test_the_timeout_is_that_of_every_product_of_a_matrix(cluster):
    M = cluster.encode(A, product="both")
    transposed, M.timeout = M.T, 0
    for product in (
        lambda: transposed @ x,
        lambda: M.H @ x,
        lambda: M.multiply(x),
        lambda: cluster.multiply(M, x),
    ):
        with pytest.raises(kofn.DeadlineExceeded):
            product()
    with pytest.raises(kofn.InputError, match="timeout must be"):
        M.timeout = "soon"


def test_an_unnamed_matrix_goes_when_it_is_closed_or_its_last_handle_goes(own, tmp_path):
    M = own.encode(A)
    transposed = M.T
    M.close()
    assert not list(tmp_path.rglob("worker-*"))
    for use in (
        lambda: transposed @ x,
        lambda: M.multiply(x),
        lambda: own.multiply(M, x),
        lambda: M.block(0),
    ):
        with pytest.raises(kofn.InputError, match="has been closed"):
            use()
    adjoint = own.encode(A).H
    gc.collect()
    assert error(adjoint @ x, A, x) < 1e-9
    assert error(own.multiply(own.encode(A), x).y, A, x) < 1e-9
    del adjoint
    gc.collect()
    eventually(lambda: not list(tmp_path.rglob("worker-*")))
