"""The two zips that Lambda and EC2 run: our code with its C kernel, and a layer of dependencies.

Neither needs Docker. The layer is made of wheels, and Zig compiles the kernel on any host.
"""

import functools
import hashlib
import importlib.metadata
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from kofn.kernels import build

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / ".build"
REQUIREMENTS = ROOT / "requirements-lambda.txt"
PACKAGES = (ROOT / "shared" / "kofn", ROOT / "lambdas")

PYTHON = "3.13"
# Amazon Linux 2023 has glibc 2.34. pip does not infer the older tags from a newer one.
PLATFORMS = ("manylinux2014_x86_64", *(f"manylinux_2_{minor}_x86_64" for minor in range(17, 35)))
# The kernel calls nothing in the C library, and asks the processor for AVX2 when it is loaded.
KERNEL_TARGET = (
    "-target",
    "x86_64-linux-gnu.2.34",
    "-mcpu=baseline",
    "-ffreestanding",
    "-nostdlib",
    "-rtlib=none",
    "-s",
)
ZIG = (sys.executable, "-m", "ziglang", "cc")
SERVICES = frozenset({"autoscaling", "lambda", "s3", "sqs", "stepfunctions", "sts"})


class BundleError(RuntimeError):
    """A zip could not be built."""


def layer_zip() -> Path:
    """The dependencies, under `python/` as a layer holds them."""

    def fill(tree: Path) -> None:
        print(f"Building the Lambda layer for Python {PYTHON}", file=sys.stderr)
        _install(tree / "python")
        _prune(tree / "python")

    return _cached("layer", [REQUIREMENTS], fill, mount="/opt")


def code_zip() -> Path:
    """The packages `kofn` and `lambdas`, with the C kernel where kofn looks for it."""
    library = kernel_library()
    sources = {
        path: path.relative_to(package.parent)
        for package in PACKAGES
        for path in _files(package)
        if "__pycache__" not in path.parts and path.suffix != ".so"
    } | {library: Path("kofn", "kernels", library.name)}

    def fill(tree: Path) -> None:
        for source, name in sources.items():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, tree / name)

    return _cached("code", sources, fill, mount="/var/task")


def kernel_library() -> Path:
    """The C kernel for Lambda and EC2. It is compiled again only for another source, flags or Zig."""
    try:
        zig = importlib.metadata.version("ziglang")
    except importlib.metadata.PackageNotFoundError:
        raise BundleError("Zig compiles the kernel, but is missing: install requirements-cdk.txt") from None
    digest = hashlib.sha256(" ".join([build.library_name(), zig, *KERNEL_TARGET]).encode())
    library = BUILD / f"kernel-{digest.hexdigest()[:16]}" / build.library_name()
    if library.exists():
        return library

    print("Compiling the C kernel for Lambda and EC2", file=sys.stderr)
    library.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        try:
            return build.build([*ZIG, *KERNEL_TARGET], library.parent, zig_environment(cache))
        except build.BuildError as error:
            raise BundleError(str(error)) from None


def zig_environment(cache: str | Path) -> dict[str, str]:
    """The environment in which Zig writes to `cache`, and not to the home directory."""
    return os.environ | dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(cache))


@functools.cache
def target_python() -> Path | None:
    """A CPython of Lambda's version, if this machine has one."""
    probe = "import sys; print(sys.implementation.cache_tag, sys.version_info.releaselevel)"
    wanted = ["cpython-" + PYTHON.replace(".", ""), "final"]
    for candidate in _interpreters():
        try:
            answer = subprocess.run(
                [candidate, "-I", "-c", probe], capture_output=True, text=True, timeout=30
            )
        except (OSError, subprocess.TimeoutExpired):
            continue
        if answer.stdout.split() == wanted:
            return candidate
    return None


def _interpreters() -> Iterator[Path]:
    yield Path(sys.executable)
    if on_path := shutil.which(f"python{PYTHON}"):
        yield Path(on_path)
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    yield from sorted(pyenv.glob(f"versions/{PYTHON}*/bin/python"))
    uv = Path(os.environ.get("UV_PYTHON_INSTALL_DIR") or Path.home() / ".local/share/uv/python")
    yield from sorted(uv.glob(f"cpython-{PYTHON}*/bin/python3"))


def _cached(name: str, inputs: Iterable[Path], fill: Callable[[Path], None], *, mount: str) -> Path:
    """Zip the tree that `fill` writes, unless the same inputs were zipped before."""
    python = target_python()
    digest = hashlib.sha256(b"bytecode" if python else b"source")
    for path in (Path(__file__).resolve(), *inputs):
        digest.update(os.path.relpath(path, ROOT).encode() + hashlib.sha256(path.read_bytes()).digest())
    archive = BUILD / f"{name}-{digest.hexdigest()[:16]}.zip"
    if archive.exists():
        return archive

    BUILD.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=BUILD) as scratch:
        tree, partial = Path(scratch, "tree"), Path(scratch, "partial.zip")
        fill(tree)
        if python:
            _compile(python, tree, mount)
        else:
            print(f"No Python {PYTHON} here: the {name} gets no bytecode and starts slower", file=sys.stderr)
        _zip(tree, partial)
        partial.replace(archive)
    return archive


def _install(site: Path) -> None:
    _run(
        "installing the layer's wheels",
        *(sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"),
        *("--requirement", REQUIREMENTS, "--target", site, "--no-deps", "--no-compile"),
        *("--only-binary", ":all:", "--implementation", "cp", "--python-version", PYTHON),
        *(f"--platform={platform}" for platform in PLATFORMS),
    )


def _prune(site: Path) -> None:
    models = [model for sdk in ("boto3", "botocore") for model in (site / sdk / "data").iterdir()]
    unused = [model for model in models if model.is_dir() and model.name not in SERVICES]
    for directory in (*unused, *site.rglob("tests"), *site.glob("bin")):
        shutil.rmtree(directory, ignore_errors=True)
    # RECORD hashes the scripts in bin/, which name this machine's interpreter.
    for file in (*site.rglob("*.pyi"), *site.glob("*.dist-info/RECORD")):
        file.unlink()


def _compile(python: Path, tree: Path, mount: str) -> None:
    # Lambda's file system is read-only and a zip loses timestamps, so only unchecked bytecode is free to use.
    _run(
        "compiling bytecode",
        *(python, "-I", "-B", "-m", "compileall", "-q", "-j", "0", "--invalidation-mode", "unchecked-hash"),
        *("-s", tree, "-p", mount, tree),
    )


def _zip(tree: Path, archive: Path) -> None:
    """Fixed dates and modes keep the asset's hash from depending on when and by whom it was built."""
    with zipfile.ZipFile(archive, "w") as out:
        for path in _files(tree):
            entry = zipfile.ZipInfo(path.relative_to(tree).as_posix())
            entry.external_attr = 0o100755 << 16
            out.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)


def _files(tree: Path) -> list[Path]:
    return sorted(path for path in tree.rglob("*") if path.is_file())


def _run(doing: str, *command: str | Path) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=1200)
    except subprocess.TimeoutExpired as error:
        raise BundleError(f"{doing} took more than {error.timeout:.0f} s") from None
    if done.returncode:
        raise BundleError(f"{doing} failed:\n{done.stdout}{done.stderr}")
