"""The memory and the disk that this machine has."""

import os
import shutil
from contextlib import suppress
from pathlib import Path


def physical_memory() -> int:
    """In bytes."""
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    import psutil  # Only Windows needs it here, and the stack's layer does not have it.

    return int(psutil.virtual_memory().total)


def free_disk(path: Path) -> int:
    """In bytes, where ``path`` is or would be."""
    return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free


def free_memory() -> int:
    """The bytes that this process could still take, within any limit on it or on its container."""
    import psutil  # The stack's programs import this module, and their layer has no psutil.

    used = psutil.Process().memory_info()
    free = [psutil.virtual_memory().available]
    with suppress(ImportError):  # Windows has no such limits.
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free.append(limit - used.vms)
    with suppress(OSError, ValueError):
        free.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    return max(0, int(min(free)))
