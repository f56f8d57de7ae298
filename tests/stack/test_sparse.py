"""Sparse products in an execution, and by direct calls."""

import io
import json

import pytest
import scipy.sparse as sp

import kofn
from tests.stack.driving import failed, keys_under, put, upload, with_limits
from tests.support import problem, same_bits, sparse_error

A, B = problem(density=0.08)[0], problem(60, 31, density=0.06, dtype=complex, seed=1)[0]


def request(emulator):
    sp.save_npz(body := io.BytesIO(), B)
    return upload(emulator, A, [1]) | {"vector": put(emulator, "B.npz", body.getvalue()), "sparse": True}


def test_an_execution_in_several_panels_leaves_one_file_that_scipy_loads(emulator):
    with with_limits(emulator, decoder_mb=151):
        wide = sp.hstack([B] * 12, format="csc")
        sp.save_npz(body := io.BytesIO(), wide)
        job = request(emulator) | {"vector": put(emulator, "B.npz", body.getvalue())}
        ended = emulator.wait(
            emulator.start(job | {"workers": 4, "stragglers": 2, "corrupt": [1], "slow": {"2": 300}})
        )
    output = json.loads(ended["output"])
    (key,) = keys_under(emulator, f"runs/{output['run']}/y-")
    assert output["result"].endswith(f"/{key}")
    y = sp.load_npz(
        io.BytesIO(emulator.client("s3").get_object(Bucket=emulator.bucket, Key=key)["Body"].read())
    )
    assert sparse_error(y, A, wide) < 1e-9
    assert not {1, 2} & set(output["used"])
    assert not keys_under(emulator, f"parts/{output['run']}/")


def test_the_library_by_an_execution_and_directly(stack):
    expected = (A.T @ B).toarray()
    run = stack.multiply(A, B, sparse=True, workers=4, stragglers=1, scheme="hedged", name="sparse", fail=[0])
    assert run.report.execution
    assert same_bits(run.y.toarray(), expected)
    run = stack.open("sparse").multiply(B, sparse=True, corrupt=[2])
    assert (same_bits(run.y.toarray(), expected), 2 in run.used) == (True, False)


def test_what_cannot_be_done_is_refused_before_any_order(emulator, stack, monkeypatch):
    assert "masks" in failed(emulator, emulator.start(request(emulator) | {"privacy": 1}))[1]
    monkeypatch.setattr("kofn.backends.aws.caller.uploads.free_memory", lambda: 1000)
    with pytest.raises(kofn.TooLarge, match=r"about \d+ nonzeros") as refusal:
        stack.multiply(A, B, sparse=True, workers=2)
    assert not keys_under(emulator, f"results/{refusal.value.run_id}/")
