"""``kofn multiply`` and ``kofn demo``."""

import json
import resource
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from tests.support import command, error, invoke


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


def test_the_other_product_as_a_file_with_a_json_summary(inputs, simulated_workers):
    A, x = inputs
    np.save("x.npy", x[:47])
    summary = json.loads(
        invoke("multiply", "A.mtx", "x.npy", "--product", "Ax", "-o", "y.npy", "--json").stdout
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
        ("none.mtx x.txt -o y.xlsx", 2, "must end in"),
        ("A.mtx A.mtx -o y.npz", 2, "add --sparse"),
        ("s3://bucket/A.mtx x.txt", 2, "--stack"),
    ],
)
def test_failures_end_in_one_line_and_an_exit_code(inputs, arguments, status, message, simulated_workers):
    done = invoke("multiply", *arguments.split())
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr.splitlines()[-1]


def test_encode_privately_then_multiply_by_name(inputs, simulated_workers):
    encoded = invoke("encode", "A.mtx", "--name", "a", "--privacy", 0.5, "--colluders", 2, "--json")
    assert "entries are visible" in encoded.stderr
    assert json.loads(encoded.stdout)["protection"]["colluders"] == 2
    first, second = (invoke("multiply", "@a", "x.txt", "--fail", lost).stdout for lost in ("0,1,2", "4,7,9"))
    assert first == second
    assert error(np.array(first.split(), float), *inputs) < 1e-9


def test_guesses_are_in_the_summary_and_flags_settle_them(inputs, simulated_workers):
    Path("A.csv").write_text("row,col,value\n1,1,2\n2,2,3\n")
    guessed = invoke("multiply", "A.csv", "-", "--vector-decimal", ",", input="1,5\n2,5\n")
    assert np.array(guessed.stdout.split(), float) == pytest.approx([3, 7.5])
    assert "A.csv: counted indices from 1" in guessed.stderr
    told = invoke("multiply", "A.csv", "-", "--base", 0, "--shape", "3x4", "-o", "y.csv", input="[1, 2, 3]")
    assert np.loadtxt("y.csv") == pytest.approx([0, 4, 9, 0])
    assert "counted" not in told.stderr


def test_a_failed_write_keeps_the_old_file(inputs):
    Path("y.txt").write_text("old")
    limited = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (10_000, 10_000))
    np.save("X.npy", np.ones((3, 100)) / 3)
    np.save("B.npy", np.ones((3, 20)) / 7)
    done = command("multiply", "B.npy", "X.npy", "-o", "y.txt", preexec_fn=limited)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "kofn: cannot write y.txt: File too large")
    assert Path("y.txt").read_text() == "old"
    assert not list(Path().glob(".kofn-*"))
