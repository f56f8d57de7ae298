"""The limits that Linux's control groups (cgroups) put on this process, as in a container or a batch job.

A group is bound by its own limits and by those of every group above it. Version 2 has one tree of groups,
version 1 has a tree for each controller, and a machine may mount both.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_UNLIMITED = 1 << 62  # Version 1 writes "no limit" as nearly 2⁶³ bytes.


class Container:
    """The cgroup limits of a process. They are read once, since every product asks for them.

    Args:
        root: The folder that holds ``proc`` and the mounts of the groups.
    """

    def __init__(self, root: Path = Path("/")) -> None:
        self._memory_limits = {
            group: limit for group in _groups(root, "memory") if (limit := _memory_limit(group)) < _UNLIMITED
        }
        self.memory = min(self._memory_limits.values(), default=math.inf)
        """The most bytes that the container may hold. It is infinite where there is no limit."""
        self.cores = min(map(_cpu_quota, _groups(root, "cpu")), default=math.inf)
        """The seconds of CPU time that it may use each second. It is infinite where there is no limit."""

    def free_memory(self) -> float:
        """Give the bytes that the container's processes could still take together."""
        return min((limit - _held(group) for group, limit in self._memory_limits.items()), default=math.inf)


@cache
def container() -> Container:
    """Give the limits of this process."""
    return Container()


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Find the folders of the process's group and of the groups above it, as far as they are mounted."""
    paths = {}
    for listed, path in re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _text(root / "proc/self/cgroup")):
        if not listed or controller in listed.split(","):
            paths["cgroup" if listed else "cgroup2"] = PurePosixPath(path)
    mounts = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for top, place, kind, options in re.findall(mounts, _text(root / "proc/self/mountinfo")):
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            # A container's mount often shows only its own part of the tree, whose top is then its group.
            path, top = paths[kind], _unescaped(top)
            below = path.relative_to(top) if path.is_relative_to(top) else PurePosixPath()
            if ".." not in below.parts:
                yield from (root / _unescaped(place).lstrip("/") / own for own in (below, *below.parents))


def _memory_limit(group: Path) -> float:
    # Version 1 also tells the least limit above a group, where the mount may hide it.
    limits = [*_numbers(group / "memory.max"), *_numbers(group / "memory.limit_in_bytes")]
    return min([*limits, _statistics(group).get("hierarchical_memory_limit", math.inf)])


def _cpu_quota(group: Path) -> float:
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    numbers = [number for name in names for number in _numbers(group / name)]
    return numbers[0] / numbers[1] if len(numbers) == 2 and min(numbers) > 0 else math.inf


def _held(group: Path) -> int:
    """Count a group's bytes without its cache of files, which Linux drops when it needs the room."""
    used = sum(_numbers(group / "memory.current") or _numbers(group / "memory.usage_in_bytes"))
    found = _statistics(group)
    cached = sum(found.get(f"total_{name}", found.get(name, 0)) for name in ("active_file", "inactive_file"))
    return max(0, used - cached)


def _statistics(group: Path) -> dict[str, int]:
    return {name: int(count) for name, count in re.findall(r"(\w+) (\d+)", _text(group / "memory.stat"))}


def _numbers(path: Path) -> list[int]:
    """Read the whole numbers in a file. "max" and -1, which both mean no limit, are left out."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _text(path: Path) -> str:
    """Read a file, or give "" where this system lacks it or hides it."""
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""
