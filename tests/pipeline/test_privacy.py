"""The curious worker's view, from exactly the bytes that it is given.

Where masks come from the operating system, a statistical test cannot be seeded. So each allows six standard
deviations or more.
"""

import json
from itertools import combinations

import numpy as np
import pytest
import safetensors.numpy
import scipy.sparse as sp
from scipy import stats

import kofn
from kofn._surroundings import Entropy
from kofn.coding.masks import secret_residues
from kofn.kernels.residues import NUMBER, Residues, lanes
from tests.simulation import simulated_cluster
from tests.support import error, problem

PRIMES = [2**29 - c for c in (3, 33, 43, 63)]
P = PRIMES[1]
pytestmark = pytest.mark.filterwarnings("ignore:with privacy=")


def given_to(M, worker):
    return [
        bytes(M._session.backend.store.get(f"{M._manifest.encoding.folder(stripe.label)}worker-{worker}"))
        for stripe in M._manifest.stripes
    ]


def header(block):
    parsed = json.loads(block[8 : 8 + int.from_bytes(block[:8], "little")])
    del parsed["__metadata__"]["xxh3"]
    return parsed


def seen_by(M, worker):
    """The worker's only stripe modulo the prime P, as Python integers, read without any of kofn's code."""
    (block,) = given_to(M, worker)
    form, tensors = (
        json.loads(header(block)["__metadata__"]["fields"])["matrix"],
        safetensors.numpy.load(block),
    )
    if form["layout"] == "dense":
        return tensors["0"][..., 1].astype(object)
    kind = sp.csr_array if form["layout"] == "csr" else sp.csc_array
    return (
        kind((tensors["0"][:, 1], tensors["1"], tensors["2"]), shape=form["shape"]).toarray().astype(object)
    )


def rank(vectors):
    """In the field, by elimination on Python integers."""
    found, rest = 0, list(vectors)
    while rest:
        if (row := rest.pop()).any():
            j = np.flatnonzero(row)[0]
            found, rest = found + 1, [(other * row[j] - row * other[j]) % P for other in rest]
    return found


def test_under_a_full_mask_a_zero_matrix_and_a_real_one_look_alike(real_cluster, monkeypatch):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 2000)
    A = sp.csc_array(np.triu(problem(200, 200, density=0.5)[0].toarray()))
    zero, real = (real_cluster.encode(matrix, product="both", privacy=1, seed=1) for matrix in (0 * A, A))
    for worker in range(12):
        views = given_to(zero, worker), given_to(real, worker)
        assert len(views[0]) > 2
        assert [(len(block), header(block)) for block in views[0]] == [(len(b), header(b)) for b in views[1]]
        values = [np.concatenate([safetensors.numpy.load(b)["0"].ravel() for b in view]) for view in views]
        assert stats.ks_2samp(*values).pvalue > 1e-9
        assert stats.kstest(values[1] / 2**29, "uniform").pvalue > 1e-9
        ones = ((values[1][:, None] >> np.arange(29)) & 1).mean(axis=0)
        assert abs(ones - 0.5).max() < 7 * 0.5 / np.sqrt(len(values[1]))


@pytest.mark.parametrize("density", [0.02, 0.3, 0.9])
def test_the_unmasked_share_is_one_minus_mu(cluster, density):
    A, x = problem(500, 400, density=0.1)
    with pytest.warns(kofn.KofnWarning, match="entries are visible"):
        M = cluster.encode(A, 12, 3, privacy=density)
    # Four stragglers and no mask give the same blocks and coefficients as three and one mask.
    plain, masked = seen_by(cluster.encode(A, 12, 4, exact=True), 5), seen_by(M, 5)
    coded = plain != 0
    slack = 3 / np.sqrt(coded.sum())
    assert (masked == plain)[coded].mean() == pytest.approx(1 - density, abs=slack)
    assert M.privacy.unmasked == pytest.approx(1 - density, abs=slack)
    assert M.privacy.growth == pytest.approx((masked != 0).sum() / coded.sum(), rel=0.1)
    assert M.privacy.leak_bits == pytest.approx(
        4 * 0.1 * (1 - density) * (500 * 400 / 8) * (58 if density > 0.4 else 116)
    )
    assert error(M.T @ x, A, x) < 1e-9


