"""The memory and the disk that this machine has, within the limits of a container."""

import os
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

from kofn._container import container


def physical_memory() -> int:
    """Give the bytes of memory that this machine has, or its container if that has fewer."""
    return int(min(_installed_memory(), container().memory))


@cache
def _installed_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    import psutil  # Only Windows needs it here, and the stack's layer does not have it.

    return int(psutil.virtual_memory().total)


def free_disk(path: Path) -> int:
    """Give the free bytes of the disk where ``path`` is or would be."""
    return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free


def free_memory() -> int:
    """The bytes that this process could still take, within any limit on it or on its container."""
    import psutil  # The stack's programs import this module, and their layer has no psutil.

    free = [psutil.virtual_memory().available, container().free_memory()]
    with suppress(ImportError):  # Windows has no such limits.
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free.append(limit - psutil.Process().memory_info().vms)
    return max(0, int(min(free)))
