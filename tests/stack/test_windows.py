"""A caller on Windows, simulated by taking from Python what it lacks there."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from arro3.core import Array, Table
from arro3.io import write_parquet

from tests.stack.driving import put
from tests.support import error, problem

WINDOWS = Path(__file__).with_name("windows")


@pytest.fixture
def on_windows(tmp_path):
    """Runs a program in ``tmp_path``, and gives what it printed. Text is in Windows's code page."""

    def run(program, *arguments):
        env = os.environ | {"PYTHONPATH": str(WINDOWS), "PYTHONIOENCODING": "cp1252", "KOFN_KERNEL": "scipy"}
        command = [sys.executable, "-c", program, *arguments]
        done = subprocess.run(
            command, env=env, cwd=tmp_path, capture_output=True, encoding="cp1252", timeout=300
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


LIBRARY = """
import pickle, sys
import numpy as np, scipy.sparse as sp, kofn

A, x = sp.load_npz("A.npz"), np.load("x.npy")
with kofn.aws(sys.argv[1]) as stack:
    M = stack.encode(A, 3, 1, name="windows")
    hedged = stack.encode([A[:, :20], A[:, 20:]], 3, 1, scheme="hedged", shards="columns")
    np.savez(
        "y.npz",
        direct=M.T @ x,
        hedged=hedged.T @ x,
        pickled=pickle.loads(pickle.dumps(M)).T @ x,
        sparse=hedged.multiply(sp.csc_array(x[:, None]), sparse=True).y.toarray()[:, 0],
        execution=stack.multiply(A, x, workers=3, stragglers=1).y,
    )
    stack.remove("windows")
try:
    kofn.local()
except kofn.InputError as refusal:
    print(refusal)
"""


def test_the_library_uses_a_stack_and_says_what_local_workers_need(emulator, on_windows, tmp_path):
    A, x = problem()
    scipy.sparse.save_npz(tmp_path / "A.npz", A)
    np.save(tmp_path / "x.npy", x)
    assert "Linux, macOS or WSL" in on_windows(LIBRARY, emulator.stack_name)
    with np.load(tmp_path / "y.npz") as products:
        assert [error(y, A, x) < 1e-12 for y in products.values()] == [True] * 5


COMMANDS = """
import sys
from kofn.cli.main import main

for line in sys.argv[1:]:
    assert main(line.split()) == 0, line
assert main(["ls"]) == 2
"""


def test_the_commands_work_with_a_stack(emulator, on_windows, tmp_path):
    A, x = problem()
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    np.savetxt(tmp_path / "x.txt", x)
    (tmp_path / "shards").mkdir()
    for number, rows in enumerate((A[:30], A[30:])):
        scipy.io.mmwrite(tmp_path / "shards" / f"{number}.mtx", rows)
    remote = put(emulator, "A.mtx", (tmp_path / "A.mtx").read_bytes())
    lines = [
        "doctor",
        f"plan {remote}",
        "plan shards --shards rows",
        "encode A.mtx --name windows --workers 3 --stragglers 1",
        "multiply @windows x.txt -o y.npy",
        "report -o report.html",
        "ls",
        "rm windows",
    ]
    on_windows(COMMANDS, *(f"{line} --stack {emulator.stack_name}" for line in lines))
    assert error(np.load(tmp_path / "y.npy"), A, x) < 1e-12
    assert "@windows" in (tmp_path / "report.html").read_text("utf-8")


def test_parquet_is_decoded_by_a_child_that_is_on_windows_too(on_windows, tmp_path):
    """The child ignores PYTHONPATH, so a stand-in for Python takes its two flags away."""
    entries = {"row": [1, 2, 2], "col": [1, 1, 2], "value": [2.5, 1.0, 3.0]}
    table = Table.from_pydict({name: Array.from_numpy(np.array(it)) for name, it in entries.items()})
    write_parquet(table, tmp_path / "A.parquet")
    (python := tmp_path / "python").write_text(f'#!/bin/sh\nshift 2\nexec "{sys.executable}" -P "$@"\n')
    python.chmod(0o700)
    read = "kofn.read_matrix('A.parquet').toarray().tolist()"
    program = f"import sys, kofn; sys.executable = sys.argv[1]; print({read})"
    assert json.loads(on_windows(program, str(python))) == [[2.5, 0], [1, 3]]


@pytest.mark.parametrize("unix", ["import fcntl", "os.pread", "f = open('a', 'w'); os.remove('a')"])
def test_the_simulation_takes_things_away(on_windows, unix):
    with pytest.raises(AssertionError, match=r"ModuleNotFoundError|AttributeError|PermissionError"):
        on_windows(f"import os; {unix}")
