"""``kofn multiply`` and ``kofn demo``."""

import json

import numpy as np
import pytest

from tests.support import command, error


def test_the_demo_shows_its_workers_and_agrees_with_scipy():
    done = command("demo")
    assert done.returncode == 0
    assert "0, 2, 4, 6-11 (any 9 of 12 suffice)" in done.stdout
    assert "agrees" in done.stdout


def test_y_goes_to_standard_output_and_the_rest_to_standard_error(inputs):
    done = command("multiply", "A.mtx", "x.txt", "--fail", 0, "--fail", 7, "--slow", "4:600")
    assert error(np.array(done.stdout.splitlines(), float), *inputs) < 1e-9
    assert "Computed ATx" in done.stderr
    assert "1-3, 5, 6, 8-11" in done.stderr


def test_the_other_product_as_a_file_with_a_json_summary(inputs):
    A, x = inputs
    np.save("x.npy", x[:47])
    summary = json.loads(
        command("multiply", "A.mtx", "x.npy", "--product", "Ax", "-o", "y.npy", "--json").stdout
    )
    assert summary["product"] == "Ax"
    assert len(summary["used"]) >= 9
    assert error(np.load("y.npy"), A.T, x[:47]) < 1e-9


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("A.mtx x.txt --fail 0,1,2,3", 1, "4 of 12 workers failed"),
        ("A.mtx x.txt --product Ax", 2, "47 entries, but x has 60"),
        ("none.mtx x.txt", 2, "none.mtx"),
        ("A.mtx x.txt --slow 3", 2, "WORKER:SECONDS"),
        ("A.mtx x.txt -o nowhere/y.npy", 2, "nowhere"),
        ("s3://bucket/A.mtx x.txt", 2, "--stack"),
    ],
)
def test_failures_end_in_one_line_and_an_exit_code(inputs, arguments, status, message):
    done = command("multiply", *arguments.split())
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr.splitlines()[-1]


def test_encode_privately_then_multiply_by_name(inputs):
    encoded = command("encode", "A.mtx", "--name", "a", "--privacy", 0.5, "--colluders", 2, "--json")
    assert "entries are visible" in encoded.stderr
    assert json.loads(encoded.stdout)["protection"]["colluders"] == 2
    first, second = (command("multiply", "@a", "x.txt", "--fail", lost).stdout for lost in ("0,1,2", "4,7,9"))
    assert first == second
    assert error(np.array(first.split(), float), *inputs) < 1e-9
