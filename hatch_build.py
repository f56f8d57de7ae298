"""The build hook that compiles the C kernel. Where no compiler can, the wheel is pure Python."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags


# The base class is not subscripted, so that this does not depend on its type parameters in any one version.
class KernelHook(BuildHookInterface):  # type: ignore[type-arg]
    """A wheel gets a library compiled for it alone. An editable install gets one in the checkout."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        # kofn cannot be imported before it is installed.
        builder = runpy.run_path(str(Path(self.root, "shared", "kofn", "kernels", "build.py")))
        if version == "editable":
            builder["build_in_place"]()
        elif library := builder["build_if_possible"](Path(self._scratch.name)):
            build_data["force_include"][str(library)] = f"kofn/kernels/{library.name}"
            # ctypes loads the library, so it suits every version of Python.
            build_data.update(pure_python=False, tag=f"py3-none-{_platform()}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


def _platform() -> str:
    """The tag of this machine. Those of manylinux and musllinux make promises that nothing here checks."""
    return next(tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux")))
