"""The zips that the template deploys."""

import platform
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import PurePosixPath

import pytest

from cdk import bundle
from kofn.kernels import build
from tests.emulator.assembly import aws_env

LIMIT = 250 * 2**20

USE_EVERYTHING = """
import sys
sys.path[:0] = sys.argv[1:]
import arro3.core, arro3.io, boto3, h5py, msgspec, numpy, scipy.io, scipy.linalg, scipy.sparse.linalg, xxhash
import lambdas.decoder, lambdas.driver, lambdas.encoder, lambdas.worker

assert (scipy.sparse.eye_array(3) @ scipy.linalg.solve(numpy.eye(3), numpy.ones(3))).sum() == 3
for service in ("s3", "sqs", "lambda", "stepfunctions", "autoscaling", "sts"):
    boto3.client(service)

from kofn.kernels.compressed import Compressed
from kofn.kernels.native import kernel

assert kernel() in ("avx2", "portable")
A = scipy.sparse.random_array((50, 40), density=0.3, format="csr", rng=0)
for width in (1, 21):
    X = numpy.random.default_rng(0).standard_normal((40, width))
    assert (Compressed(A.shape, "csr", A.data, A.indices, A.indptr).times(X) == A @ X).all()
"""


@pytest.fixture(scope="module")
def zips(assembly, template):
    found = [resource.get("Properties", {}) for resource in template["Resources"].values()]
    (layer,) = {p["Content"]["S3Key"] for p in found if "Content" in p}
    (code,) = {p["Code"]["S3Key"] for p in found if "Layers" in p}
    with (
        zipfile.ZipFile(assembly.asset(layer)) as layer_zip,
        zipfile.ZipFile(assembly.asset(code)) as code_zip,
    ):
        yield layer_zip, code_zip


@pytest.fixture
def python():
    return bundle.target_python() or pytest.skip(f"needs Python {bundle.PYTHON}, as Lambda has")


def test_layer_and_code_fit_lambda(zips):
    assert sum(entry.file_size for archive in zips for entry in archive.infolist()) < LIMIT


def test_the_layer_leaves_out_tests_and_unused_services(zips):
    paths = [PurePosixPath(name).parts for name in zips[0].namelist()]
    assert not [parts for parts in paths if "tests" in parts]
    assert {
        parts[3] for parts in paths if parts[1:3] == ("botocore", "data") and len(parts) > 4
    } == bundle.SERVICES


def test_everything_compiled_is_for_lambdas_python(zips):
    names = [name for archive in zips for name in archive.namelist()]
    tags = {name.rpartition(".cpython-")[2] for name in names if ".cpython-" in name}
    assert tags - {"313.pyc"} == {"313-x86_64-linux-gnu.so"}


@pytest.mark.skipif(not shutil.which("readelf"), reason="needs readelf")
def test_the_kernel_needs_nothing_that_amazon_linux_lacks(zips, tmp_path):
    (name,) = [name for name in zips[1].namelist() if name.endswith(".so")]
    assert name == f"kofn/kernels/{build.library_name()}"
    command = [
        "readelf",
        "--wide",
        "--file-header",
        "--dynamic",
        "--dyn-syms",
        zips[1].extract(name, tmp_path),
    ]
    elf = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    assert "X86-64" in elf and "kofn_avx2" in elf
    assert set(re.findall(r"NEEDED.*\[(.+)\]", elf)) <= {"libc.so.6"}
    assert all(int(minor) <= 34 for minor in re.findall(r"GLIBC_2\.(\d+)", elf))
    # A symbol with no version could be of any age. Compilers call these three by themselves.
    assert set(re.findall(r" UND (\w+)$", elf, re.MULTILINE)) <= {"memcpy", "memmove", "memset"}


def test_the_kernel_compiles_to_the_same_bytes_anywhere_and_again_only_when_it_changes(tmp_path, monkeypatch):
    def library(folder, source):
        (tmp_path / folder).mkdir(exist_ok=True)
        monkeypatch.setattr(bundle, "BUILD", tmp_path / folder / "build")
        monkeypatch.setattr(build, "FOLDER", tmp_path / folder)
        (build.FOLDER / "multiply.c").write_text(source)
        built = bundle.kernel_library()
        return built.read_bytes(), built.stat().st_mtime_ns

    one, two = (f"int number(void) {{ return {number}; }}" for number in (1, 2))
    first = library("here", one)
    assert library("here", one) == first
    assert library("elsewhere", one)[0] == first[0] != library("here", two)[0]
    with pytest.raises(bundle.BundleError, match=r"could not compile the kernel"):
        library("here", "This is not C.")


def test_every_module_has_bytecode_that_is_never_checked(zips, python):
    for archive in zips:
        for source in (PurePosixPath(name) for name in archive.namelist() if name.endswith(".py")):
            with archive.open(f"{source.parent}/__pycache__/{source.stem}.cpython-313.pyc") as bytecode:
                assert bytecode.read(8)[4:] == b"\1\0\0\0", source


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="the wheels are for Lambda"
)
def test_the_handlers_import_and_the_kernel_multiplies_with_nothing_but_the_bundle(zips, python, tmp_path):
    zips[0].extractall(tmp_path / "opt")
    zips[1].extractall(tmp_path / "task")
    command = [python, "-I", "-S", "-c", USE_EVERYTHING, tmp_path / "task", tmp_path / "opt" / "python"]
    env = aws_env("http://127.0.0.1:9") | {"HOME": str(tmp_path)}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def test_code_is_zipped_again_only_when_it_changes_and_gets_nothing_compiled_for_this_host(
    tmp_path, monkeypatch
):
    package = tmp_path / "package"
    (package / "__pycache__").mkdir(parents=True)
    (package / "__pycache__" / "module.cpython-311.pyc").write_bytes(b"stale")
    (package / "module.py").write_text("x = 1")
    (package / "libkofn-host.so").write_bytes(b"for this host")
    (library := tmp_path / "libkofn.so").write_bytes(b"for Lambda")
    monkeypatch.setattr(bundle, "kernel_library", lambda: library)
    monkeypatch.setattr(bundle, "PACKAGES", (package,))
    monkeypatch.setattr(bundle, "BUILD", tmp_path / "build")
    monkeypatch.setattr(bundle, "target_python", lambda: None)

    first = bundle.code_zip()
    built = first.stat().st_mtime_ns
    assert bundle.code_zip().stat().st_mtime_ns == built

    (package / "module.py").write_text("x = 2")
    with zipfile.ZipFile(bundle.code_zip()) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == {
            "package/module.py": b"x = 2",
            "kofn/kernels/libkofn.so": b"for Lambda",
        }

    library.write_bytes(b"by another Zig")
    with zipfile.ZipFile(bundle.code_zip()) as archive:
        assert archive.read("kofn/kernels/libkofn.so") == b"by another Zig"
