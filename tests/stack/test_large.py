"""Stripes, payloads beyond Lambda's limits, and jobs that cannot fit."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from tests.stack import faults
from tests.stack.driving import keys_under, succeeded, upload, with_limits
from tests.support import error, problem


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


def test_a_long_x_is_uploaded_once(emulator, stack):
    A, x = sp.eye_array(30_000, 20, format="csc"), np.arange(30_000.0)
    M, sent = stack.encode(A, 10, 2), []
    with emulator.intercept(
        lambda request: sent.append(len(request.body) * (request.access_key == "emulator"))
    ):
        assert error(M.T @ x, A, x) < 1e-9
    assert x.nbytes < sum(sent) < 1.2 * x.nbytes
