"""Stripes, payloads beyond Lambda's limits, and jobs that cannot fit."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

import kofn
from kofn.backends.aws import capacity
from kofn.pipeline.model.footprint import Problem
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.settings import Settings
from tests.stack import faults
from tests.stack.driving import deployment, failed, keys_under, succeeded, upload, with_limits
from tests.support import error, problem


def encoding(workers, stragglers):
    return Encoding.new(
        Settings.of(workers=workers, stragglers=stragglers), kofn.Code.design(workers, stragglers)
    )


def test_a_small_encoder_cuts_more_stripes(emulator):
    A, x = problem(600, 500)
    with with_limits(emulator, encoder_mb=153):
        output, y = succeeded(emulator, emulator.start(upload(emulator, A, x) | {"workers": 6}))
    assert len(keys_under(emulator, f"runs/{output['run']}/parts/")) > 2
    assert error(y, A, x) < 1e-9


def test_a_solver_calls_the_workers_directly(emulator, stack):
    A = sp.random_array((30, 6), density=0.5, rng=0)
    M, b = stack.encode(A, 6, 2, product="both"), np.arange(30.0)
    with faults.on_request(
        emulator, "^states |/(results|replies|runs)/|/task ", lambda request: None
    ) as hits:
        fit = lsqr(M, b, atol=1e-12, btol=1e-12)[0]
    assert not [hit.path for hit in hits if hit.access_key == emulator.env["AWS_ACCESS_KEY_ID"]]
    np.testing.assert_allclose(fit, np.linalg.lstsq(A.toarray(), b)[0], atol=1e-7)


@pytest.mark.parametrize("spilled", [False, True])
def test_what_exceeds_a_payload_goes_through_s3(stack, monkeypatch, spilled):
    A, _ = problem(500, 1000, density=0.01)
    x = np.random.default_rng(0).standard_normal((500, 1700))  # 6.8 MB, and so is each result.
    if spilled:
        monkeypatch.setattr("kofn.pipeline.product.operands.HELD_BYTES", 0)
    assert error(stack.encode(A, 3, 1).T @ x, A, x) < 1e-9


def test_a_product_larger_than_one_upload_part(stack):
    A, _ = problem(4, 70_000)
    x = np.random.default_rng(0).standard_normal((4, 64))
    assert error(stack.multiply(A, x, workers=3, stragglers=0, layout="contiguous").y, A, x) < 1e-9


def test_a_job_that_cannot_fit_is_refused_before_any_block_is_written(emulator):
    job = upload(emulator, *problem(600, 500)) | {"name": "unfit"}
    with with_limits(emulator, worker_seconds=0):
        name, cause = failed(emulator, emulator.start(job))
    assert (name, "-c workerSeconds=1 or more" in cause) == ("TooLarge", True)
    assert not keys_under(emulator, "matrices/unfit/")


@pytest.mark.parametrize(
    ("size", "setting"),
    [
        (Problem(10**5, 10**7, 10**10), "workerSeconds=5"),
        (Problem(10**5, 10**7, 10**11), "workerSeconds stops at 900"),
        (Problem(10**6, 100, 10**6, vectors=200), "workerMb=3"),
        (Problem(100, 10**6, 10**6, vectors=100), "decoderMb=|workerMb="),
        (Problem(6 * 10**7, 10**7, 10**8), "encoderMb=3[0-9]{3} or more"),
    ],
)
def test_each_limit_names_its_setting(emulator, size, setting):
    with pytest.raises(kofn.TooLarge, match=setting):
        capacity.require_room(deployment(emulator), encoding(12, 3), size)


@pytest.mark.parametrize(
    ("side", "nnz"),
    [(27_993_600, 760_648_352), (41_652_230, 1_468_365_182), (65_608_366, 3_612_134_270)],
    ids=["nlpkkt240", "twitter7", "com-Friendster"],
)
def test_the_large_public_matrices_are_admitted(emulator, side, nnz):
    memory = dict.fromkeys(("encoder_mb", "worker_mb", "decoder_mb"), 10_240)
    stack = deployment(emulator, lambda_workers=30, ec2_workers=0, decoder_seconds=900, **memory)
    capacity.require_room(stack, encoding(30, 5), Problem(side, side, nnz))
    with pytest.raises(kofn.TooLarge):
        capacity.require_room(stack, encoding(30, 5), Problem(10 * side, 10 * side, 30 * nnz))


def test_ten_billion_nonzeros_fit_the_documented_stack(emulator):
    stack = deployment(emulator, lambda_workers=30, ec2_workers=0, worker_seconds=900)
    capacity.require_room(stack, encoding(30, 5), Problem(10**5, 10**7, 10**10))
    with pytest.raises(kofn.TooLarge, match="encoderMb="):
        capacity.require_readable(stack, "s3://bucket/A.npz", 2 * 10**9)
