"""What a stack makes of the inputs and settings of a request, and what it refuses."""

import gzip
from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from kofn.coding.schemes import SCHEMES
from tests.formats.samples import hdf5
from tests.formats.test_parquet import table
from tests.simulation.cloud import BUCKET, Cloud
from tests.simulation.console import failed, put, put_matrix, succeeded, upload
from tests.simulation.network import kill
from tests.support import error, problem


@pytest.fixture
def stack(cloud):
    return cloud.cluster()


@pytest.mark.parametrize(
    ("change", "name", "cause"),
    [
        ({"vector": None}, "InputError", 'no "vector"'),
        ({"wrokers": 3}, "InputError", "unknown field `wrokers`"),
        ({"wrokers": 3}, "InputError", "fields are matrix, vector, label, shards, sparse, demo,"),
        ({"workers": "ten"}, "InputError", "$.workers"),
        ({"workers": 40}, "InputError", "-c lambdaWorkers="),
        ({"workers": 4, "stragglers": 3}, "InputError", "4 workers cannot tolerate 3"),
        ({"product": "Ax"}, "InputError", "47 entries, but x has 60"),
        ({"matrix": "A.mtx"}, "InputError", "s3://BUCKET/KEY"),
        ({"matrix": "@absent"}, "NotFound", "`kofn ls --stack Kofn`"),
    ],
)
def test_bad_input_fails_with_a_name_and_a_cause(cloud, change, name, cause):
    error_name, error_cause = failed(cloud, upload(cloud, *problem()) | change)
    assert error_name == name
    assert cause in error_cause
    assert "stackTrace" not in error_cause


def test_a_missing_file_and_an_input_that_is_no_object(cloud):
    absent = f"s3://{BUCKET}/inputs/absent.mtx"
    job = upload(cloud, *problem()) | {"matrix": absent}
    assert failed(cloud, job) == ("NotFound", f"{absent} does not exist")
    assert failed(cloud, [1, 2])[0] == "InputError"


def test_a_private_execution_says_what_it_protects(cloud):
    A, x = problem(dtype=complex)
    job = upload(cloud, A, x) | {
        "workers": 8,
        "stragglers": 2,
        "privacy": 0.5,
        "colluders": 2,
        "corrupt": [0],
    }
    output, y = succeeded(cloud, job)
    assert error(y, A, x) < 1e-9
    assert len(output["used"]) >= 6
    assert "any 2 workers together" in output["notes"][0]
    assert "entries are visible" in output["warnings"][0]
    huge = upload(cloud, sp.eye_array(200_000, format="csc"), np.ones(200_000)) | {"privacy": 1}
    name, cause = failed(cloud, huge)
    assert (name, "masks would take" in cause) == ("TooLarge", True)


def test_exact_integers_through_direct_calls(stack):
    A, x = np.arange(600).reshape(20, 30) ** 3, np.arange(40).reshape(20, 2) ** 4
    assert (stack.encode(A, 6, 1, privacy=1, name="exact").T @ x).tolist() == (A.T @ x).tolist()


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "min-weight"])
def test_every_scheme_runs_on_the_stack(stack, scheme):
    A, x = problem()
    lost = [] if scheme == "uncoded" else [1]
    run = stack.multiply(A, x, workers=4, stragglers=len(lost), scheme=scheme, corrupt=lost)
    assert run.report.scheme == scheme
    assert error(run.y, A, x) < 1e-9


def test_files_in_s3_are_read_as_local_ones_are(cloud):
    job = {
        "matrix": put(cloud, "A", gzip.compress(hdf5(K=2 * sp.eye_array(2), M=sp.eye_array(2)))),
        "workers": 2,
    }
    job["vector"] = put(cloud, "x.csv", "Größe\r\n1,5\r\n2,5\r\n".encode("utf-16"))
    job["matrix_options"] = {"variable": "K"}
    assert "--vector-decimal" in failed(cloud, job)[1]
    output, y = succeeded(cloud, job | {"vector_options": {"decimal": ","}})
    assert y == pytest.approx([3, 5])
    assert "x.csv: took 'Größe' on line 1 for a heading" in output["notes"][0]


