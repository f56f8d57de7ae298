"""Summed products, and AᴴA x in two products, on the emulated stack."""

import numpy as np
import pytest
import scipy.sparse as sp

from kofn.backends.aws.request import first_step
from kofn.storage import keys
from tests.stack.driving import keys_under, succeeded, upload
from tests.support import same_bits

rng = np.random.default_rng(0)
A = sp.random_array((300, 20), density=0.3, dtype=complex, format="csc", rng=rng)
x = rng.standard_normal(20)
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


def test_a_coded_matrix_takes_two_products(emulator, stack):
    given = upload(emulator, A, x) | {"product": "gram", "workers": 5, "stragglers": 2, "name": "two"}
    output, y = succeeded(emulator, emulator.start(given | {"corrupt": [1], "fail": [3]}))
    assert is_close(y, GRAM) and output["product"] == "gram" and not {1, 3} & set(output["used"])
    first = stack.status(first_step(output["run"]))
    assert (first.product, first.state) == ("Ax", "done") and output["moved"] > first.moved
    assert is_close(stack.open("two").multiply(x, product="gram", corrupt=[0], fail=[2]).y, GRAM)
    stack.remove("two")
