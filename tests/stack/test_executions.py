"""Executions started with JSON alone, and through the library and the command line."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from kofn.backends.inputs.demo import plate
from tests.emulator import refusal
from tests.stack import faults
from tests.stack.driving import failed, keys_under, put, succeeded, upload
from tests.support import DATA, error, invoke, needs_data, problem


@pytest.mark.parametrize("source", ["generated", pytest.param("bcsstk16", marks=needs_data)])
def test_the_product_is_ready_while_a_sleeper_has_no_result(emulator, source):
    path = DATA / "matrices" / "bcsstk16.mtx.gz"
    A = problem()[0] if source == "generated" else sp.csc_array(scipy.io.mmread(path))
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    job = upload(emulator, A, x) | {"workers": 10, "stragglers": 2, "slow": {"3": 200}, "fail": [5]}
    if source != "generated":
        job["matrix"] = put(emulator, path.name, path.read_bytes())
    output, y = succeeded(emulator, emulator.start(job))
    landed = keys_under(emulator, f"results/{output['run']}/")
    assert f"results/{output['run']}/worker-2" in landed
    assert f"results/{output['run']}/worker-3" not in landed
    assert output["used"] == [0, 1, 2, 4, 6, 7, 8, 9]
    assert error(y, A, x) <= 1e-9


def test_the_demo_needs_no_upload_and_any_name_will_do(emulator):
    before = keys_under(emulator, "scratch/")
    output, y = succeeded(emulator, emulator.start({"demo": True}, name="..größe+1='(x)'"))
    assert error(y, *plate()) < 1e-9
    assert 1 in output["late"]
    assert keys_under(emulator, "scratch/") == before


def test_bad_input_fails_with_a_name_and_a_cause(emulator):
    """The encoder's role must be able to tell a missing object from a forbidden one."""
    absent = f"s3://{emulator.bucket}/inputs/absent.mtx"
    job = upload(emulator, *problem()) | {"matrix": absent}
    assert failed(emulator, emulator.start(job)) == ("NotFound", f"{absent} does not exist")
    name, cause = failed(emulator, emulator.start([1, 2]))
    assert (name, "stackTrace" in cause) == ("InputError", False)


def test_the_library_encodes_and_multiplies(stack, monkeypatch):
    monkeypatch.setattr("kofn.pipeline.schedule.reserves._STALL_BEFORE_A_BOOT", 0.1)
    A, x = problem(dtype=complex)
    M = stack.encode(A, product="both")
    run = M.multiply(x, fail=[2], slow={3: 100})
    assert not {2, 3} & set(run.used)
    assert error(run.y, A, x) < 1e-9
    assert error(M @ x[:47], A.T, x[:47]) < 1e-9


def test_the_command_line_uploads_and_downloads(emulator, tmp_path):
    A, x = problem()
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    np.savetxt(tmp_path / "x.txt", x)
    flags = "--stack Kofn --workers 10 -o y.npy --fail 0 --fail 7 --slow 4:200 --json"
    done = invoke("multiply", "A.mtx", "x.txt", *flags.split(), cwd=tmp_path)
    assert json.loads(done.stdout)["used"] == [1, 2, 3, 5, 6, 8, 9]
    assert error(np.load(tmp_path / "y.npy"), A, x) < 1e-9
    assert not keys_under(emulator, "uploads/")


def test_a_missing_stack_is_one_clear_error(emulator):
    with pytest.raises(kofn.NotFound, match="no stack named 'Absent' in us-east-1"):
        kofn.aws("Absent")


def test_an_input_under_a_customers_key_gets_the_right_advice(emulator):
    key = "arn:aws:kms:us-east-1:123456789012:key/0a1b-2c3d"
    denial = f"User: encoder is not authorized to perform: kms:Decrypt on resource: {key} because no policy"
    job = upload(emulator, *problem())
    with faults.on_request(emulator, "GET .*/A.npz", lambda it: refusal(it, 403, "AccessDenied", denial)):
        name, cause = failed(emulator, emulator.start(job))
    assert (name, cause.endswith(f"-c inputKeys={key}"), "inputBuckets" in cause) == (
        "InputError",
        True,
        False,
    )
