"""What can be seen of a mesh, cut into pieces small enough to draw as straight."""

from typing import NamedTuple

import numpy as np

from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import all_facets, find_sides, pair_sides
from jaxfem.reference.cells import Cell, facet_cell, subcells, vertex_weights
from jaxfem.reference.lattice import find_nodes, lattice
from jaxfem.terms.host import HostField

MAX_PIECES = 200_000


class Patches(NamedTuple):
    """Cells or facets, each sampled on a lattice. `groups` pairs some cells with reference points in them."""

    mesh: Mesh
    groups: list[tuple[np.ndarray, np.ndarray]]
    shape: Cell
    parts: int

    def positions(self) -> np.ndarray:
        """(patches, points, dim)."""
        points, cells = self.mesh.points, self.mesh.cells
        return np.concatenate([self.mesh.geometry.values(at) @ points[cells[chosen]] for chosen, at in self.groups])

    def values(self, field: HostField) -> np.ndarray:
        return np.concatenate([field.at(chosen, at) for chosen, at in self.groups])

    def pieces(self) -> np.ndarray:
        """The points (pieces, corners) of each small cell in one patch."""
        return find_nodes(lattice(self.shape, self.parts), subcells(self.shape, self.parts))

    def outline(self) -> np.ndarray:
        """The points around one 2D patch, in order."""
        corners = np.array(self.shape.vertices)
        sides = (
            corners[:, None] * self.parts
            + np.arange(self.parts)[:, None] * (np.roll(corners, -1, 0) - corners)[:, None]
        )
        return find_nodes(lattice(self.shape, self.parts), sides.reshape(-1, 2))


def visible(mesh: Mesh, parts: int) -> Patches:
    """Every cell, or in 3D the outside facets. Large meshes are cut less finely."""
    if mesh.dim == 3:
        return _facet_patches(mesh, pair_sides(all_facets(mesh.cell, mesh.cells))[0], parts)
    parts = _affordable(parts, mesh.n_cells, mesh.dim)
    return Patches(mesh, [(np.arange(mesh.n_cells), lattice(mesh.cell, parts) / parts)], mesh.cell, parts)


def boundary(mesh: Mesh, name: str, parts: int) -> Patches:
    return _facet_patches(mesh, find_sides(mesh.cell, mesh.cells, mesh.boundaries[name]), parts)


def _facet_patches(mesh: Mesh, sides: np.ndarray, parts: int) -> Patches:
    shape = facet_cell(mesh.cell)
    parts = _affordable(parts, len(sides), shape.dim)
    cells, local = np.divmod(sides, len(mesh.cell.facets))
    reference = (
        vertex_weights(shape, lattice(shape, parts) / parts) @ np.array(mesh.cell.vertices)[np.array(mesh.cell.facets)]
    )
    return Patches(mesh, [(cells[local == k], at) for k, at in enumerate(reference)], shape, parts)


def _affordable(parts: int, count: int, dim: int) -> int:
    return max(1, min(parts, int((MAX_PIECES / count) ** (1 / dim))))
