"""Summed products, AᴴA x in two products, and the tree of partial sums, on the emulated stack."""

import io

import numpy as np
import pytest
import scipy.sparse as sp

from kofn.backends.aws.clients import Clients
from kofn.backends.aws.request import first_step
from kofn.backends.aws.service.encoder import ExecutionEncoder
from kofn.storage import keys
from tests.stack import faults
from tests.stack.driving import deployment, failed, keys_under, put, succeeded, upload
from tests.support import eventually, same_bits

rng = np.random.default_rng(0)
A = sp.random_array((300, 20), density=0.3, dtype=complex, format="csc", rng=rng)
x, z = rng.standard_normal(20), rng.standard_normal(300)
GRAM = A.conj().T @ (A @ x)


def is_close(y, reference):
    return y.shape == reference.shape and abs(y - reference).max() < 1e-9 * abs(reference).max()


@pytest.fixture(scope="module")
def rows(stack):
    yield stack.encode(A, 4, 1, scheme="hedged", product="Ax", name="rows")
    stack.remove("rows")


def test_one_pass_gives_the_same_bits_whoever_answers(emulator, rows):
    y = rows.gram @ x
    assert is_close(y, GRAM)
    run = rows.multiply(x, product="gram", corrupt=[0], fail=[2])
    assert same_bits(run.y, y) and not {0, 2} & set(run.used)
    given = upload(emulator, A, x) | {"product": "gram", "workers": 5, "corrupt": [1], "fail": [3]}
    output, again = succeeded(emulator, emulator.start(given | {"matrix": "@rows"}))
    assert same_bits(again, y) and output["product"] == "gram" and not {1, 3} & set(output["used"])
    assert not keys_under(emulator, keys.run(first_step(output["run"])))


def test_an_execution_encodes_for_one_pass_and_gives_the_other_product_as_a_sum(stack):
    run = stack.multiply(A, x, product="gram", scheme="hedged", workers=3, name="summed")
    assert run.report.execution and is_close(run.y, GRAM)
    run = stack.multiply("@summed", z, product="ATx", corrupt=[1])
    assert run.report.execution and is_close(run.y, A.T @ z) and 1 not in run.used
    stack.remove("summed")


def test_a_coded_matrix_takes_two_products(emulator, stack):
    given = upload(emulator, A, x) | {"product": "gram", "workers": 5, "stragglers": 2, "name": "two"}
    output, y = succeeded(emulator, emulator.start(given | {"corrupt": [1], "fail": [3]}))
    assert is_close(y, GRAM) and output["product"] == "gram" and not {1, 3} & set(output["used"])
    first = stack.status(first_step(output["run"]))
    assert (first.product, first.state) == ("Ax", "done") and output["moved"] > first.moved
    assert is_close(stack.open("two").multiply(x, product="gram", corrupt=[0], fail=[2]).y, GRAM)
    stack.remove("two")


def test_cancelling_a_run_ends_its_first_product(emulator, stack):
    given = upload(emulator, A, x) | {"product": "gram", "workers": 2, "stragglers": 0, "slow": {"0": 250}}
    execution, first = emulator.start(given, name="two-steps"), first_step("two-steps")
    eventually(lambda: keys_under(emulator, keys.run(first, "token")))
    assert stack.cancel("two-steps")
    assert failed(emulator, execution)[0] == "Cancelled"
    assert stack.status(first).state == "cancelled" and keys_under(emulator, keys.closed(first))


@pytest.mark.parametrize(("product", "cause"), [("gram", "no sparse product"), ("ATx", "only for a dense x")])
def test_a_sparse_product_is_not_summed(emulator, rows, product, cause):
    sp.save_npz(body := io.BytesIO(), A)
    given = {"matrix": "@rows", "vector": put(emulator, "B.npz", body.getvalue()), "sparse": True}
    error, message = failed(emulator, emulator.start(given | {"product": product}))
    assert error == "InputError" and cause in message


def test_no_step_reads_the_partial_sums_of_all_stripes(emulator, stack, monkeypatch):
    monkeypatch.setattr("kofn.backends.aws.capacity.MOST_PARTS", 5)
    monkeypatch.setattr("kofn.backends.aws.capacity.most_nnz", lambda stack, code: 300)
    monkeypatch.setattr("kofn.backends.aws.execution_plan.SUMS_AT_ONCE", 3)
    encoder = ExecutionEncoder(Clients(), emulator.bucket, deployment(emulator))
    given = {"scheme": "hedged", "workers": 3, "product": "Ax", "name": "tree", "encode_only": True}
    planned = encoder.plan("tree", given | {"matrix": upload(emulator, A, x)["matrix"]})
    for part in planned["parts"]:
        encoder.encode("tree", part)

    def sums_read(step, *arguments):
        with faults.on_request(emulator, r"GET \S*/partial/\S*/key", lambda request: None) as reads:
            step("tree", *arguments)
        return len(reads)

    assert [sums_read(encoder.merge, group) for group in planned["merges"]] == [3, 2]
    assert sums_read(encoder.seal) == 2
    stored = keys_under(emulator, keys.matrix("tree"))
    assert sum(key.endswith("/pieces") for key in stored) > 6 and not any("/partial/" in k for k in stored)
    M = stack.open("tree")
    assert is_close(M.gram @ x, GRAM) and is_close(M.T @ z, A.T @ z) and is_close(M @ x, A @ x)
    assert is_close(M.sum(axis=0), A.sum(axis=0))
    stack.remove("tree")
