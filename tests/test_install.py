"""kofn as a user gets it: installed by pip, far from the checkout, with none of the development tools."""

import importlib.metadata
import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
import venv
import zipfile

import numpy as np
import pytest
import scipy.io
from packaging.requirements import Requirement

import kofn
from kofn.kernels import build
from tests.single_cells import FLAGS, cells, write
from tests.support import ROOT, error, problem

PROBE = """
import importlib.util, kofn
print(kofn.__file__)
print(kofn.kernel())
print([name for name in ("aws_cdk", "moto", "cdk", "lambdas", "tests") if importlib.util.find_spec(name)])
"""

# What an editable install leaves in a checkout, of this version of the kernel and of another.
STRAYS = [f"shared/kofn/kernels/{name}" for name in (build.library_name(), "libkofn-00000000.so")]

needs_compiler = pytest.mark.skipif(not build.compilers(), reason="needs a C compiler")


def run(*command, cwd, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=env | variables, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as one commit, since a git URL of the checkout would miss uncommitted changes."""
    copy = tmp_path_factory.mktemp("repository")
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    author = ("-c", "user.name=kofn", "-c", "user.email=kofn@example.invalid", "-c", "commit.gpgsign=false")
    for name in STRAYS:
        (copy / name).write_bytes(b"stray")
    # The build must leave the strays out even where git does not.
    (copy / ".gitignore").unlink()
    run("git", "init", cwd=copy)
    run("git", "add", "--force", ".", cwd=copy)
    run("git", *author, "commit", "--message", "Copy the working tree", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "hatchling", "build", "--target=wheel", "-d", folder, cwd=repository)
    (built,) = folder.glob("*.whl")
    return built


def test_the_wheel_holds_the_typed_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name.partition("/")[0] for name in names} == {"kofn", f"kofn-{kofn.__version__}.dist-info"}
    assert "kofn/py.typed" in names


@needs_compiler
def test_the_wheel_is_for_this_platform_and_holds_only_the_library_compiled_for_it(wheel):
    python, abi, platform = wheel.stem.split("-")[2:]
    assert (python, abi) == ("py3", "none") and platform != "any"
    with zipfile.ZipFile(wheel) as archive:
        (library,) = [name for name in archive.namelist() if name.endswith(".so")]
        assert library == f"kofn/kernels/{build.library_name()}" and archive.read(library) != b"stray"


def test_the_sdist_holds_what_builds_the_kernel_and_no_library(repository, tmp_path):
    run(sys.executable, "-m", "hatchling", "build", "--target=sdist", "-d", tmp_path, cwd=repository)
    with tarfile.open(*tmp_path.glob("*.tar.gz")) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    assert {"hatch_build.py", "shared/kofn/kernels/multiply.c"} <= names
    assert not [name for name in names if name.endswith(".so")]


def link_dependencies(requirements, site, extras=("",)):
    """Link the installed packages that these requirements call for into ``site``, to save unpacking."""
    for requirement in map(Requirement, requirements or []):
        if not requirement.marker or any(requirement.marker.evaluate({"extra": extra}) for extra in extras):
            package = importlib.metadata.distribution(requirement.name)
            for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
                if not (site / name).exists():
                    (site / name).symlink_to(package.locate_file(name))
            link_dependencies(package.requires, site, ("", *requirement.extras))


@pytest.mark.parametrize("origin", [pytest.param("wheel", marks=needs_compiler), "git, with no compiler"])
def test_a_fresh_installation_runs_the_demo_a_product_and_the_recipe(origin, wheel, repository, tmp_path):
    venv.create(home := tmp_path / "venv", symlinks=True)
    python, command = home / "bin" / "python", home / "bin" / "kofn"
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    link_dependencies(declared, *home.glob("lib/*/site-packages"))
    source = wheel if origin == "wheel" else f"git+{repository.as_uri()}"
    (only_git := tmp_path / "bin").mkdir()
    (only_git / "git").symlink_to(shutil.which("git"))
    install = (sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", source)
    run(*install, cwd=home, PATH=str(only_git), CC="")

    location, kernel, strays = run(python, "-c", PROBE, cwd=tmp_path).splitlines()
    assert kernel in (("avx2", "neon", "portable") if origin == "wheel" else ("scipy",))
    (tags,) = home.glob("lib/*/site-packages/kofn-*.dist-info/WHEEL")
    assert ("Tag: py3-none-any" in tags.read_text()) == (origin != "wheel")
    assert location.startswith(str(home)) and strays == "[]"
    assert "agrees" in run(command, "demo", cwd=tmp_path)

    A, x = problem()
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    np.savetxt(tmp_path / "x.txt", x)
    printed = run(command, "multiply", "A.mtx", "x.txt", "--fail", "5", cwd=tmp_path)
    assert error(np.array(printed.split(), dtype=float), A, x) < 1e-9

    write(cells(60), tmp_path / "cells.h5ad")
    run(command, "pca", "cells.h5ad", *FLAGS, "-o", "pca.h5ad", cwd=tmp_path)
    assert kofn.read_pca(tmp_path / "pca.h5ad").columns.sum() == 40
