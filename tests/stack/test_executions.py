"""Executions started with JSON alone, and through the library and the command line."""

import gzip
import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from kofn.backends.inputs.demo import plate
from kofn.coding.schemes import SCHEMES
from tests.formats.samples import hdf5
from tests.stack.driving import failed, keys_under, put, succeeded, upload
from tests.support import DATA, command, error, needs_data, problem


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


@pytest.mark.parametrize(
    ("change", "name", "cause"),
    [
        ({"vector": None}, "InputError", 'no "vector"'),
        ({"wrokers": 3}, "InputError", "unknown field `wrokers`"),
        ({"workers": "ten"}, "InputError", "$.workers"),
        ({"workers": 40}, "InputError", "-c lambdaWorkers="),
        ({"workers": 4, "stragglers": 3}, "InputError", "4 workers cannot tolerate 3"),
        ({"product": "Ax"}, "InputError", "47 entries, but x has 60"),
        ({"matrix": "A.mtx"}, "InputError", "s3://BUCKET/KEY"),
        ({"matrix": "@absent"}, "NotFound", "`kofn ls --stack Kofn`"),
    ],
)
def test_bad_input_fails_with_a_name_and_a_cause(emulator, change, name, cause):
    error_name, error_cause = failed(emulator, emulator.start(upload(emulator, *problem()) | change))
    assert error_name == name
    assert cause in error_cause
    assert "stackTrace" not in error_cause


def test_a_missing_file_and_an_input_that_is_no_object(emulator):
    absent = f"s3://{emulator.bucket}/inputs/absent.mtx"
    job = upload(emulator, *problem()) | {"matrix": absent}
    assert failed(emulator, emulator.start(job)) == ("NotFound", f"{absent} does not exist")
    assert failed(emulator, emulator.start([1, 2]))[0] == "InputError"


def test_the_library_encodes_and_multiplies(stack):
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
    done = command("multiply", "A.mtx", "x.txt", *flags.split(), cwd=tmp_path)
    assert json.loads(done.stdout)["used"] == [1, 2, 3, 5, 6, 8, 9]
    assert error(np.load(tmp_path / "y.npy"), A, x) < 1e-9
    assert not keys_under(emulator, "uploads/")


def test_a_missing_stack_is_one_clear_error(emulator):
    with pytest.raises(kofn.NotFound, match="no stack named 'Absent' in us-east-1"):
        kofn.aws("Absent")


def test_a_private_execution_says_what_it_protects(emulator):
    A, x = problem(dtype=complex)
    job = upload(emulator, A, x) | {
        "workers": 8,
        "stragglers": 2,
        "privacy": 0.5,
        "colluders": 2,
        "corrupt": [0],
    }
    output, y = succeeded(emulator, emulator.start(job))
    assert error(y, A, x) < 1e-9
    assert len(output["used"]) >= 6
    assert "any 2 workers together" in output["notes"][0]
    assert "entries are visible" in output["warnings"][0]
    huge = upload(emulator, sp.eye_array(200_000, format="csc"), np.ones(200_000)) | {"privacy": 1}
    name, cause = failed(emulator, emulator.start(huge))
    assert (name, "masks would take" in cause) == ("TooLarge", True)


def test_exact_integers_through_direct_calls(stack):
    A, x = np.arange(600).reshape(20, 30) ** 3, np.arange(40).reshape(20, 2) ** 4
    assert (stack.encode(A, 6, 1, privacy=1).T @ x).tolist() == (A.T @ x).tolist()


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "min-weight"])
def test_every_scheme_runs_on_the_stack(stack, scheme):
    A, x = problem()
    lost = [] if scheme == "uncoded" else [1]
    run = stack.multiply(A, x, workers=4, stragglers=len(lost), scheme=scheme, corrupt=lost)
    assert run.report.scheme == scheme
    assert error(run.y, A, x) < 1e-9


def test_files_in_s3_are_read_as_local_ones_are(emulator):
    job = {
        "matrix": put(emulator, "A", gzip.compress(hdf5(K=2 * sp.eye_array(2), M=sp.eye_array(2)))),
        "workers": 2,
    }
    job["vector"] = put(emulator, "x.csv", "Größe\r\n1,5\r\n2,5\r\n".encode("utf-16"))
    job["matrix_options"] = {"variable": "K"}
    assert "--vector-decimal" in failed(emulator, emulator.start(job))[1]
    output, y = succeeded(emulator, emulator.start(job | {"vector_options": {"decimal": ","}}))
    assert y == pytest.approx([3, 5])
    assert "x.csv: took 'Größe' on line 1 for a heading" in output["notes"][0]


def test_guesses_about_a_vector_are_kept_where_the_matrix_has_no_name(stack, tmp_path):
    (tmp_path / "x.txt").write_text("load\n2\n3\n")
    run = stack.multiply(stack.encode(np.eye(2), 2), tmp_path / "x.txt")
    assert run.y == pytest.approx([2, 3])
    assert "took 'load' on line 1 for a heading" in run.report.notes[0]
