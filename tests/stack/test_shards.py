"""Matrices that the stack reads in parts, and those that the library stages for it."""

import json

import pytest
import scipy.sparse as sp

from kofn.backends.aws.capacity import MOST_PARTS
from kofn.backends.aws.execution_plan import reading_parts
from kofn.backends.aws.inputs import File
from kofn.backends.aws.service.encoder import _with_guesses
from tests.formats.test_hdf5 import written
from tests.stack import faults
from tests.stack.driving import deployment, failed, keys_under, succeeded, upload, with_limits
from tests.support import error, problem


def put(emulator, key, body):
    emulator.client("s3").put_object(Bucket=emulator.bucket, Key=f"inputs/{key}", Body=body)
    return f"s3://{emulator.bucket}/inputs/{key}"


def test_the_parts_of_sparks_folder_are_read_apart_and_share_their_guesses(emulator):
    padding = "# Long enough to be read by itself.\n" * 900
    parts = {"_SUCCESS": "", "0.csv": "", "1.csv": "col,row,value\n1,1,5\n", "2.csv": "1,1,1\n2,0,7\n"}
    for name, text in parts.items():
        prefix = put(emulator, f"spark/{name}", (text and text + padding).encode()).rpartition("/")[0]
    job = upload(emulator, sp.eye_array(2), [1, 10]) | {"matrix": prefix, "workers": 2}
    with (
        with_limits(emulator, encoder_mb=153),
        faults.on_request(emulator, "PUT .*/read/", lambda _: None) as reads,
    ):
        output, y = succeeded(emulator, emulator.start(job))
    assert y == pytest.approx([0, 60, 7])
    assert len(reads) >= 2
    assert len([note for note in output["notes"] if "largest indices" in note]) == 1


def test_an_h5ad_file_beyond_the_encoders_memory_and_disk(emulator):
    A, x = problem(1500, 40, density=0.5)
    uri = put(emulator, "a.h5ad", written({"X": 2 * A, "layers/counts": A}, compression="gzip"))
    job = upload(emulator, A, x) | {"matrix": uri, "matrix_options": {"variable": "counts"}, "workers": 2}
    with (
        with_limits(emulator, encoder_mb=156, disk_mb=0),
        faults.on_request(emulator, "PUT .*/read/", lambda _: None) as reads,
    ):
        assert "diskMb" in failed(emulator, emulator.start(job))[1]  # That is for x.
        del job["vector"]
        execution = emulator.start(job | {"encode_only": True, "name": "cells"})
        assert emulator.wait(execution)["status"] == "SUCCEEDED"
    assert len(reads) > 2
    _, y = succeeded(emulator, emulator.start(upload(emulator, A, x) | {"matrix": "@cells"}))
    assert error(y, A, x) < 1e-9


def test_the_library_stages_an_iterator_and_what_the_encoder_has_no_room_for(emulator, stack, monkeypatch):
    A, x = problem(60, 50, dtype=complex)
    M = stack.encode(
        (A[i : i + 7] for i in range(0, 60, 7)), 3, shards="rows", scheme="hedged", product="both"
    )
    assert error(M.T @ x, A, x) < 1e-9
    assert error(M @ x[:50], A.T, x[:50]) < 1e-9
    monkeypatch.setattr(stack._backend, "deployment", deployment(emulator, disk_mb=0))
    with faults.on_request(emulator, "PUT .*/A/index", lambda _: None) as staged:
        run = stack.multiply(A, x, workers=3, privacy=1)
    assert (len(staged), error(run.y, A, x) < 1e-9) == (1, True)
    assert not keys_under(emulator, f"uploads/{run.id}/")


@pytest.mark.parametrize(
    "sizes", [[10] * 100_000, [10**9] * 5000, [10**12, 5, 10**11], [3 * 10**7, 1] * 3000]
)
def test_any_files_are_read_in_order_in_few_enough_parts(sizes):
    files = [File(i, str(i), size, "hdf5" if size > 10**8 else None) for i, size in enumerate(sizes)]
    parts = reading_parts(files, 1 << 22)
    read = [(file.shard, *file.part) for part in parts for file in part]
    counts = {shard: count for shard, _, count in read}
    assert read == [(shard, i, counts[shard]) for shard in range(len(sizes)) for i in range(counts[shard])]
    assert 100 < len(parts) <= MOST_PARTS


def test_the_guesses_about_many_shards_fit_an_executions_output():
    *listed, rest = _with_guesses([], [f"{i}.csv: {i // 2} {'é' * 100}" for i in range(2000)])
    assert len(json.dumps(listed)) < 128 * 1024
    assert (listed[1][:6], int(rest.split()[0])) == ("2.csv:", 1000 - len(listed))
