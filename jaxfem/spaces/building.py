"""What building any space takes. It is all done on the host, once."""

from typing import Any, cast

import jax
import numpy as np

from jaxfem.base.checks import require_count
from jaxfem.base.drivers import bound_traces
from jaxfem.base.limits import MAX_MAPPED_DEGREE, require_size
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, on_device, real
from jaxfem.base.warn import warn
from jaxfem.mesh.jumps import split_nodes
from jaxfem.mesh.mesh import Mesh, frozen, host_mesh
from jaxfem.mesh.numbering import AnyElement, node_points, number_nodes, turn_codes
from jaxfem.mesh.quality import stretch
from jaxfem.mesh.validity import jacobians
from jaxfem.reference.cells import Cell
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import determinant
from jaxfem.reference.mapped import MappedElement
from jaxfem.spaces.curve import curve_order
from jaxfem.spaces.parts import number_parts, shared_parts
from jaxfem.spaces.space import Space, as_points, derived_fields, fronts_of, joined

# Beyond this, float64 may leave a result fewer than six digits.
MAX_STRETCH = 1e5
MAX_COMPONENTS = 16


def basix_space(mesh: Mesh, degree: int, family: str, name: str, variant: str = "legendre") -> Space:
    """The space of any of Basix's families whose values are scalars, or vectors under one of Piola's maps."""
    mesh = host_mesh(mesh)
    if mesh.dim == 1:
        raise ValueError(f"{name} needs a mesh in 2D or 3D. On a line, use lagrange or discontinuous.")
    degree = require_count(degree, f"the degree of {name} in {mesh.dim}D", 1, MAX_MAPPED_DEGREE[mesh.dim])
    element = MappedElement(mesh.cell, degree, family, variant, name)
    kinds = zip(element.entities, element.tables.turns)
    turns = tuple(None if table is None else turn_codes(mesh, kind.corners) for kind, table in kinds)
    return finished(replace(numbered_space(mesh, element, None), turns=turns))


def numbered_space(
    mesh: Mesh, element: AnyElement, components: int | None, axisymmetric: bool = False, jumps: tuple[str, ...] = ()
) -> Space:
    """The space with its indices still on the host, and with no layout."""
    # Here, so that it never falls between two calls on one space, of which the second might then compile.
    bound_traces()
    if components is not None:
        components = require_count(components, "components", 1, MAX_COMPONENTS)
    entries = mesh.n_cells * (element.size * (components or 1)) ** 2
    require_size("the space", entries, 32, "Use fewer cells or a lower degree.")
    if axisymmetric:
        require_radii(mesh.points)
    numbers, centre = number_nodes(mesh, element), np.mean(mesh.cell.vertices, axis=0)
    numbers = split_nodes(mesh, cast(Element, element), numbers, jumps) if jumps else numbers
    parts, corners = number_parts(mesh, element, numbers), mesh.points.T.take(mesh.cells.T, axis=1)
    warn_if_stretched(corners, mesh.cell)
    with jax.ensure_compile_time_eval():
        corners = jax.device_put(corners)
    return Space(
        mesh,
        frozen(as_points(node_points(mesh, element, numbers))),
        mesh.cells.T,
        numbers.T,
        np.sign(determinant(jacobians(mesh.geometry, mesh.points, mesh.cells, centre))).astype(int),
        search_order=curve_order(mesh.points, mesh.cells),
        layout=None,
        padding=None,
        element=element,
        components=components,
        corners=corners,
        axisymmetric=bool(axisymmetric),
        jumps=jumps,
        **parts,
        **shared_parts(mesh, parts),
        **derived_fields(mesh, parts["boundaries"]),
    )


def finished(V: Space, with_fronts: bool = True, unsplit: np.ndarray | None = None) -> Space:
    """The space with its fronts, and its indices on the device."""
    V = replace(V, fronts=fronts_of(joined(V), unsplit) if with_fronts else None)
    names = "cell_points cell_nodes orientation homes boundaries node_sets search_order layout periodicity fronts turns"
    indices: dict[str, Any] = {name: getattr(V, name) for name in names.split()}
    return replace(V, **on_device(indices))


def require_radii(points: np.ndarray) -> None:
    if points.shape[1] == 3:
        raise ValueError("an axisymmetric space needs a mesh of a section, in r or in (r, z), but this one is in 3D.")
    # A mesher may leave the points of the axis a rounding to its left.
    if (least := points[:, 0].min()) < -(epsilon() ** 0.75) * np.abs(points).max():
        raise ValueError(
            f"about an axis, x is the radius, which cannot be negative, but the mesh reaches {least:g}. "
            "Mesh only the half of the section to the right of the axis."
        )


def warn_if_stretched(corners: np.ndarray, cell: Cell) -> None:
    """Rounding grows with the square of the stretch. A solve in float32 tests for that itself."""
    if cell.dim == 1 or real() != np.float64:
        return
    with np.errstate(all="ignore"):
        ratio = stretch(corners, cell)
    if MAX_STRETCH < ratio < np.inf:
        warn(
            f"the cells are on average {ratio:.0e} times as long as they are thick, so rounding may change results by "
            f"up to {min(epsilon() * ratio**2, 1):.0e} of their size. Remove slivers and use shorter cells, or "
            "model a thin layer in one dimension fewer."
        )
