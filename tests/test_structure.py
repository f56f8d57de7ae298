"""Which way imports run, what they load, and what the package shows."""

import ast
import doctest
import subprocess
import sys
from importlib import import_module

import pytest

import kofn
from tests.backends.faults import held_back
from tests.support import ROOT, problem

PACKAGE = ROOT / "shared" / "kofn"
BELOW = {
    "cli": {"backends", "pipeline", "storage", "coding", "formats"},
    "backends": {"pipeline", "storage", "coding", "formats"},
    "pipeline": {"storage", "coding", "formats"},
    "storage": {"formats"},
    "coding": set(),
    "formats": set(),
}


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def loaded_by(code):
    script = f"import sys, contextlib\nwith contextlib.suppress(SystemExit):\n {code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True, timeout=60
    )
    return set(done.stdout.split())


@pytest.mark.parametrize("layer", BELOW)
def test_imports_run_one_way(layer):
    reached = {name.split(".")[1] for name in imports(PACKAGE / layer) if name.startswith("kofn.")}
    assert reached - {"_types", "errors", "__version__"} <= {layer, *BELOW[layer]}


def test_the_library_knows_nothing_of_what_is_built_on_it():
    assert {path.name for path in PACKAGE.iterdir() if (path / "__init__.py").exists()} == set(BELOW)
    outside = {"aws_cdk", "benchmarks", "cdk", "lambdas", "moto", "tests", "pickle"}
    assert not outside & {name.split(".")[0] for name in imports(PACKAGE)}


def test_the_mathematics_does_no_io():
    assert not {"boto3", "io", "logging", "pathlib", "socket"} & {
        name.split(".")[0] for name in imports(PACKAGE / "coding")
    }


@pytest.mark.parametrize(
    ("code", "needed", "heavy"),
    [
        ("from kofn.cli.main import main; main(['--help'])", "argparse", "numpy scipy boto3 rich msgspec"),
        ("import lambdas.worker", "scipy.sparse", "scipy.io scipy.linalg scipy.optimize rich h5py"),
        ("import kofn; kofn.local", "scipy.sparse", "boto3 rich h5py scipy.optimize"),
    ],
)
def test_nothing_heavy_is_loaded_without_need(code, needed, heavy):
    assert loaded_by(code) & {needed, *heavy.split()} == {needed}


def test_docstring_examples():
    modules = {import_module(getattr(kofn, name).__module__) for name in kofn.__all__}
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert (failed, attempted > 4) == (0, True)


def test_the_library_logs_instead_of_printing_and_its_objects_describe_themselves(capfd, caplog):
    A, x = problem()
    with caplog.at_level("INFO", "kofn"), kofn.local() as cluster:
        M = cluster.encode(A, name="a")
        with held_back(cluster, 0, until_heard=[2]):
            run = M.multiply(x, fail=[2], slow={1: 600, 3: 600})
    assert capfd.readouterr() == ("", "")
    assert "worker 2 is dead" in caplog.text
    described = [
        (cluster, "on this machine"),
        (M, "@a: 60 × 47"),
        (M.T, "transpose of @a"),
        (run, "dead=[2]"),
    ]
    for thing, words in [*described, (M.code, "9 of 12"), (run.report, "done")]:
        assert words in repr(thing)
