"""Memory and cores are those of the container. Each test lays out the files that Linux would show."""

import math
import os

import psutil
import pytest

import kofn
from kofn._container import Container
from kofn.backends import machine
from kofn.backends.local.buffers import Allowance

MB, NO_LIMIT = 1 << 20, 9223372036854771712
V2_MOUNT = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"


def v1_mounts(top):
    return "\n".join(
        f"36 27 0:32 {top} /sys/fs/cgroup/{names} rw,relatime - cgroup cgroup rw,{names}"
        for names in ("cpuset", "cpu,cpuacct", "memory")
    )


def laid_out(root, groups, mounts, files):
    files = {f"sys/fs/cgroup/{name}": content for name, content in files.items()}
    for name, content in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")
    return Container(root)


TREES = {
    "v2 in a namespace": (
        ("0::/", V2_MOUNT, {"memory.max": 300 * MB, "cpu.max": "150000 100000", "memory.current": 20 * MB}),
        (300, 280, 1.5),
    ),
    "v2 nested, where a neighbour fills the parent": (
        (
            "0::/pod/box/job",
            V2_MOUNT,
            {
                "pod/memory.max": 900 * MB,
                "pod/memory.current": 880 * MB,
                "pod/memory.stat": f"file {99 * MB}\nactive_file {10 * MB}\ninactive_file {30 * MB}",
                "pod/cpu.max": "200000 100000",
                "pod/box/memory.max": 500 * MB,
                "pod/box/cpu.max": "40000 10000",
                "pod/box/job/memory.max": "max",
                "pod/box/job/cpu.max": "max 100000",
                "pod/other/memory.max": MB,
            },
        ),
        (500, 60, 2),
    ),
    "v1 on the host, beside an empty v2": (
        (
            "5:cpuset:/other\n4:memory:/slurm/job\n2:cpu,cpuacct:/slurm/job\n1:name=systemd:/\n0::/",
            v1_mounts("/") + "\n" + V2_MOUNT.replace("/cgroup ", "/cgroup/unified "),
            {
                "memory/memory.limit_in_bytes": NO_LIMIT,
                "memory/slurm/memory.limit_in_bytes": 700 * MB,
                "memory/slurm/memory.usage_in_bytes": 650 * MB,
                "memory/slurm/memory.stat": f"inactive_file 0\ntotal_inactive_file {600 * MB}",
                "memory/slurm/job/memory.limit_in_bytes": NO_LIMIT,
                "cpu,cpuacct/slurm/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/slurm/cpu.cfs_period_us": 100000,
                "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": 50000,
                "cpu,cpuacct/slurm/job/cpu.cfs_period_us": 100000,
            },
        ),
        (700, 650, 0.5),
    ),
    "v1 in Docker, below a limit that the mount hides": (
        (
            "4:memory:/docker/a b\n2:cpu,cpuacct:/docker/a b/inner",
            v1_mounts(r"/docker/a\040b"),
            {
                "memory/memory.limit_in_bytes": NO_LIMIT,
                "memory/memory.stat": f"hierarchical_memory_limit {400 * MB}",
                "cpu,cpuacct/inner/cpu.cfs_quota_us": 300000,
                "cpu,cpuacct/inner/cpu.cfs_period_us": 100000,
            },
        ),
        (400, 400, 3),
    ),
    "no limits": (("0::/", V2_MOUNT, {"memory.max": "max", "cpu.max": "max 100000"}), (math.inf,) * 3),
    "outside the namespace": (("0::/../other", V2_MOUNT, {"memory.max": MB}), (math.inf,) * 3),
    "nonsense": (("0::/\n?", f"?\n{V2_MOUNT}", {"memory.max": "", "cpu.max": "0 0"}), (math.inf,) * 3),
}


@pytest.mark.parametrize(("tree", "expected"), TREES.values(), ids=TREES)
def test_the_least_limit_along_the_path_holds(tmp_path, tree, expected):
    found = laid_out(tmp_path, *tree)
    assert (found.memory / MB, found.free_memory() / MB, found.cores) == expected


def enter(monkeypatch, container):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    for module in ("kofn.backends.machine", "kofn.kernels.dense"):
        monkeypatch.setattr(f"{module}.container", lambda: container)


def test_workers_share_the_container_and_not_the_host(tmp_path, monkeypatch):
    enter(monkeypatch, laid_out(tmp_path, "0::/", V2_MOUNT, {"memory.max": 80 * MB, "cpu.max": "550 100"}))
    assert (kofn.cores(), Allowance.of(3), machine.free_memory()) == (6, (20 * MB, 2), 80 * MB)
    (tmp_path / "sys/fs/cgroup/memory.current").write_text(str(90 * MB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {3, 9})
    assert (kofn.cores(), machine.free_memory()) == (2, 0)


def test_a_system_without_cgroups_has_all_of_its_machine(tmp_path, monkeypatch):
    enter(monkeypatch, Container(tmp_path))
    assert (kofn.cores(), machine.physical_memory()) == (64, psutil.virtual_memory().total)
