"""Problems to solve, and independent ways to judge the answers."""

import io
import json
import signal
import subprocess
import sys
import time
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from functools import cache, partial
from itertools import combinations
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from kofn.cli.main import main

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public test matrices are not beside the clone")

QUICK = (
    "api/test_habits.py",
    "backends/test_aws_errors.py",
    "backends/test_inputs.py",
    "backends/test_local.py",
    "backends/test_operator.py",
    "backends/test_shard_files.py",
    "cdk/test_settings.py",
    "cli/test_multiply.py",
    "coding/test_field.py",
    "coding/test_layout.py",
    "formats/test_entry_lists.py",
    "formats/test_matrices.py",
    "formats/test_reader.py",
    "formats/test_vectors.py",
    "kernels/test_variants.py",
    "linalg/test_lanczos.py",
    "linalg/test_pca.py",
    "pipeline/test_margins.py",
    "pipeline/test_schedule.py",
    "pipeline/test_sparse_checking.py",
    "pipeline/test_stored_versions.py",
    "storage/test_records.py",
    "test_released.py",
    "test_structure.py",
)
"""The files that `make check` runs, except for their tests that need the stack."""


def data_files(folder):
    """The files of one folder of the public data, as parameters."""
    paths = sorted((DATA / folder).glob("*")) or [DATA / folder]
    return [pytest.param(path, id=path.name, marks=needs_data) for path in paths]


@cache
def _read_once(path):
    return sp.csc_array(scipy.io.mmread(path))


def public_matrix(path):
    """One of the public matrices, as scipy reads it."""
    return _read_once(path).copy()


def quick_layout(A):
    """The default layout, except where looking for similar columns would take seconds."""
    return "contiguous" if max(A.shape) > 100_000 else "auto"


def problem(rows=60, columns=47, *, density=0.2, dtype=float, seed=0):
    """A sparse matrix whose columns span 24 orders of magnitude, and a vector for Aᵀx."""
    rng = np.random.default_rng(seed)
    A = sp.random_array((rows, columns), density=density, dtype=dtype, rng=rng)
    return sp.csc_array(A * 10 ** rng.uniform(-12, 12, columns)), rng.standard_normal(rows)


def error(y, A, x):
    """max |y_j - (Aᵀx)_j| / (‖a_j‖₁ ‖x‖∞), against scipy. An empty column must give exactly 0."""
    A = sp.csc_array(A)
    reference = A.T @ x
    assert y.shape == reference.shape
    scale = np.multiply.outer(abs(A).sum(axis=0), abs(x).max(axis=0, initial=0))
    assert not y[scale == 0].any()
    return (abs(y - reference)[scale > 0] / scale[scale > 0]).max(initial=0)


def sparse_error(y, A, B):
    """The same for a sparse AᵀB, which must have no entry where no term falls."""
    terms = abs(sp.csc_array(A)).astype(bool).T @ abs(sp.csc_array(B)).astype(bool)
    assert terms.toarray()[y.tocoo().coords].all()
    return error(y.toarray(), A, B.toarray())


def reference_pca(dense, k, *, scale=False, solver="full"):
    """scikit-learn's fitted PCA of a dense matrix, and the scores."""
    from sklearn.decomposition import PCA
    from sklearn.preprocessing import StandardScaler

    fitted = PCA(k, svd_solver=solver)
    return fitted, fitted.fit_transform(StandardScaler().fit_transform(dense) if scale else dense)


def counts(rows=300, columns=120, seed=0):
    """Sparse counts in rows of five types. Row 3 and column 5 are empty."""
    rng = np.random.default_rng(seed)
    levels = np.where(rng.random((5, columns)) < 0.1, 3.0, 0.1)
    dense = rng.poisson(levels[rng.integers(5, size=rows)]).astype(float)
    dense[3], dense[:, 5] = 0, 0
    return sp.csr_array(dense)


def log_normalized(A, total=1e4):
    """The dense result of ``normalize`` and ``log1p``."""
    dense = A.toarray()
    return np.log1p(total * dense / np.maximum(dense.sum(axis=1, keepdims=True), 1e-300))


def same_bits(y, reference):
    return (y.shape, y.dtype, y.tobytes()) == (reference.shape, reference.dtype, reference.tobytes())


def conditions(G, workers, lost):
    """By brute force, the condition number that each set of ``lost`` workers leaves."""
    by_worker = G.reshape(workers, -1, G.shape[1])
    return {
        gone: np.linalg.cond(np.delete(by_worker, gone, axis=0).reshape(-1, G.shape[1]))
        for gone in combinations(range(workers), lost)
    }


def eventually(condition, seconds=60):
    """Wait for ``condition()`` to be true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.02)
    return value


def invoke(*arguments, input="", cwd="."):
    """Run ``kofn`` in this process, which saves the second that Python and scipy take to start."""
    line, stdout, stderr = list(map(str, arguments)), io.StringIO(), io.StringIO()
    with (
        chdir(cwd),
        mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(input.encode()))),
        mock.patch("signal.signal"),  # The test runner keeps its own handlers.
        redirect_stdout(stdout),
        redirect_stderr(stderr),
    ):
        try:
            status = main(line)
        except SystemExit as ending:  # argparse ends so.
            status = ending.code
    return subprocess.CompletedProcess(line, status, stdout.getvalue(), stderr.getvalue())


def invoke_json(*arguments, **options):
    return json.loads(invoke(*arguments, "--json", **options).stdout)


def command(*arguments, **options):
    """Run ``kofn`` in a process of its own, as a user would."""
    line = [sys.executable, "-m", "kofn", *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def as_json(*arguments, **options):
    return json.loads(command(*arguments, "--json", **options).stdout)


@contextmanager
def started(*arguments, **options):
    """``kofn`` in the background, killed at the end if it is still there."""
    line = [sys.executable, "-m", "kofn", *map(str, arguments)]
    # A test runner in the background may have inherited an ignored SIGINT.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        line, text=True, preexec_fn=heed, **{"stderr": subprocess.PIPE} | options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def block_bytes(M):
    """What the workers read of a matrix: its stored bytes without the keys, checks, margins and labels."""
    return sum(sum(stripe.block_bytes) for stripe in M._manifest.stripes)
