"""The README's examples and the worked tasks run, and the manual's links and flags exist."""

import io
import json
import re
import runpy
import shlex
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import anndata
import numpy as np
import pytest
import scipy.io
from scipy.spatial import KDTree

from kofn.cli.main import _MODULES
from kofn.cli.parser import build_parser
from tests.single_cells import write
from tests.support import ROOT, invoke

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


def typed(line):
    """Carry out one line of the manual, and give what it prints."""
    program, *words = shlex.split(line, comments=True)
    if program == "kofn":
        done = invoke(*words)
        assert done.returncode == 0, done.stderr
        return done.stderr + done.stdout
    if program == "cat":
        return Path(*words).read_text()
    with redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(*words)
    return printed.getvalue()


def follow(block):
    """Type a console block's commands, and compare the output. A line of "…" stands for any lines."""
    for exchange in block.replace("\\\n", "").split("$ ")[1:]:
        line, *shown = exchange.splitlines()
        pattern = "".join(r"(.*\n)*" if row == "…" else f"{re.escape(row)}\n" for row in shown)
        assert re.fullmatch(pattern, printed := typed(line)), printed


def test_the_readmes_commands(clone, simulated_workers):
    lines = "".join(blocks("sh")).replace("\\\n", "").splitlines()
    printed = [typed(line) for line in lines if line.startswith(("kofn", "python"))]
    np.testing.assert_allclose(np.load("y.npy"), A.T @ b, atol=1e-9)
    np.testing.assert_allclose(np.array(printed[-1].split()[-len(b) :], float), A @ b, atol=1e-9)
    assert anndata.read_h5ad("pca.h5ad").obsm["X_pca"].shape == (3959, 50)


def test_the_readmes_python(clone):
    (block,) = blocks("python")
    exec(block, names := {})
    np.testing.assert_allclose(A @ names["solution"], b, atol=1e-6)


def test_the_task_of_a_solve(clone, simulated_workers):
    Path("solve.py").write_text(*blocks("python", task("Solve")))
    follow(*blocks("console", task("Solve")))


def test_the_task_of_a_umap(clone, simulated_workers):
    for block in blocks("console", task("From samples")):
        follow(block)
    cells = anndata.read_h5ad("pca.h5ad")
    scores = cells.obsm["X_pca"]
    nearest = KDTree(scores).query(scores[::20], 2)[1]
    kinds, samples = (cells.obs[name].to_numpy()[nearest] for name in ("cell_type", "sample"))
    assert np.mean(kinds[:, 0] == kinds[:, 1]) > 0.95 and 0.3 < np.mean(samples[:, 0] == samples[:, 1]) < 0.7
    write(cells[::220], "pca.h5ad")  # The tests' scanpy is not compiled, so it draws only a few cells.
    exec(*blocks("python", task("From samples")), {})
    assert Path("umap.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("error")
def test_anndata_reads_the_made_up_samples_with_their_names(clone):
    typed("python examples/counts.py")
    cells = anndata.read_h5ad("samples/first.h5ad")
    assert (cells.obs_names[0], cells.var_names[0]) == ("first-0", "MT-0")
    assert (list(cells.obs), list(cells.var)) == (["cell_type"], [])


def test_the_task_of_an_execution(clone, emulator):
    section = task("Deploy")
    typed("python examples/counts.py")
    for path in Path("samples").iterdir():
        emulator.client("s3").upload_file(path, emulator.bucket, f"inputs/{path}")
    given, shown = (json.loads(block.replace("BUCKET", emulator.bucket)) for block in blocks("json", section))
    execution = emulator.start(given, name=shown["run"])
    follow(*blocks("console", section))
    assert json.loads(emulator.wait(execution)["output"]).items() >= shown.items()


def test_the_task_of_a_hidden_matrix(clone, simulated_workers):
    follow(*blocks("console", task("Keep")))
    np.testing.assert_allclose(np.load("y.npy"), A.T @ b, atol=1e-9)


def test_the_task_of_a_code_of_ones_own(clone, simulated_workers):
    for block in blocks("console", task("Compare")):
        follow(block)
    np.testing.assert_allclose(np.load("y.npy"), A.T @ b, atol=1e-9)
    assert "beam" in Path("run.html").read_text()


def test_the_manual_is_short():
    words = {page.name: len(page.read_text().split()) for page in PAGES}
    assert words["README.md"] <= 1000 and words["benchmarks.md"] <= 3000 and sum(words.values()) <= 24_000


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
