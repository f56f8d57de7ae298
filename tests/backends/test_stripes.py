"""Matrices in several stripes and shards, and results too large to hold."""

import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from kofn.storage.cache import Cache
from tests.simulation import simulated_cluster
from tests.support import error, problem


@pytest.fixture(params=["held", "spilled"])
def small_limits(request, monkeypatch):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 150)
    if request.param == "spilled":
        monkeypatch.setattr("kofn.pipeline.product.operands.HELD_BYTES", 0)


def check_both_products(M, A):
    for product, matrix in (("ATx", A), ("Ax", A.T)):
        x = np.random.default_rng(0).standard_normal((matrix.shape[0], 2))
        run = M.multiply(x, product=product, corrupt=[1], fail=[2])
        assert 1 not in run.used
        assert error(run.y, matrix, x) < 1e-9


def test_stripes(cluster, small_limits, mode):
    A, _ = problem(dtype=complex)
    M = cluster.encode(A, product="both", **mode)
    assert M.summary()["stripes"] >= 6
    assert M.block(3).nnz == M.block_nnz[3]
    check_both_products(M, A)


def test_a_directory_of_shards_real_and_complex(cluster, small_limits, mode, tmp_path):
    shards = [problem(60, 1 + 5 * (i % 4), dtype=complex if i == 4 else float, seed=i)[0] for i in range(12)]
    for i, shard in enumerate(shards):
        sp.save_npz(tmp_path / f"part-{i}.npz", shard)
    (tmp_path / "_SUCCESS").touch()  # Only tables are cut between their lines.
    check_both_products(cluster.encode(tmp_path, 8, 2, product="both", **mode), sp.hstack(shards))


def test_shards_that_do_not_match_leave_nothing(tmp_path):
    (tmp_path / "shards").mkdir()
    with simulated_cluster(tmp_path / "store") as cluster:
        with pytest.raises(kofn.InputError, match="holds no files"):
            cluster.encode(tmp_path / "shards")
        for name, rows in (("a", 60), ("b", 61)):
            sp.save_npz(tmp_path / "shards" / name, problem(rows)[0])
        with pytest.raises(kofn.InputError, match=r"a.npz has 60 and .*b.npz has 61"):
            cluster.encode(tmp_path / "shards", name="a")
        (tmp_path / "shards/c").mkdir()
        with pytest.raises(kofn.InputError, match="holds the folder c"):
            cluster.encode(tmp_path / "shards")
    assert not list(tmp_path.rglob("worker-*"))


def test_a_worker_keeps_what_fits_and_streams_the_rest():
    cache, loaded = Cache(budget=30), []

    def scan(encoding, stripes):
        loaded.clear()
        for stripe in stripes:
            cache.get(encoding, stripe, lambda stripe=stripe: (loaded.append(stripe), 10))
        return "".join(loaded)

    assert [scan("one", "abcde"), scan("one", "abcde")] == ["abcde", "de"]
    assert [scan("two", "abc"), scan("two", "abc"), scan("one", "a")] == ["abc", "", "a"]
