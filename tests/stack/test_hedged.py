"""The hedged scheme on the emulated stack."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from botocore.exceptions import ClientError

import kofn
from tests.emulator import refusal
from tests.stack import faults
from tests.stack.driving import failed, keys_under, put_to_sleep, succeeded, upload, with_limits
from tests.support import problem, same_bits

A, x = problem(60, 100)
NEVER = 250


@pytest.fixture(scope="module")
def job(emulator, stack):
    stack.encode(A, 5, 2, name="hedged", scheme="hedged")
    yield upload(emulator, A, x) | {"matrix": "@hedged"}
    stack.remove("hedged")


def test_an_execution_sends_further_orders_and_remembers_who_was_late(emulator, stack):
    given = upload(emulator, A, x) | {"scheme": "hedged", "workers": 4, "stragglers": 1, "name": "late"}
    for job, in_first_round in ((given, False), (given | {"matrix": "@late"}, True)):
        output, y = succeeded(emulator, emulator.start(job | {"slow": {"1": NEVER}}))
        assert same_bits(y, A.T @ x)
        assert 1 in output["late"] and output["covered"]["1"]
        assert not keys_under(emulator, f"results/{output['run']}/worker-1")
        rounds = {cover.round for cover in stack.status(output["run"]).covers if 1 in cover.owners}
        assert (0 in rounds) == in_first_round
    stack.remove("late")


@pytest.mark.parametrize("fault", [faults.events_lost, faults.events_tripled])
def test_an_execution_survives_a_liar_and_a_death(emulator, job, fault):
    with fault(emulator):
        output, y = succeeded(emulator, emulator.start(job | {"corrupt": [0], "fail": [3]}))
    assert same_bits(y, A.T @ x) and not {0, 3} & set(output["used"])


def test_an_order_for_copies_that_cannot_be_sent_goes_to_another_holder(emulator, job):
    refused = []

    def refuse_one(request):
        if b'"copies"' in request.body and b'"round"' in request.body and not refused:
            refused.append(request)
            return refusal(request, 403, "AccessDeniedException", "injected")
        return None

    given = job | {
        "matrix": upload(emulator, A, x)["matrix"],
        "scheme": "hedged",
        "workers": 4,
        "stragglers": 2,
    }
    with faults.on_request(emulator, r"worker-\d/invocations", refuse_one):
        _, y = succeeded(emulator, emulator.start(given | {"fail": [1]}))
    assert refused and same_bits(y, A.T @ x)


def test_an_execution_finishes_while_one_worker_is_left_and_fails_at_once_with_none(emulator, job):
    few = job | {"workers": 3, "stragglers": 1}
    output, y = succeeded(emulator, emulator.start(few | {"fail": [0, 1]}))
    assert same_bits(y, A.T @ x) and output["used"] == [2]
    assert failed(emulator, emulator.start(job | {"workers": 1, "fail": [0]}))[0] == "TooManyFailures"


def test_a_stored_matrix_runs_on_more_or_fewer_workers_than_it_was_encoded_for(emulator, stack, job, small):
    for workers in (2, 7):
        M = stack.open("hedged", workers=workers)
        for run in (M.multiply(x), stack.multiply(M, x)):
            assert same_bits(run.y, A.T @ x) and len(run.report.workers) == workers
    with with_limits(emulator, lambda_workers=3, ec2_workers=0):
        assert "only needs workers=3" in failed(emulator, emulator.start(job))[1]
        assert same_bits(succeeded(emulator, emulator.start(job | {"workers": 3}))[1], A.T @ x)
    assert "encode it again" in failed(emulator, emulator.start(small[2] | {"workers": 5}))[1]


def test_a_damaged_piece_is_named_by_its_key(emulator, stack):
    M, s3 = stack.encode(A, 3, 1, scheme="hedged", name="damaged"), emulator.client("s3")
    (key,) = [key for key in keys_under(emulator, "matrices/damaged/") if key.endswith("-0/pieces")]
    body = bytearray(s3.get_object(Bucket=emulator.bucket, Key=key)["Body"].read())
    body[body.index(A.data[100].tobytes())] ^= 1
    s3.put_object(Bucket=emulator.bucket, Key=key, Body=bytes(body))
    for multiply in (M.multiply, partial(stack.multiply, "@damaged")):
        with pytest.raises(kofn.DamagedRecord, match=key):
            multiply(x)
    stack.remove("damaged")


@pytest.mark.parametrize("vectors", [1, 40], ids=["x in the orders", "x in the bucket"])
def test_direct_products_send_each_worker_its_part_of_x(stack, vectors):
    B = sp.diags_array([1.0, 2.0, 3.0], offsets=[-1, 0, 1], shape=(20_000, 20_000), format="csc")
    X = np.random.default_rng(0).standard_normal((20_000, vectors))
    run = stack.encode(B, 5, 2, scheme="hedged").multiply(X, slow={1: NEVER}, corrupt=[3])
    assert same_bits(run.y, B.T @ X) and not {1, 3} & set(run.used)
    assert run.moved < 2.01 * run.work * X.nbytes


def test_ec2_workers_are_covered_while_they_boot_and_cover_once_they_are_up(emulator, stack):
    A, x = problem(60, 22)
    put_to_sleep(emulator)
    stack.encode(A, 11, 0, scheme="hedged", name="both-kinds")
    with kofn.aws(emulator.stack_name) as own, emulator.instances[10].held():  # It has not seen them up.
        run = own.open("both-kinds").multiply(x, timeout=60)
    assert same_bits(run.y, A.T @ x)
    assert any(cover.round == 0 and cover.owners == [10] for cover in run.report.covers)
    lambdas = dict.fromkeys(range(10), NEVER)  # Any of them could cover too.
    (M := stack.open("both-kinds")).warm()
    run = M.multiply(x, slow=lambdas, timeout=60)
    assert same_bits(run.y, A.T @ x) and run.covered[9] == [10]
    given = upload(emulator, A, x) | {"matrix": "@both-kinds", "slow": lambdas, "timeout": 60}
    output, y = succeeded(emulator, emulator.start(given))
    assert same_bits(y, A.T @ x) and output["covered"]["9"] == [10]
    stack.remove("both-kinds")


def test_a_worker_can_read_all_pieces_and_neither_keys_nor_the_manifest(emulator, job):
    s3, stored, readable = (
        emulator.client("s3", role=emulator.role(1)),
        keys_under(emulator, "matrices/hedged/"),
        [],
    )
    for key in stored:
        try:
            s3.head_object(Bucket=emulator.bucket, Key=key)
            readable.append(key)
        except ClientError as error:
            assert error.response["Error"]["Code"] == "403"
    assert readable == [key for key in stored if key.endswith("/pieces")]
    assert len(readable) == 2 and any(key.endswith("/key") for key in stored)
