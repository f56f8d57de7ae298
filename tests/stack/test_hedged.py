"""The hedged scheme on the emulated stack."""

import numpy as np
import pytest
import scipy.sparse as sp
from botocore.exceptions import ClientError

import kofn
from tests.stack.driving import keys_under, put_to_sleep, succeeded, upload
from tests.support import problem, same_bits

A, x = problem(60, 100)
NEVER = 250


@pytest.fixture(scope="module")
def job(emulator, stack):
    stack.encode(A, 5, 2, name="hedged", scheme="hedged")
    yield upload(emulator, A, x) | {"matrix": "@hedged"}
    stack.remove("hedged")


def test_the_state_machine_sends_the_further_orders_that_the_decoder_asks_for(emulator, stack, job):
    output, y = succeeded(emulator, emulator.start(job | {"slow": {"1": NEVER}}))
    assert same_bits(y, A.T @ x)
    assert 1 in output["late"] and output["covered"]["1"]
    assert all(cover.round for cover in stack.status(output["run"]).covers if 1 in cover.owners)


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
