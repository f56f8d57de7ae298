"""Which way imports run, what they load, and what the package shows."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module

import numpy as np
import pytest

import kofn
from tests.support import QUICK, ROOT, problem

PACKAGE = ROOT / "shared" / "kofn"
LAYERS = ["cli", "api", "backends", "linalg", "pipeline", "storage", "formats", "coding", "kernels"]
"""Each imports only from those after it."""
STAGES = ["product", "estimate", "encode", "schemes", "schedule", "decode", "worker", "model"]
"""So do the packages of the pipeline."""
CALLED_CLASSES = ["Cluster", "Code", "CodedMatrix", "Output", "Plan", "Run"]


def imports(folder):
    for path in [folder] if folder.is_file() else folder.rglob("*.py"):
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


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    reached = {name.split(".")[1] for name in imports(PACKAGE / layer) if name.startswith("kofn.")}
    public = set(kofn.__all__) if layer == "cli" else set()
    assert reached - {"_container", "_surroundings", "_types", "errors", "__version__"} - public <= set(
        LAYERS[LAYERS.index(layer) :]
    )


@pytest.mark.parametrize("stage", STAGES)
def test_imports_run_one_way_within_the_pipeline(stage):
    assert {path.stem for path in (PACKAGE / "pipeline").glob("[a-z]*")} == set(STAGES)
    names = imports(PACKAGE / "pipeline" / stage)
    reached = {name.split(".")[2] for name in names if name.startswith("kofn.pipeline.")}
    assert reached <= set(STAGES[STAGES.index(stage) :])


@pytest.mark.parametrize("folder", ["inputs", "local", "aws"])
def test_no_backend_knows_another_or_the_loop_that_drives_it(folder):
    names = imports(PACKAGE / "backends" / folder)
    reached = {name.split(".")[2] for name in names if name.startswith("kofn.backends.")}
    assert not reached & ({"local", "aws", "session", "product_loop"} - {folder})


def test_the_algorithms_know_no_backend_and_no_store():
    reached = {name.split(".")[1] for name in imports(PACKAGE / "linalg") if name.startswith("kofn.")}
    assert not reached & {"api", "backends", "pipeline", "storage"}


def test_no_folder_is_too_long_to_read():
    assert max(len(list(path.parent.glob("*.py"))) for path in PACKAGE.rglob("__init__.py")) <= 21


def test_the_quick_tests_exist_and_reach_every_package():
    assert [file for file in QUICK if not (ROOT / "tests" / file).is_file()] == []
    assert {file.partition("/")[0] for file in QUICK} >= set(LAYERS)


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {part for name in imports(path) for part in (name, name.rpartition(".")[0]) if part in paths}
        for module, path in paths.items()
    }
    assert "kofn.api.matrix" in graph["kofn.api.cluster"]
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(("folder", "other"), [("caller", "service"), ("service", "caller")])
def test_the_two_ends_on_aws_do_not_import_each_other(folder, other):
    aws = PACKAGE / "backends/aws"
    for path in (aws / folder, *aws.glob("*.py")):
        assert not [name for name in imports(path) if name.startswith(f"kofn.backends.aws.{other}")]


@pytest.mark.parametrize("folder", [PACKAGE / "cli", ROOT / "examples"], ids=["cli", "examples"])
def test_the_command_line_and_the_examples_use_only_the_public_interface(folder):
    reached = {name.split(".")[1] for name in imports(folder) if name.startswith("kofn.")}
    assert reached <= {"cli", "__version__", *kofn.__all__}
    private = [
        ast.unparse(node)
        for path in folder.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and re.match("_(?!_|asdict)", node.attr)
        and ast.unparse(node.value) != "self"
    ]
    assert private == []


def test_the_library_knows_nothing_of_what_is_built_on_it():
    assert {path.name for path in PACKAGE.iterdir() if (path / "__init__.py").exists()} == set(LAYERS)
    outside = {"aws_cdk", "benchmarks", "cdk", "lambdas", "moto", "tests", "pickle"}
    assert not outside & {name.split(".")[0] for name in imports(PACKAGE)}


def files_with(pattern):
    found = (path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text(), re.MULTILINE))
    return {path.relative_to(PACKAGE).as_posix() for path in found}


def test_only_the_door_and_the_choice_of_a_scheme_ask_which_scheme_or_format_it_is():
    door = {"pipeline/model/settings.py", "pipeline/model/code.py", "pipeline/schemes/choice.py"}
    asking = files_with(r'code\.hedged|scheme [=!]= "|manifest\.version')
    assert {name for name in asking if not name.startswith("cli/")} == door


def test_whatever_decides_is_handed_its_clock_and_its_randomness():
    calls = r"\btime\.(time|monotonic|perf_counter|sleep)\(|urandom|default_rng\(\)|^import (random|secrets)"
    assert {name for name in files_with(calls) if not name.startswith("cli/")} == {
        "_surroundings.py",
        "backends/local/cleanup.py",  # Names of drafts.
        "formats/atomic_write.py",
        "pipeline/estimate/survey.py",  # It times scipy.
        "storage/locks.py",  # It waits for another process's lock on a file.
    }


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_mathematics_does_no_io():
    assert not {"boto3", "io", "logging", "pathlib", "socket"} & {
        name.split(".")[0] for name in imports(PACKAGE / "coding")
    }


@pytest.mark.parametrize(
    ("code", "needed", "heavy"),
    [
        ("from kofn.cli.main import main; main(['--help'])", "argparse", "numpy scipy boto3 rich msgspec"),
        ("import lambdas.worker", "scipy.sparse", "scipy.io scipy.linalg scipy.optimize rich h5py"),
        ("import lambdas.agent, lambdas.decoder, lambdas.encoder", "boto3", "psutil rich"),
        ("import kofn; kofn.local", "scipy.sparse", "boto3 rich h5py scipy.optimize"),
    ],
)
def test_nothing_heavy_is_loaded_without_need(code, needed, heavy):
    assert loaded_by(code) & {needed, *heavy.split()} == {needed}


def public_routines():
    """By name, each public function, and each public method that kofn defines for the classes users call."""
    for name in kofn.__all__:
        thing = getattr(kofn, name)
        if inspect.isfunction(thing):
            yield name, thing
        elif name in CALLED_CLASSES:
            for member, method in inspect.getmembers(thing, inspect.isroutine):
                if not member.startswith("_") and method.__module__.startswith("kofn."):
                    yield f"{name}.{member}", method


def docstring_examples():
    classes = [getattr(kofn, name) for name in kofn.__all__]
    things = [base for thing in classes for base in getattr(thing, "__mro__", [thing])]
    for module in sorted({thing.__module__ for thing in things if thing.__module__.startswith("kofn.")}):
        for test in doctest.DocTestFinder().find(import_module(module)):
            if source := "".join(line.source for line in test.examples):
                yield pytest.param(test, id=test.name, marks=[pytest.mark.emulated] * ("kofn.aws(" in source))


def test_every_public_function_and_method_has_an_example():
    assert [name for name, routine in public_routines() if ">>>" not in (routine.__doc__ or "")] == []


@pytest.fixture(scope="module")
def examples_cluster():
    """Not the session's, since examples list its matrices and its runs."""
    with kofn.local() as running:
        yield running


@pytest.mark.parametrize("example", list(docstring_examples()))
def test_docstring_example(example, examples_cluster, request, tmp_path, monkeypatch):
    """Each runs in an empty directory, and is given ``np``, ``kofn`` and an open local ``cluster``."""
    if request.node.get_closest_marker("emulated"):
        request.getfixturevalue("emulator")
    monkeypatch.chdir(tmp_path)
    example.globs |= {"np": np, "kofn": kofn, "cluster": examples_cluster}
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def test_the_library_logs_instead_of_printing_and_its_objects_describe_themselves(capfd, caplog):
    A, x = problem()
    with caplog.at_level("INFO", "kofn"), kofn.local() as cluster:
        M = cluster.encode(A, name="a")
        run = M.multiply(x, fail=[2], slow={1: 600, 3: 600})
        with pytest.raises(kofn.TooManyFailures):  # This run cannot end before the death is heard of.
            cluster.encode(A, 3, 0).multiply(x, fail=[2])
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
