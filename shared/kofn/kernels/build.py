"""Compiling the C files of this folder into a shared library.

The wheel's build hook runs this file before anything is installed, so it imports only the standard library.
Run as a script, it builds the library beside itself unless that is up to date, which is what ``make`` does.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

FOLDER = Path(__file__).parent

# A fused multiply-add rounds once where scipy rounds twice, so contraction is off.
FLAGS = ("-std=gnu11", "-O3", "-ffp-contract=off", "-fPIC")


class BuildError(RuntimeError):
    """The compiler is missing, or has failed."""


def library_name() -> str:
    """Name the library after its source and flags, so that one built from others is never loaded."""
    source = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]")))
    return f"libkofn-{zlib.crc32(source + ' '.join(FLAGS).encode()):08x}.so"


def build(compiler: Sequence[str], folder: Path, env: Mapping[str, str] | None = None) -> Path:
    """Compile the library into ``folder``. ``compiler`` is a command such as ``["cc"]``, with any flags."""
    library = folder / library_name()
    # The library appears whole or not at all, and a process that has loaded the one before keeps it.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        partial = Path(scratch, library.name)
        command = [*compiler, *FLAGS, "-shared", "-o", str(partial), *map(str, sorted(FOLDER.glob("*.c")))]
        try:
            done = subprocess.run(
                command, env=env, capture_output=True, text=True, errors="replace", timeout=600
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise BuildError(f"{shlex.join(compiler)} could not be run: {error}") from None
        if done.returncode != 0 or not partial.exists():
            raise BuildError(f"{shlex.join(compiler)} could not compile the kernel:\n{done.stderr}")
        return partial.replace(library)


def compilers() -> list[list[str]]:
    """The commands among $CC, cc, gcc and clang that this machine has, in that order."""
    chosen = os.environ.get("CC", "")
    try:  # On Windows a backslash separates folders, and escapes nothing.
        words = shlex.split(chosen.replace("\\", "\\\\") if sys.platform == "win32" else chosen)
    except ValueError:
        words = []
    commands = [[chosen] if shutil.which(chosen) else words, ["cc"], ["gcc"], ["clang"]]
    return [command for command in commands if command and shutil.which(command[0])]


def build_if_possible(folder: Path) -> Path | None:
    """Compile the library into ``folder`` with the first compiler that can. If none can, say why."""
    problems = []
    for compiler in compilers():
        try:
            return _loadable(build(compiler, folder))
        except (BuildError, OSError, subprocess.TimeoutExpired) as error:
            problems.append(str(error))
    why = problems[0] if problems else "there is no C compiler. Install gcc or clang, or set CC."
    print(f"kofn will multiply with scipy, which is slower than its C kernel: {why}", file=sys.stderr)
    return None


def _loadable(library: Path) -> Path:
    """Give ``library`` if this Python can load it, and otherwise remove it.

    MinGW's gcc may build for another word size, or link to DLLs of its own that Python does not find. Another
    process tries, because Windows cannot move a library that is loaded.
    """
    command = [sys.executable, "-I", "-c", f"import ctypes; ctypes.CDLL({str(library.absolute())!a})"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=600)
    if done.returncode != 0:
        library.unlink()
        cause = done.stderr.strip().rpartition("\n")[2]
        raise BuildError(f"the compiled library does not load: {cause}")
    return library


def build_in_place() -> None:
    """Compile the library where a checkout's kofn looks for it, and remove those of other versions."""
    if library := build_if_possible(FOLDER):
        for stale in set(FOLDER.glob("libkofn-*.so")) - {library}:
            with suppress(OSError):  # Windows keeps a library that some process has loaded.
                stale.unlink()


if __name__ == "__main__" and not (FOLDER / library_name()).exists():
    build_in_place()
