import ctypes
import types

import pytest

from jaxfem.base import memory

VERSION_2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
VERSION_1 = "36 25 0:31 {} /sys/fs/cgroup/{} rw,relatime - cgroup cgroup rw,{}"
HOSTS = {
    "Slurm, version 2": (
        "0::/slurm/job_7/step_0",
        VERSION_2.format("/"),
        {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": 2000, "slurm/job_8/memory.max": 5},
    ),
    "Slurm, version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
        VERSION_1.format("/", "cpu", "cpu,cpuacct") + "\n" + VERSION_1.format("/", "memory", "memory"),
        {"memory/slurm/job_7/memory.limit_in_bytes": 2000, "memory/memory.limit_in_bytes": 2**63 - 4096},
    ),
    "container, version 2": ("0::/", VERSION_2.format("/"), {"memory.max": 2000}),
    "container, version 1": (
        "4:memory:/docker/ab c/inner",
        VERSION_1.format(r"/docker/ab\040c", "memory", "memory"),
        {"memory/memory.limit_in_bytes": 9000, "memory/inner/memory.limit_in_bytes": 2000},
    ),
}


@pytest.mark.parametrize("host", HOSTS)
def test_the_tightest_cap_on_the_processs_own_group_is_found(host, tmp_path):
    groups, mounts, caps = HOSTS[host]
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, text in (files | {f"sys/fs/cgroup/{name}": cap for name, cap in caps.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory.cgroup_caps(tmp_path)) == 2000


def test_a_system_with_no_cgroups_has_no_cap(tmp_path):
    assert list(memory.cgroup_caps(tmp_path)) == []


def test_windows_is_asked_with_its_documented_structure(monkeypatch):
    def answer(pointer):
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))
        words[1] = 48 * 2**30
        return words[0] == 64

    kernel = types.SimpleNamespace(GlobalMemoryStatusEx=answer)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel), raising=False)
    assert memory.windows_memory() == 48 * 2**30
