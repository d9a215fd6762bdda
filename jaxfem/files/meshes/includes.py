"""Files that other files name: includes, pieces and the arrays of XDMF."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from jaxfem.files.errors import Unreadable
from jaxfem.files.text import decode, read_bytes

MAX_DEPTH, MAX_FILES = 32, 10_000
# Files that include one another many times over may add up to this many times their size, beyond a first allowance.
MAX_GROWTH, ALLOWANCE = 100, 10**7
_CONFINED: ContextVar[Path | None] = ContextVar("confined", default=None)


@contextlib.contextmanager
def confined_to(folder: Path) -> Iterator[None]:
    """Within this, a file may name only files in the folder. It is for files that someone has uploaded."""
    token = _CONFINED.set(folder)
    try:
        yield
    finally:
        _CONFINED.reset(token)


def named_file(name: str, by: Path, *folders: Path) -> Path:
    """The file that `by` names: in the first folder that has it, or else beside it. It may come from Windows."""
    if (allowed := _CONFINED.get()) is not None:
        wanted = allowed / name.replace("\\", "/").removeprefix("./")
        if wanted.parent != allowed or not os.path.isfile(wanted):  # noqa: PTH113
            raise Unreadable(f"{by.name} names the file {name[:200]!r}. Only files that are dropped with it are read.")
        return wanted
    for folder in (*folders, by.parent):
        for spelling in (name, name.replace("\\", "/")):
            try:
                if (folder / spelling).is_file():
                    return folder / spelling
            except (OSError, ValueError):
                continue
    raise Unreadable(
        f"{by.name} needs the file {name[:200]!r}, which is missing. Put it in the folder {(*folders, by.parent)[0]}."
    )


class Includes:
    """The text of a deck's files, with a guard against loops and against growth without end."""

    def __init__(self) -> None:
        self.count, self.total = 0, 0
        self.sizes: dict[Path, int] = {}

    def text(self, path: Path) -> str:
        text = decode(read_bytes(path)) if path.stat().st_size else ""
        self.sizes[path.resolve()] = len(text)
        self.count, self.total = self.count + 1, self.total + len(text)
        if self.count > MAX_FILES or self.total > ALLOWANCE and self.total > MAX_GROWTH * sum(self.sizes.values()):
            raise Unreadable(
                f"it includes over {MAX_FILES:,} files, or the same ones until they are {MAX_GROWTH} times their size. "
                "Save it as one file."
            )
        text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        return text.rstrip("\x1a")

    def find(self, name: str, chain: tuple[Path, ...], *beside: Path) -> Path:
        """`chain` is the files that are open, from the main one. The name is tried `beside` some files, in turn."""
        path = named_file(name, chain[-1], *(file.parent for file in beside))
        if any(path.samefile(other) for other in chain):
            loop = " includes ".join(other.name for other in (*chain, path))
            raise Unreadable(f"its includes form a loop: {loop}. Remove one of them.")
        if len(chain) > MAX_DEPTH:
            raise Unreadable(f"its includes are nested over {MAX_DEPTH} deep. Save it as one file.")
        return path
