"""Which compiler builds the library, and what `make` does in a checkout. A tiny source stands in."""

import os
import shutil
import subprocess
import sys

import pytest

from kofn.kernels import build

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
