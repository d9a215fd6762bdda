"""VTU files, with fields of any degree as VTK's own Lagrange cells."""

import base64
import re
import zlib
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from jaxfem.files.meshes.high_order import KINDS, with_last_edges_exchanged
from jaxfem.files.meshes.vtu import BOUNDARY, CHECKSUM, POINTS, REGION, checksum
from jaxfem.mesh.mesh import Mesh, host_mesh
from jaxfem.mesh.numbering import node_points, number_nodes, vertex_nodes
from jaxfem.reference.discontinuous import Discontinuous
from jaxfem.reference.element import Element
from jaxfem.reference.lattice import find_nodes
from jaxfem.spaces.space import Space
from jaxfem.terms.host import HostField

# Letters that XML cannot hold.
NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class VtuWriter:
    """Writes any number of files on one mesh, for fields on the spaces that `fields` are on.

    VTK's nodes are equispaced, so a field on other nodes is written as the same polynomial on those. If any field
    jumps, each cell gets points of its own.
    """

    def __init__(self, V: Space, fields: dict[str, HostField]) -> None:
        mesh = host_mesh(V.mesh)
        degree = max(V.element.highest, mesh.geometry.degree, *(field.degree for field in fields.values()))
        jumps, self.kind = any(field.jumps for field in fields.values()), KINDS[mesh.cell_type][min(degree, 3) - 1]
        self.element = (Discontinuous if jumps else Element)(mesh.cell, degree)
        known = degree == V.degree and V.element.continuous and not (jumps or V.jumps)
        self.numbers = V.cell_dofs if known else number_nodes(mesh, self.element)
        self.points = np.pad(node_points(mesh, self.element, self.numbers), ((0, 0), (0, 3 - V.dim)))
        self.cells = _in_vtk_order(self.element, self.numbers, np.asarray(V.orientation))
        self.names = _field_data(mesh, self.element, self.numbers, self.cells)

    def write(self, path: Path, fields: dict[str, HostField]) -> None:
        import meshio

        nodal = {
            _as_xml(name): _columns(field.at_nodes(self.element, self.numbers))
            for name, field in fields.items()
            if field.space
        }
        per_cell = {_as_xml(name): [_columns(field.values)] for name, field in fields.items() if not field.space}
        grid = meshio.Mesh(self.points, [(self.kind, self.cells)], point_data=nodal, cell_data=per_cell)
        meshio.vtu.write(path, grid)
        # meshio writes no field data.
        path.write_bytes(path.read_bytes().replace(b"<Piece ", self.names + b"<Piece ", 1))


def write_vtu(path: Path, V: Space, fields: dict[str, HostField]) -> None:
    VtuWriter(V, fields).write(path, fields)


def _field_data(mesh: Mesh, element: Element, numbers: np.ndarray, cells: np.ndarray) -> bytes:
    """The mesh's names, in arrays that ParaView does not draw."""
    node_at = vertex_nodes(mesh, element, numbers)
    arrays = {REGION + name: rows[:, None] for name, rows in mesh.regions.items()}
    if element.continuous:
        arrays |= {BOUNDARY + name: node_at[facets] for name, facets in mesh.boundaries.items()}
        arrays |= {POINTS + name: node_at[points, None] for name, points in mesh.point_sets.items()}
    arrays[CHECKSUM] = np.array([[checksum(cells)]])
    lines = [
        f'<DataArray type="Int64" Name="{_as_xml(NOT_XML.sub("?", name))}" NumberOfTuples="{len(values)}" '
        f'NumberOfComponents="{values.shape[1]}" format="binary">{_compressed(values)}</DataArray>'
        for name, values in arrays.items()
    ]
    return "\n".join(["<FieldData>", *lines, "</FieldData>", ""]).encode()


def _compressed(values: np.ndarray) -> str:
    """As one block, in the form that meshio declares for the whole file."""
    data = np.ascontiguousarray(values, np.int64).tobytes()
    packed = zlib.compress(data)
    header = np.array([1, len(data), len(data), len(packed)], np.uint32).tobytes()
    return (base64.b64encode(header) + base64.b64encode(packed)).decode()


def _in_vtk_order(element: Element, numbers: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    if element.cell.dim == 1:
        return numbers[:, [0, element.degree, *range(1, element.degree)]]
    # ParaView counts the volume of a left-handed cell as negative, so those are mirrored.
    mirrored = find_nodes(element.lattice, element.lattice[:, [1, 0, 2][: element.cell.dim]])
    numbers = np.where(orientation[:, None] < 0, numbers[:, mirrored], numbers)
    if element.cell.name == "hexahedron" and element.degree > 2:
        # meshio writes an early file version, in which the last two edges stand the other way round.
        return with_last_edges_exchanged(numbers, element.degree)
    return numbers


def _columns(values: np.ndarray) -> np.ndarray:
    """ParaView takes only three components for a vector."""
    if values.shape[1:] == (2,):
        return np.pad(values, ((0, 0), (0, 1)))
    return values if values.ndim == 1 else values.reshape(len(values), -1)


def _as_xml(name: str) -> str:
    """meshio puts names into the XML as they are, and in the locale's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
