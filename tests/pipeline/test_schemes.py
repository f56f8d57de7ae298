"""Every scheme through the one pipeline, and what the decoder makes of a poor set."""

from itertools import combinations

import numpy as np
import pytest

import kofn
from kofn.coding.schemes import SCHEMES
from kofn.pipeline.model.report import Report
from tests.pipeline.rig import Rig
from tests.support import error, problem

A, x = problem(60, 200)
pytestmark = pytest.mark.filterwarnings("ignore:the .* code for")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("n", "s", "mode"),
    [
        (2, 1, {}),
        (5, 0, {}),
        (6, 2, {}),
        (7, 3, {}),
        (9, 2, {}),
        (6, 2, {"exact": True}),
        (6, 1, {"privacy": 1, "colluders": 2}),
    ],
)
def test_every_allowed_set_decodes(cluster, scheme, n, s, mode):
    if scheme == "uncoded":
        s, mode = 0, {"exact": bool(mode)}
    if scheme == "hedged":
        mode = {"exact": bool(mode)}
    rig = Rig(cluster.encode(A, n, s, scheme=scheme, **mode), x)
    assert max(error(rig.decode(chosen), A, x) for chosen in combinations(range(n), n - s)) < 1e-9


@pytest.mark.parametrize(
    "scheme", ["hedged", "cyclic", "scs", "class-based", "rkrp", "orthopoly", "polynomial"]
)
def test_the_heavier_schemes_may_lose_more_than_half(cluster, scheme):
    rig = Rig(cluster.encode(A, 7, 5, scheme=scheme), x)
    assert max(error(rig.decode(chosen), A, x) for chosen in combinations(range(7), 2)) < 1e-9


@pytest.mark.parametrize(
    ("scheme", "shape", "weights"),
    [
        ("cyclic", (12, 9), [4]),
        ("scs", (48, 36), [1, 1, 1, 36]),
        ("class-based", (48, 36), [1, 1, 1, 9]),
        ("replication", (36, 9), [1, 1, 1]),
        ("rkrp", (12, 9), [9]),
    ],
)
def test_shapes_and_the_last_workers_weights(scheme, shape, weights):
    code = kofn.Code.design(12, 3, scheme=scheme)
    assert (code.generator.shape, code.threshold) == (shape, 9)
    assert np.count_nonzero(code.rows(11), axis=1).tolist() == weights


def test_uncoded_waits_for_all():
    assert kofn.Code.design(12, scheme="uncoded").threshold == 12
    with pytest.raises(kofn.InputError, match="at most 0 stragglers, or another scheme"):
        kofn.Code.design(12, 3, scheme="uncoded")


def test_a_hundred_workers(cluster):
    M = cluster.encode(A, 100, 10)
    assert "estimate" in repr(M.code)
    rig, rng = Rig(M, x), np.random.default_rng(0)
    for chosen in [range(10, 100), *(rng.permutation(100)[:90].tolist() for _ in range(20))]:
        assert error(rig.decode(chosen), A, x) < 1e-9


def test_a_poor_set_waits_for_a_spare_result_which_mends_it(cluster):
    rig = Rig(cluster.encode(A, 30, 5, scheme="orthopoly"), x)
    found = []
    for results in (rig.results[5:], rig.results[5:] + rig.results[2:3]):
        collector = rig.collector(results)
        patient, y = not collector.step(rig.now).ready, rig.product(collector)
        report = collector.describe(Report("id", "A", 0))
        rows = rig.job.manifest.encoding.code.rows(*report.having("used"))
        assert report.condition == pytest.approx(np.linalg.cond(rows), rel=1e-3)
        assert report.error_estimate / 1000 < error(y, A, x) < report.error_estimate
        found.append((patient, len(report.warnings), error(y, A, x) < 1e-10))
    assert found == [(True, 1, False), (True, 0, True)]
    assert rig.collector(rig.results[2:]).step(rig.now).ready


def test_a_scheme_too_ill_conditioned_says_so_and_gives_no_garbage(cluster):
    with pytest.warns(kofn.KofnWarning, match="too ill-conditioned"):
        M = cluster.encode(A, 50, 12, scheme="polynomial")
    with pytest.raises(kofn.InaccurateProduct, match="condition number"):
        M.multiply(x, fail=range(12))