def test_guesses_about_a_vector_are_kept_where_the_matrix_has_no_name(stack, tmp_path):
    (tmp_path / "x.txt").write_text("load\n2\n3\n")
    with closing(stack.encode(np.eye(2), 2)) as M:
        run = stack.multiply(M, tmp_path / "x.txt")
    assert run.y == pytest.approx([2, 3])
    assert "took 'load' on line 1 for a heading" in run.report.notes[0]


def test_an_execution_keeps_zeros_and_tells_of_lost_digits(small, cloud):
    A, x = small.A, np.r_[1, 1e-20, 1e-20, np.zeros(57)]
    output, y = succeeded(cloud, upload(cloud, A, x) | {"matrix": "@small"})
    assert not y[abs(A).T @ abs(x) == 0].any()
    assert "lost their digits" in output["warnings"][0]


def test_a_handle_never_multiplies_the_matrix_that_took_its_name(stack):
    old = stack.encode([[1.0]], 2, name="replaced")
    stack.encode([[7.0]], 2, name="replaced")
    with pytest.raises(kofn.NotFound, match="encoded again"):
        stack.multiply(old, [1.0])


def test_a_killed_encoder_publishes_nothing_and_a_rerun_works(cloud, stack):
    A, x = problem()
    stack.encode(A, 6, 2, name="twice")
    before = cloud.keys("matrices/twice/")
    job = upload(cloud, 2 * A, x) | {"name": "twice", "workers": 6}
    with cloud.before("encoder PutObject matrices/twice/.*/worker-", kill, skip=3, times=1):
        name, cause = failed(cloud, job)
    assert name == "RunError"
    assert "crashed" in cause
    assert cloud.keys("matrices/twice/") == before
    assert error(stack.open("twice").T @ x, A, x) < 1e-9
    assert error(succeeded(cloud, job)[1], 2 * A, x) < 1e-9
    assert error(stack.open("twice").T @ x, 2 * A, x) < 1e-9


def test_a_job_that_cannot_fit_is_refused_before_any_block_is_written():
    with Cloud(worker_seconds=0) as cloud:
        name, cause = failed(cloud, upload(cloud, *problem(600, 500)) | {"name": "unfit"})
    assert (name, "-c workerSeconds=1 or more" in cause) == ("TooLarge", True)
    assert not cloud.keys("matrices/unfit/")


@pytest.mark.parametrize(("way", "product"), [(None, "Ax"), ("rows", "ATx")])
def test_a_prefix_of_shards(cloud, stack, way, product):
    shards = [problem(*[60, 20 + i][:: -1 if way else 1], seed=i)[0] for i in range(3)]
    for name, shard in zip((2, 10, 11), shards, strict=True):
        prefix = put_matrix(cloud, f"{product}/{name}.npz", shard).rpartition("/")[0]
    A = sp.csc_array(sp.vstack(shards) if way else sp.hstack(shards).T)
    x = np.arange(A.shape[0], dtype=float)
    job = upload(cloud, A, x) | {"matrix": prefix, "shards": way, "product": product, "workers": 3}
    output, y = succeeded(cloud, job)
    assert error(y, A, x) < 1e-9
    assert any("side by side" in note for note in output["notes"]) == (way is None)
    assert not cloud.keys(f"scratch/inputs-{output['run']}/")
    assert stack.plan(prefix, 3, shards=way).summary()["nnz"] == A.nnz


def test_streamed_parquet_parts_follow_the_first_ones_columns():
    A, x = problem(300, 200, density=0.5)
    entries = A.tocoo()
    columns = {"user": entries.row, "item": entries.col, "r": entries.data}
    with Cloud(encoder_mb=156) as cloud:
        prefix = put(cloud, "parquet/_SUCCESS", b"").rpartition("/")[0]
        for i, names in enumerate((["user", "item", "r"], ["item", "user", "r"])):
            put(cloud, f"parquet/{i}", table({name: columns[name][i::2].copy() for name in names}))
        _, y = succeeded(cloud, upload(cloud, A, x) | {"matrix": prefix, "workers": 2})
    assert error(y, A, x) < 1e-9
