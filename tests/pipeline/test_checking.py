"""A wrong result is one more straggler, and a right one raises no alarm."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from msgspec.structs import replace

import kofn
from kofn.backends.gather import assemble
from kofn.storage import records
from tests.pipeline.rig import Rig
from tests.support import data_files, error, problem


@pytest.fixture(scope="module")
def batch(mode, cluster):
    A, _ = problem()
    x = np.random.default_rng(0).standard_normal((60, 3)) * [1e-100, 1, 1e100]
    return A, x, Rig(cluster.encode(A, **mode), x)


def packed(result, **changes):
    return b"".join(records.pack(replace(result, **changes)))


def nudged(result, place, amount):
    values = result.values[0].copy()
    values[place] += amount if values.dtype == float else 1
    return packed(result, values=[values])


FAULTS = {
    "truncated": (lambda r: packed(r)[:-9], "damaged"),
    "empty": (lambda r: b"", "damaged"),
    "not a record": (lambda r: b"<html>503</html>", "damaged"),
    "too short": (lambda r: packed(r, values=[r.values[0][:-1]]), "shape"),
    "transposed": (lambda r: packed(r, values=[r.values[0].T]), "shape"),
    "no stripes": (lambda r: packed(r, values=[]), "0 stripes"),
    "another type": (lambda r: packed(r, values=[r.values[0].astype("i4")]), "int32"),
    "another job": (lambda r: packed(r, job="other"), "another job"),
    "another worker": (lambda r: packed(r, worker=5), "another job or worker"),
    "zeros": (lambda r: packed(r, values=[0 * r.values[0]]), "failed the check"),
    "reordered": (lambda r: packed(r, values=[r.values[0][::-1]]), "failed the check"),
    "not a number": (lambda r: nudged(r, (0, 0), np.nan), "failed the check"),
    "infinite": (lambda r: nudged(r, (0, 0), np.inf), "failed the check"),
    "in the tiny vector": (lambda r: nudged(r, (1, 0), 1e-11), "failed the check"),
    "in the huge vector": (lambda r: nudged(r, (2, 2), 1e-11), "failed the check"),
}


@pytest.mark.parametrize(("spoil", "cause"), FAULTS.values(), ids=FAULTS)
def test_a_bad_result_is_reported_and_left_out(batch, spoil, cause):
    A, x, rig = batch
    decoder = rig.decoder(rig.results[1:9])
    decoder.offer(0, spoil(rig.results[0]))
    assert decoder.heard[0].state == "wrong"
    assert cause in decoder.heard[0].cause
    decoder.offer(0, packed(rig.results[0]))
    assert not decoder.ready
    decoder.offer(11, packed(rig.results[11]))
    assert decoder.ready
    assert error(assemble(decoder), A, x) < 1e-9


def test_one_liar_too_many_ends_the_run(batch):
    *_, rig = batch
    decoder = rig.decoder()
    for result in rig.results[:4]:
        assert not decoder.ready
        decoder.offer(result.worker, nudged(result, (0, 0), 1.0))
    with pytest.raises(kofn.TooManyFailures, match="worker 3: its result failed the check"):
        _ = decoder.ready


def test_the_product_itself_is_checked(batch, monkeypatch):
    *_, rig = batch
    decoder = rig.decoder(rig.results[:9])
    used, inverse, condition = decoder._solve()
    monkeypatch.setattr(decoder, "_solve", lambda: (used, inverse[::-1], condition))
    with pytest.raises(kofn.InaccurateProduct):
        assemble(decoder)


@pytest.mark.parametrize("path", data_files("matrices"))
def test_real_matrices_raise_no_false_alarm_and_small_lies_are_caught(path):
    A = sp.csc_array(scipy.io.mmread(path))
    rng = np.random.default_rng(0)
    with kofn.local() as cluster:
        M = cluster.encode(A, product="both")
        for product, t in zip(("ATx", "Ax"), A.shape, strict=True):
            # Constant vectors make rounding errors add up instead of cancelling.
            wild = rng.standard_normal(t) * 10 ** rng.uniform(-9, 9, t)
            x = np.column_stack([np.ones(t), np.full(t, 0.1), np.full(t, 0.999), rng.random(t), wild])
            rig = Rig(M, x, product)
            assert {entry.state for entry in rig.decoder(rig.results).heard.values()} == {"used"}
            liar = rig.decoder()
            liar.offer(0, nudged(rig.results[0], (0, 3), 1e-8))
            assert liar.heard[0].state == "wrong"