@pytest.mark.parametrize("density", [0.5, 1])
@pytest.mark.parametrize("T", [1, 2, 3])
def test_t_workers_cannot_cancel_the_masks_and_one_more_can(cluster, T, density):
    # Of a zero matrix, workers hold masks alone: they cancel them iff their blocks are dependent.
    M = cluster.encode(np.zeros((40, 12)), 8, 1, privacy=density, colluders=T)
    views = [seen_by(M, worker).ravel() for worker in range(8)]
    assert {rank(some) for some in combinations(views, T)} == {T}
    assert {rank(some) for some in combinations(views, T + 1)} == {T}
    assert all(((view != 0) == (views[0] != 0)).all() for view in views)


def test_one_colluder_too_many_sees_where_the_matrix_is(cluster):
    A = np.zeros((40, 6))
    A[7] = 1
    M = cluster.encode(A, 8, 1, privacy=1)
    a, b = seen_by(M, 0)[0], seen_by(M, 3)[0]
    assert np.flatnonzero((a * b[0] - b * a[0]) % P).tolist() == [7]


def test_masks_are_fresh_under_a_seed_and_are_not_kept(tmp_path):
    with kofn.local(tmp_path) as cluster, kofn.local() as another:
        first, *later = (
            place.encode(np.zeros((200, 4000)), privacy=1, seed=7) for place in (cluster, cluster, another)
        )
        for M in later:
            assert (first.code.generator == M.code.generator).all()
            ours, theirs = (safetensors.numpy.load(given_to(own, 0)[0])["0"] for own in (first, M))
            assert not (ours == theirs).all(axis=-1).any()  # An entry has a residue for each of two primes.
            assert (seen_by(first, 0) == seen_by(M, 0)).sum() < 3  # Of 100,000, each by a chance of 2⁻²⁹.
        others = [path for path in tmp_path.rglob("*") if path.is_file() and "worker-" not in path.name]
        assert sum(path.stat().st_size for path in others) < len(given_to(first, 0)[0]) / 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"privacy": 1.5}, "privacy.*from 0 to 1, not 1.5"),
        ({"colluders": 2}, "without privacy"),
        ({"privacy": 1, "colluders": 0}, "colluders.*not 0"),
        (
            {"privacy": 1, "stragglers": 3, "colluders": 4},
            "at most 2 stragglers, or at most 3 colluders, or at least 14",
        ),
        ({"privacy": 1}, "masks would take .*TB.*lower privacy"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(tmp_path, settings, message):
    with simulated_cluster(tmp_path) as cluster, pytest.raises(kofn.InputError, match=message):
        cluster.encode(sp.eye_array(500_000), **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("density", [0.1, 0.4, 0.5, 0.9, 1])
def test_a_masked_block_takes_at_most_8_bytes_an_entry(cluster, density):
    M = cluster.encode(problem(400, 320, density=0.002)[0], 12, 3, privacy=density)
    assert len(given_to(M, 0)[0]) < 8 * 400 * 40 + 1000


@pytest.mark.parametrize("settings", [{"privacy": 1}, {"privacy": 0.2}, {"exact": True}])
def test_a_block_is_shown_modulo_the_first_two_primes(cluster, settings):
    M = cluster.encode(problem(30, 20)[0], 6, 1, **settings)
    assert (M.block(2).toarray() % P == seen_by(M, 2)).all()
    assert PRIMES[0] * P / 2 < M.block(2).max() < PRIMES[0] * P


def test_a_residue_beyond_its_prime_is_drawn_again():
    class Unlucky(Entropy):
        draws = iter([[PRIMES[0] - 1, PRIMES[1], PRIMES[2] - 1, 2**29 - 1], [PRIMES[1], 7], [5]])

        def read(self, count):
            return (np.array(next(self.draws), np.uint32) << 3).tobytes()

    drawn = secret_residues(1, NUMBER, Residues(), Unlucky())
    assert lanes(drawn).tolist() == [[PRIMES[0] - 1, 5, PRIMES[2] - 1, 7]]
