"""The README's examples run, and the manual's links and flags exist."""

import re
import shlex
import shutil

import numpy as np
import pytest
import scipy.io

from kofn.cli.main import _MODULES
from kofn.cli.parser import build_parser
from tests.support import ROOT, command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
A = scipy.io.mmread(ROOT / "examples/beam.mtx")
b = np.loadtxt(ROOT / "examples/load.csv", delimiter=",", skiprows=1)[:, 1]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[0].read_text(), re.DOTALL)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KOFN_STORE", str(tmp_path / "store"))
    return tmp_path


def test_the_readmes_commands(clone):
    lines = [shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines()]
    done = [command(*line[1:]) for line in lines if line[0] == "kofn"]
    assert {run.returncode for run in done} == {0}
    np.testing.assert_allclose(np.load("y.npy"), A.T @ b, atol=1e-9)
    np.testing.assert_allclose(np.array(done[2].stdout.split(), float), A @ b, atol=1e-9)
    assert "@beam" in (clone / "run.html").read_text()


def test_the_readmes_python(clone):
    (block,) = blocks("python")
    exec(block, names := {})
    np.testing.assert_allclose(names["run"].y, A.T @ b, atol=1e-9)
    np.testing.assert_allclose(A @ names["solution"], b, atol=1e-6)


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
