"""The second files in which FEniCS keeps a mesh's tags."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from jaxfem.base.warn import warn
from jaxfem.files.errors import expecting

T = TypeVar("T")
# What dolfin-convert and the usual scripts add to the mesh's name.
SUFFIXES = ("_physical_region", "_facet_region", "_facets")


def read_companions(path: Path, given: tuple[Path, ...], read: Callable[[Path], T]) -> list[T]:
    """The files that the user gave, or else those beside the mesh. One that nobody asked for cannot stop it."""
    if given:
        return [read(other) for other in given]
    ending, found = "".join(path.suffixes[-2 if path.suffix == ".gz" else -1 :]), []
    for other in (path.with_name(path.name.removesuffix(ending) + suffix + ending) for suffix in SUFFIXES):
        if other.is_file():
            try:
                with expecting("a file of tags"):
                    found.append(read(other))
            except ValueError as error:
                warn(f"the tags in {other} were not read: {error}")
    return found
