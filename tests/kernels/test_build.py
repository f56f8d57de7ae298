"""Which compiler builds the library, and what `make` does in a checkout. A tiny source stands in."""

import os
import shutil
import subprocess
import sys

import pytest

import kofn
from kofn.api import doctor
from kofn.kernels import build, native

pytestmark = pytest.mark.skipif(not build.compilers(), reason="needs a C compiler")


@pytest.fixture
def make(tmp_path):
    """A function that runs build.py on a source, and gives the libraries' times and what it said."""
    script = shutil.copy(build.__file__, tmp_path)

    def run(source, **variables):
        (tmp_path / "multiply.c").write_text(source)
        command, env = [sys.executable, script], os.environ | variables
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=True, timeout=120)
        return {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("*.so")}, done.stderr

    return run


def test_the_library_is_replaced_when_the_source_changes_and_only_then(make):
    first, _ = make("int one;")
    assert len(first) == 1 and make("int one;") == (first, "")
    second, _ = make("int two;")
    assert len(second) == 1 and second.keys() != first.keys()


def test_cc_comes_first_with_its_flags(make):
    source = "#ifndef CHOSEN\n#error not chosen\n#endif\nint one;"
    libraries, said = make(source)
    assert not libraries and "scipy" in said and "not chosen" in said
    assert make(source, CC=f"{build.compilers()[0][0]} -DCHOSEN")[0]


@pytest.mark.parametrize("broken", ["false", "true", "no-such-compiler"])
def test_a_compiler_that_makes_no_library_is_passed_over(make, broken):
    assert make("int one;", CC=broken)[0]


def test_with_no_compiler_it_says_how_to_get_the_kernel(make, tmp_path):
    libraries, said = make("int one;", CC="", PATH=str(tmp_path))
    assert not libraries and "Install gcc or clang" in said


def fake_compiler(folder, script):
    """Write a gcc that runs ``script``, in which $out is the library that it was asked for."""
    (folder := folder / "Program Files").mkdir()
    (gcc := folder / "gcc").write_text(f"#!/bin/sh\nfor word; do out=$last last=$word; done\n{script}\n")
    gcc.chmod(0o755)
    return gcc


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (r"printf 'unknown option -fPIC \351' >&2; exit 1", "unknown option -fPIC"),
        ('echo MZ > "$out.exe"', "could not compile"),
        ('echo MZ > "$out"', "does not load"),
    ],
    ids=["flags", "suffix", "loading"],
)
def test_however_the_only_compiler_fails_the_build_goes_on_and_says_so(make, tmp_path, script, cause):
    libraries, said = make("int one;", CC='"unclosed', PATH=str(fake_compiler(tmp_path, script).parent))
    assert not libraries and "will multiply with scipy" in said and cause in said


def test_cc_may_be_a_path_with_spaces_or_with_the_backslashes_of_windows(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", gcc := str(fake_compiler(tmp_path, "")))
    assert build.compilers()[0] == [gcc]
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(shutil, "which", lambda name: name.endswith(".exe"))
    monkeypatch.setenv("CC", r'"C:\Program Files\gcc.exe" -Bc:\lib')
    assert build.compilers() == [[r"C:\Program Files\gcc.exe", r"-Bc:\lib"]]


@pytest.mark.parametrize("source", [None, "int one;", 'char *kofn_fastest(void) { return "portable"; }'])
def test_a_library_that_does_not_load_or_lacks_a_function_leaves_scipy(tmp_path, monkeypatch, source):
    (library := tmp_path / "libkofn.so").write_bytes(b"MZ")
    if source:
        command = [*build.compilers()[0], "-shared", "-fPIC", "-xc", "-o", library, "-"]
        subprocess.run(command, input=source, text=True, check=True)
    monkeypatch.delenv("KOFN_KERNEL", raising=False)
    for module in (native, doctor):
        monkeypatch.setattr(module, "installed", lambda: native.load(library))
    finding = doctor._kernel()
    assert (kofn.kernel(), finding.status) == ("scipy", "warning") and "does not load" in finding.detail
