"""The side of an interior part on which something is evaluated."""

from typing import Any

from jaxfem.base.checks import require_name
from jaxfem.base.drivers import at, xp
from jaxfem.base.messages import Message
from jaxfem.base.tracing import opaque
from jaxfem.base.warn import warn
from jaxfem.spaces.space import Space


def lies_on_side(V: Space, part: str, side: Any) -> Any:
    """Whether each of the part's `sides` is the one in that region, after checking that it has one of every facet."""
    boundary, name = V.boundary(part), require_name(side, V.mesh.regions, "region")
    if name not in boundary.borders:
        raise ValueError(
            f"the region {name!r} does not lie on exactly one side of every facet of {part!r}, so it cannot be the "
            f"side. {_remedy(V, part)}"
        )
    chosen = at(xp.zeros(V.n_cells, bool))[opaque(V.mesh.regions[name])].set(True)
    return chosen[xp.asarray(boundary.sides) // len(V.mesh.cell.facets)]


def warn_of_side(V: Space, part: str, what: str, remedy: str = "") -> None:
    borders = V.boundary(part).borders
    taken = f"That in {min(borders)!r} was taken" if borders else "One was taken all along"
    cause = f"{part!r} lies inside the mesh, and {what} depends on the side. {taken}."
    warn(Message(cause, f"side {part}", remedy or _remedy(V, part)))


def _remedy(V: Space, part: str) -> str:
    if borders := V.boundary(part).borders:
        return f"Pass {' or '.join(f'side={name!r}' for name in sorted(borders))}."
    return "Name the cells on one side with mark(mesh, regions=), and pass that region as side=."
