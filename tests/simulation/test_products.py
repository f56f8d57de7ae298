"""Summed, sparse and hedged products on a stack."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from msgspec.structs import replace

import kofn
from kofn.backends.aws.request import first_step
from kofn.backends.aws.service.encoder import ExecutionEncoder
from kofn.storage import keys
from tests.simulation.cloud import BUCKET
from tests.simulation.console import failed, put_matrix, succeeded, upload
from tests.support import problem, same_bits

rng = np.random.default_rng(0)
A = sp.random_array((300, 20), density=0.3, dtype=complex, format="csc", rng=rng)
x, z = rng.standard_normal(20), rng.standard_normal(300)
GRAM = A.conj().T @ (A @ x)


def is_close(y, reference):
    return y.shape == reference.shape and abs(y - reference).max() < 1e-9 * abs(reference).max()


@pytest.fixture
def stack(cloud):
    return cloud.cluster()


def test_an_execution_encodes_for_one_pass_and_gives_the_other_product_as_a_sum(stack):
    run = stack.multiply(A, x, product="gram", scheme="hedged", workers=3, name="summed")
    assert run.report.execution and is_close(run.y, GRAM)
    run = stack.multiply("@summed", z, product="ATx", corrupt=[1])
    assert run.report.execution and is_close(run.y, A.T @ z) and 1 not in run.used
    stack.remove("summed")


def test_cancelling_a_run_ends_its_first_product(cloud, stack):
    given = upload(cloud, A, x) | {"product": "gram", "workers": 2, "stragglers": 0, "slow": {"0": 250}}
    execution, first = cloud.start(given, "two-steps"), first_step("two-steps")
    cloud.service.wait_until(lambda: cloud.keys(keys.run(first, "token")))
    assert stack.cancel("two-steps")
    assert execution.wait().error == "Cancelled"
    assert stack.status(first).state == "cancelled" and cloud.keys(keys.closed(first))


@pytest.mark.parametrize(("product", "cause"), [("gram", "no sparse product"), ("ATx", "only for a dense x")])
def test_a_sparse_product_is_not_summed(cloud, stack, product, cause):
    stack.encode(A, 4, 1, scheme="hedged", product="Ax", name="rows")
    given = {"matrix": "@rows", "vector": put_matrix(cloud, "B.npz", A), "sparse": True}
    name, message = failed(cloud, given | {"product": product})
    assert name == "InputError" and cause in message


def test_no_step_reads_the_partial_sums_of_all_stripes(cloud, stack, monkeypatch):
    monkeypatch.setattr("kofn.backends.aws.capacity.MOST_PARTS", 5)
    monkeypatch.setattr("kofn.backends.aws.capacity.most_nnz", lambda stack, code: 300)
    monkeypatch.setattr("kofn.backends.aws.execution_plan.SUMS_AT_ONCE", 3)
    encoder = ExecutionEncoder(cloud.clients("encoder"), BUCKET, cloud.deployment)
    given = {"scheme": "hedged", "workers": 3, "product": "Ax", "name": "tree", "encode_only": True}
    planned = encoder.plan("tree", given | {"matrix": put_matrix(cloud, "A.npz", A)})
    for part in planned["parts"]:
        encoder.encode("tree", part)

    def sums_read(step, *arguments):
        with cloud.before("GetObject .*/partial/.*/key") as reads:
            step("tree", *arguments)
        return len(reads.hits)

    assert [sums_read(encoder.merge, group) for group in planned["merges"]] == [3, 2]
    assert sums_read(encoder.seal) == 2
    stored = cloud.keys(keys.matrix("tree"))
    assert sum(key.endswith("/pieces") for key in stored) > 6 and not any("/partial/" in k for k in stored)
    M = stack.open("tree")
    assert is_close(M.gram @ x, GRAM) and is_close(M.T @ z, A.T @ z) and is_close(M @ x, A @ x)
    assert is_close(M.sum(axis=0), A.sum(axis=0))


SPARSE = problem(density=0.08)[0], problem(60, 31, density=0.06, dtype=complex, seed=1)[0]


def test_a_sparse_product_by_an_execution_and_directly(stack):
    A, B = SPARSE
    expected = (A.T @ B).toarray()
    run = stack.multiply(A, B, sparse=True, workers=4, stragglers=1, scheme="hedged", name="sparse", fail=[0])
    assert run.report.execution
    assert same_bits(run.y.toarray(), expected)
    run = stack.open("sparse").multiply(B, sparse=True, corrupt=[2])
    assert (same_bits(run.y.toarray(), expected), 2 in run.used) == (True, False)


def test_a_sparse_product_that_cannot_be_done_is_refused_before_any_order(cloud, stack, monkeypatch):
    A, B = SPARSE
    given = {"matrix": put_matrix(cloud, "A.npz", A), "vector": put_matrix(cloud, "B.npz", B), "sparse": True}
    assert "masks" in failed(cloud, given | {"privacy": 1})[1]
    monkeypatch.setattr("kofn.backends.aws.caller.uploads.free_memory", lambda: 1000)
    with pytest.raises(kofn.TooLarge, match=r"about \d+ nonzeros") as refusal:
        stack.multiply(A, B, sparse=True, workers=2)
    assert not cloud.keys(f"results/{refusal.value.run_id}/")


def test_a_hedged_matrix_runs_on_more_or_fewer_workers_than_it_was_encoded_for(cloud, hedged):
    A, x, stack = hedged.A, hedged.x, hedged.stack
    for workers in (2, 7):
        M = stack.open("small", workers=workers)
        for run in (M.multiply(x), stack.multiply(M, x)):
            assert same_bits(run.y, A.T @ x) and len(run.report.workers) == workers
    job = upload(cloud, A, x) | {"matrix": "@small"}
    stack.encode(A, 6, 2, name="coded")
    assert "encode it again" in failed(cloud, job | {"matrix": "@coded", "workers": 5})[1]

    cloud.deployment, cloud.encoder.keeps_sandboxes = replace(cloud.deployment, lambda_workers=3), False
    assert "only needs workers=3" in failed(cloud, job)[1]
    assert same_bits(succeeded(cloud, job | {"workers": 3})[1], A.T @ x)


def test_a_damaged_piece_is_named_by_its_key(cloud, stack):
    A, x = problem(60, 100)
    M = stack.encode(A, 3, 1, scheme="hedged", name="damaged")
    (key,) = [key for key in cloud.keys("matrices/damaged/") if key.endswith("-0/pieces")]
    body = bytearray(cloud.objects[key])
    body[body.index(A.data[100].tobytes())] ^= 1
    cloud.objects[key] = bytes(body)
    for multiply in (M.multiply, partial(stack.multiply, "@damaged")):
        with pytest.raises(kofn.DamagedRecord, match=key):
            multiply(x)
