"""Limits on the size of a problem, checked before anything large is allocated."""

from jaxfem.base.memory import memory_bytes

MAX_DEGREE = (32, 12, 8)  # in 1D, 2D and 3D
MAX_MAPPED_DEGREE = {2: 8, 3: 4}
MAX_RULE_POINTS = 64  # along one direction
MAX_INDEX = 2**31 - 1  # indices are int32


class TooLarge(ValueError):
    """A size is past a limit. The message names the remedy."""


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
