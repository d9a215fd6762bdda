"""Why a file cannot be read. Each message goes on from "cannot read FILE: "."""

from collections.abc import Iterator
from contextlib import contextmanager

from jaxfem.base.limits import TooLarge


class Unreadable(ValueError):
    """The file may be sound, but it holds something that we do not read."""


class Damaged(Unreadable):
    """The file breaks the rules of its own format."""

    def __init__(self, detail: str) -> None:
        super().__init__(f"it is truncated or damaged: {detail}. Save it again.")


@contextmanager
def expecting(name: str) -> Iterator[None]:
    """For a reader that takes a format's entries and shapes for granted. We cannot tell whose fault a surprise is."""
    try:
        yield
    except (Unreadable, TooLarge):
        raise
    except (ValueError, LookupError, TypeError, ArithmeticError, AttributeError, RecursionError) as error:
        raise Unreadable(
            f"an entry is missing, or is not laid out as we expect of {name} ({type(error).__name__}: "
            f"{str(error)[:200]}). Save it again, or as Gmsh (.msh)."
        ) from None
