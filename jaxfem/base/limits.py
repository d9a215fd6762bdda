"""Limits on the size of a problem, checked before anything large is allocated."""

import contextlib
import os
import sys
from pathlib import Path

MAX_DEGREE = (32, 12, 8)  # in 1D, 2D and 3D
MAX_RULE_POINTS = 64  # along one direction
MAX_INDEX = 2**31 - 1  # indices are int32


class TooLarge(ValueError):
    """A size is past a limit. The message names the remedy."""


def memory_bytes() -> int:
    """The memory that this process may use: the machine's, or less under a cap."""
    if sys.platform == "win32":
        return 16 * 2**30
    import resource

    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    with contextlib.suppress(OSError, ValueError):
        caps.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(cap for cap in caps if cap > 0)


def require_size(what: str, entries: int, bytes_each: int, remedy: str) -> None:
    """Refuse an array that 32-bit indices cannot address, or that memory cannot hold."""
    if entries > MAX_INDEX:
        raise TooLarge(f"{what} is too large: it passes the limit of 2^31 entries for 32-bit indices. {remedy}")
    require_memory(what, entries * bytes_each, remedy)


def require_memory(what: str, needed: int, remedy: str) -> None:
    if needed > memory_bytes():
        raise TooLarge(
            f"{what} is too large: it needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{memory_bytes() / 1e9:,.1f} GB. {remedy}"
        )
