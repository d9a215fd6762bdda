"""VTU files, with fields of any degree as VTK's own Lagrange cells."""

from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from jaxfem.mesh.mesh import host_mesh
from jaxfem.mesh.numbering import node_points, number_nodes
from jaxfem.reference.element import Element
from jaxfem.reference.lattice import find_nodes
from jaxfem.spaces.space import Space
from jaxfem.terms.host import HostField

# meshio's names for degree 1, degree 2, and any higher degree.
KINDS = {
    "line": ("line", "line3", "VTK_LAGRANGE_CURVE"),
    "triangle": ("triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"),
    "quadrilateral": ("quad", "quad9", "VTK_LAGRANGE_QUADRILATERAL"),
    "tetrahedron": ("tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"),
    "hexahedron": ("hexahedron", "hexahedron27", "VTK_LAGRANGE_HEXAHEDRON"),
}


def write_vtu(path: Path, V: Space, fields: dict[str, HostField]) -> None:
    """VTK's nodes are equispaced, so a field on other nodes is written as the same polynomial on those."""
    import meshio

    mesh = host_mesh(V.mesh)
    degree = max(V.degree, mesh.geometry.degree, *(field.space.degree for field in fields.values() if field.space))
    element = Element(mesh.cell, degree)
    numbers = V.cell_dofs if degree == V.degree else number_nodes(mesh, degree)
    points = np.pad(node_points(mesh, element, numbers), ((0, 0), (0, 3 - V.dim)))
    nodal = {_as_xml(name): _columns(field.at_nodes(element, numbers)) for name, field in fields.items() if field.space}
    per_cell = {_as_xml(name): [_columns(field.values)] for name, field in fields.items() if not field.space}
    cells = [(KINDS[mesh.cell_type][min(degree, 3) - 1], _in_vtk_order(element, numbers, np.asarray(V.orientation)))]
    meshio.vtu.write(path, meshio.Mesh(points, cells, point_data=nodal, cell_data=per_cell))


def _in_vtk_order(element: Element, numbers: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    if element.cell.dim == 1:
        return numbers[:, [0, element.degree, *range(1, element.degree)]]
    # ParaView counts the volume of a left-handed cell as negative, so those are mirrored.
    mirrored = find_nodes(element.lattice, element.lattice[:, [1, 0, 2][: element.cell.dim]])
    numbers = np.where(orientation[:, None] < 0, numbers[:, mirrored], numbers)
    if element.cell.name == "hexahedron" and element.degree > 2:
        # meshio writes an early file version, in which the last two edges stand the other way round.
        last_two = 8 + 10 * (element.degree - 1) + np.arange(2 * (element.degree - 1))
        numbers[:, last_two] = numbers[:, np.roll(last_two, element.degree - 1)]
    return numbers


def _columns(values: np.ndarray) -> np.ndarray:
    """ParaView takes only three components for a vector."""
    if values.shape[1:] == (2,):
        return np.pad(values, ((0, 0), (0, 1)))
    return values if values.ndim == 1 else values.reshape(len(values), -1)


def _as_xml(name: str) -> str:
    """meshio puts names into the XML as they are, and in the locale's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
