"""How much memory this process may use."""

import contextlib
import ctypes
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX."""

    _fields_ = [
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    ]


def memory_bytes() -> int:
    """The machine's memory, or less under a cap."""
    if sys.platform == "win32":
        return windows_memory()
    import resource

    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    return min(cap for cap in (*caps, *cgroup_caps(Path("/"))) if cap > 0)


def windows_memory() -> int:
    status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):  # type: ignore[attr-defined]
        raise OSError("Windows did not report the size of its memory.")
    return status.physical


def cgroup_caps(root: Path) -> Iterator[int]:
    """The limits of the process's own group and of those above it, in both versions of cgroups."""
    groups = {
        controller: PurePosixPath(path)
        for _, controllers, path in (line.split(":", 2) for line in _lines(root / "proc/self/cgroup"))
        for controller in controllers.split(",")
    }
    for line in _lines(root / "proc/self/mountinfo"):
        mount = re.fullmatch(r"(?:\S+ ){3}(\S+) (\S+) .* - cgroup(2?) \S+ (\S+)", line)
        if mount is None or not (mount[3] or "memory" in mount[4].split(",")):
            continue
        controller, name = ("", "memory.max") if mount[3] else ("memory", "memory.limit_in_bytes")
        shown, folder = PurePosixPath(_unescaped(mount[1])), root / _unescaped(mount[2]).lstrip("/")
        own = groups.get(controller, shown)
        # A container may be shown only its own group, under another path than the one that it is told.
        below = own.relative_to(shown) if own.is_relative_to(shown) else PurePosixPath()
        for group in (below, *below.parents):
            yield from (int(cap) for cap in _lines(folder / group / name) if cap.isdigit())


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes()).splitlines()
    return []


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
