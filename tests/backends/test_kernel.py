"""Whole products keep scipy's bits on the C kernel, and workers hold blocks as they are stored."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from msgspec.structs import replace

import kofn
from kofn.kernels import dense, residues
from kofn.pipeline.model.messages import Block
from kofn.pipeline.worker.blocks import load_block
from kofn.pipeline.worker.worker import Worker
from kofn.storage import keys, records
from kofn.storage.cache import Cache
from tests.pipeline.rig import Rig
from tests.support import (
    block_bytes,
    data_files,
    error,
    invoke,
    invoke_json,
    problem,
    same_bits,
)

EXTREMES = {
    "u1": [1, 255],
    "i1": [-128, 127],
    "u2": [1, 65535],
    "i2": [-32768, 32767],
    "f2": [-(2.0**-24), 0.5, 65504],
    "f4": [2.0**-149, 1 + 2.0**-23],
    "u4": [1, 2**32 - 1],
    "i4": [-(2**31), 2**31 - 1],
    "f8": [0.1, -1e100],
}


def batches(length, widths):
    """Each width in turn as stored by rows, in Fortran order, or with gaps."""
    X = np.random.default_rng(1).standard_normal((length, 2 * max(widths)))
    for width in widths:
        yield [X[:, :width].copy(), np.asfortranarray(X[:, :width]), X[::-1, : 2 * width : 2]][width % 3]


@pytest.mark.parametrize("path", data_files("matrices"))
def test_real_matrices_keep_scipys_bits(cluster, path):
    A = sp.csr_array(kofn.read_matrix(path))
    A.eliminate_zeros()
    M = cluster.encode(A, scheme="hedged", product="Ax")
    for X in batches(A.shape[1], range(1, 71) if max(A.shape) < 6000 else [1, 2, 7, 21]):
        assert same_bits(M @ X, A @ X)


@pytest.mark.parametrize("stored", EXTREMES)
def test_every_stored_type_keeps_scipys_bits_at_every_width(cluster, stored):
    A, _ = problem(90, 70, density=0.8)
    A.data = np.resize(np.array(EXTREMES[stored], float), A.nnz)
    M = cluster.encode(A, 2, 1, scheme="hedged")
    assert block_bytes(M) < A.nnz * (np.dtype(stored).itemsize + 2.9)
    for X in batches(90, range(1, 71)):
        assert same_bits(M.T @ X, A.T @ X)


@pytest.mark.parametrize("scheme", ["hedged", "min-weight", "rkrp"])
def test_the_report_names_the_kernel(cluster, scheme):
    A, x = problem(density=0.05)
    run = cluster.multiply(A, x, scheme=scheme)
    assert error(run.y, A, x) < 1e-9
    assert run.report.summary()["kernel"] == kofn.kernel()


def test_the_environment_chooses_the_kernel_and_the_doctor_says_so(monkeypatch):
    monkeypatch.setenv("KOFN_KERNEL", "scipy")
    assert invoke_json("demo")["kernel"] == kofn.kernel() == "scipy"
    (finding,) = [finding for finding in invoke_json("doctor") if finding["check"] == "kernel"]
    assert finding["status"] == "warning"
    monkeypatch.setenv("KOFN_KERNEL", "avx9")
    refused = invoke("demo")
    assert refused.returncode != 0
    assert "KOFN_KERNEL is 'avx9', but this machine can run only" in refused.stderr
    assert "workers failed" not in refused.stderr


def test_a_block_with_a_right_checksum_and_a_wild_index_is_refused(cluster):
    A, x = problem()
    rig = Rig(cluster.encode(A), x)
    key = keys.owned(rig.job.spec.stripes[0].folder, 0)
    packed = records.load(rig.store, key, Block).matrix
    values, indices, pointers = packed.arrays
    records.save(rig.store, key, Block(replace(packed, arrays=[values, indices + 60_000, pointers])))
    assert f"{key} is damaged: it has an index outside its shape" in rig.work(rig.orders[0]).failure


@pytest.mark.parametrize("threads", [1, 3])
def test_a_worker_keeps_hundreds_of_stripes_and_threads_change_no_bit(cluster, monkeypatch, threads):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 16)
    A, x = problem(40, 600)
    rig = Rig(cluster.encode(A, 2, 0, scheme="uncoded"), x)
    assert len(rig.job.spec.stripes) > 250
    worker = Worker(0, rig.store, 1 << 22, threads)
    for _ in range(2):
        result = worker.run(rig.orders[0], lambda: (rig.job.spec, lambda _: rig.x), lambda _: False)
        assert same_bits(np.concatenate(result.values), np.concatenate(rig.results[0].values))
        rig.store.delete(rig.job.manifest.encoding.root)


def test_a_cache_gives_up_other_encodings_first_and_then_its_last_stripes():
    cache, loads = Cache(30), []

    def scan(encoding, count):
        loads.clear()
        for key in map(str, range(count)):
            cache.get(encoding, key, lambda key=key: (loads.append(key), 10))
        return "".join(loads)

    assert [scan("a", 2), scan("b", 5), scan("b", 5), scan("a", 1)] == ["01", "01234", "34", "0"]
    cache.resize(10)
    assert (cache.held, scan("a", 1)) == (10, "")


@pytest.mark.parametrize("shape", [(3_000_001, 1), (100_003, 23), (3, 800_000)])
def test_a_large_batch_is_scanned_to_its_last_entry(cluster, shape):
    X = np.random.default_rng(0).standard_normal(shape)
    X[-1, -1] = -9
    assert same_bits(dense.peaks(X), abs(X).max(axis=0))
    X[-1, -1] = np.nan
    M = cluster.encode(sp.eye_array(shape[0], 2), 2, scheme="hedged")
    with pytest.raises(kofn.InputError, match=f"nan at row {shape[0] - 1}, column {shape[1] - 1}"):
        M.T @ X


@pytest.mark.parametrize("kernel", [kofn.kernel(), "scipy"])
def test_a_dense_masked_block_takes_the_room_that_is_kept_for_it_and_little_more_is_kept(
    kernel, tmp_path, monkeypatch
):
    monkeypatch.setenv("KOFN_KERNEL", kernel)
    monkeypatch.setattr(residues, "_WIDENED_AT_ONCE", 1000)
    with kofn.local(tmp_path) as cluster:
        M = cluster.encode(sp.eye_array(400, 2400), 4, 1, privacy=1)
        view, store = M._view("ATx"), M._session.backend.store
        (place,), x = view.places, np.zeros((400, 1), residues.NUMBER)
        tracemalloc.start()
        try:
            block = load_block(store, keys.owned(place.folder, 0), (0, 400))
            block.multiply(x, np.empty((block.height, 1), residues.NUMBER), 1)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert peak <= view.sizes.block_bytes < 1.25 * peak


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_sum_that_was_called_off_or_had_another_width_leaves_no_trace(cluster, monkeypatch, threads):
    monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 200)  # It can stop before each stripe.
    A, rng = problem(600, 47)[0], np.random.default_rng(0)
    M = cluster.encode(A, 4, 1, scheme="hedged", product="Ax")
    narrow, wide = (Rig(M, rng.standard_normal((47, width)), "gram") for width in (2, 3))
    worker = Worker(0, narrow.store, 0, threads)

    def run(rig, patience):
        asked = itertools.count()
        fetched = rig.job.spec, lambda ranges: rig.x
        return worker.run(rig.orders[0], lambda: fetched, lambda seconds: next(asked) >= patience)

    for rig, patience in itertools.product((narrow, wide), (1, 2, 3)):
        assert run(rig, patience) is None
        for _ in range(2):
            assert same_bits(np.vstack(run(rig, np.inf).values), np.vstack(rig.results[0].values))
