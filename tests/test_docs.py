"""The README's examples and the worked tasks run, and the manual's links and flags exist."""

import json
import re
import runpy
import shlex
import shutil

import anndata
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Ridge

import kofn
from kofn.cli.main import _MODULES
from kofn.cli.parser import build_parser
from tests.stack.driving import succeeded
from tests.support import ROOT, invoke, reference_pca

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
A = scipy.io.mmread(ROOT / "examples/beam.mtx")
b = np.loadtxt(ROOT / "examples/load.csv", delimiter=",", skiprows=1)[:, 1]


def blocks(language, text=None):
    return re.findall(rf"```{language}\n(.*?)```", text or PAGES[0].read_text(), re.DOTALL)


def task(heading):
    """One section of the worked tasks."""
    sections = (ROOT / "docs/tasks.md").read_text().split("\n## ")
    (section,) = (section for section in sections if section.startswith(heading))
    return section


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KOFN_STORE", str(tmp_path / "store"))
    return tmp_path


def test_the_readmes_commands(clone, simulated_workers):
    lines = [shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines()]
    runpy.run_path("examples/counts.py")
    done = [invoke(*line[1:]) for line in lines if line[0] == "kofn"]
    assert {run.returncode for run in done} == {0}
    np.testing.assert_allclose(np.load("y.npy"), A.T @ b, atol=1e-9)
    np.testing.assert_allclose(np.array(done[3].stdout.split(), float), A @ b, atol=1e-9)
    np.testing.assert_allclose(sp.load_npz("y.npz").toarray(), (A.T @ A).toarray(), atol=1e-9)
    assert anndata.read_h5ad("pca.h5ad").obsm["X_pca"].shape == (4000, 50)
    assert "@beam" in (clone / "run.html").read_text()


def test_the_readmes_python(clone):
    (block,) = blocks("python")
    exec(block, names := {})
    np.testing.assert_allclose(names["run"].y, A.T @ b, atol=1e-9)
    np.testing.assert_allclose(A @ names["solution"], b, atol=1e-6)
    np.testing.assert_allclose(names["normal"], A.T @ (A @ b), atol=1e-9)
    np.testing.assert_allclose(names["gram"].toarray(), (A.T @ A).toarray(), atol=1e-9)


def test_the_task_of_a_preconditioned_solve(clone, simulated_workers):
    (block,) = blocks("python", task("Solve"))
    exec(block, names := {})
    assert names["info"] == 0
    np.testing.assert_allclose(names["jacobi"].diagonal(), 1 / A.diagonal())
    np.testing.assert_allclose(A @ names["x"], b, atol=1e-6)


def test_the_task_of_a_pca(clone, simulated_workers):
    (lines,), (block,) = blocks("sh", task("Find")), blocks("python", task("Find"))
    (_, script), (_, *words) = (shlex.split(line, comments=True) for line in lines.splitlines())
    runpy.run_path(script)
    assert invoke(*words).returncode == 0
    exec(block, names := {})
    counts = kofn.read_matrix("cells.h5ad").toarray()
    logs, p = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True)), names["p"]
    theirs, _ = reference_pca(logs[:, p.columns], 50, solver="covariance_eigh")
    np.testing.assert_allclose(p.explained_variance, theirs.explained_variance_, rtol=1e-5)
    np.testing.assert_array_equal(anndata.read_h5ad("pca.h5ad").obsm["X_pca"], names["scores"])


def test_the_task_of_a_ridge_regression(clone, simulated_workers):
    rng = np.random.default_rng(0)
    X, y = sp.random_array((200, 30), density=0.3, rng=rng).toarray(), rng.standard_normal(200)
    dump_svmlight_file(X, y, "train.svm", zero_based=False)
    (block,) = blocks("python", task("Fit"))
    exec(block, names := {})
    theirs = Ridge(names["alpha"], fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(names["weights"], theirs.coef_, atol=1e-7)


def test_the_task_of_an_execution(clone, emulator):
    section = task("Start")
    for path in re.findall(r"`(examples/[\w.]+)`", section):
        emulator.client("s3").upload_file(path, emulator.bucket, path.replace("examples", "inputs"))
    given, shown = (json.loads(block.replace("BUCKET", emulator.bucket)) for block in blocks("json", section))
    output, y = succeeded(emulator, emulator.start(given, name=shown["run"]))
    np.testing.assert_allclose(y, A.T @ b, atol=1e-9)
    assert {field: output[field] for field in shown} == shown
    (line,) = blocks("sh", section)
    assert invoke(*shlex.split(line)[1:]).returncode == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_make_targets_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    targets = re.findall(r"^([a-z ]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(re.findall(r"(?:^|`)make (\w+)", text, re.MULTILINE)) <= set(" ".join(targets).split())


@pytest.mark.parametrize("name", _MODULES)
def test_every_command_and_flag_is_in_the_manual(name, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([name, "--help"])
    manual = (ROOT / "docs/cli.md").read_text() + (ROOT / "docs/formats.md").read_text()
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--output"}
    assert [word for word in (f"kofn {name}", *flags) if word not in manual] == []
