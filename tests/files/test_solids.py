"""Wedges, pyramids and mixed solids, which are split into tetrahedra."""

import meshio
import numpy as np
import pytest
from files.samples import areas, write_exodus
from support import close, shuffled, unit_mesh

import jaxfem as fem

SPLIT = "were split into tetrahedra"
WEDGES = [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]


def measure(mesh, name=None):
    return fem.integrate(fem.lagrange(mesh), np.ones(len(mesh.points)), over=name)


@pytest.mark.parametrize("seed", range(3))
def test_any_mixture_conforms_however_it_is_numbered(seed, tmp_path):
    mesh = shuffled(unit_mesh("hexahedron", 3), seed)
    # Three columns of wedges, and one cube of six pyramids.
    centres, plain = mesh.points[mesh.cells].mean(1), unit_mesh("hexahedron", 3)
    same = (plain.points[:, None] == mesh.points).all(2).argmax(1)
    wedges = same[plain.cells[plain.points[plain.cells].mean(1)[:, 0] < 1 / 3][:, WEDGES]].reshape(-1, 6)
    middle = np.abs(centres - 0.5).max(1) < 0.1
    faces = mesh.cells[middle][0][np.array(mesh.cell.facets)]
    blocks = [("wedge", wedges), ("pyramid", np.pad(faces, ((0, 0), (0, 1)), constant_values=64))]
    blocks.append(("hexahedron", mesh.cells[~middle & (centres[:, 0] > 1 / 3)]))
    tags = {"region": [np.full(len(cells), k) for k, (_, cells) in enumerate(blocks, 1)]}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh([*mesh.points, [0.5] * 3], blocks, cell_data=tags))
    with pytest.warns(UserWarning, match=SPLIT):
        found = fem.read_mesh(tmp_path / "a.vtu")
    close([areas(found)[name] for name in "123"], np.array([9, 1, 17]) / 27, 1e-7)
    # Facets that did not match would count as outside.
    close(measure(found, "boundary"), 6)


@pytest.mark.parametrize(("ending", "order"), [("msh", 1), ("msh", 2), ("inp", 1), ("med", 1), ("bdf", 1)])
def test_gmshs_extruded_and_capped_mesh_keeps_its_names(ending, order, gmsh, tmp_path):
    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geometry = gmsh.model.occ
        square = geometry.addRectangle(0, 0, 0, 1, 1)
        _, layers, _, wall, *_ = geometry.extrude([(2, square)], 0, 0, 1, [2], recombine=True)
        body = geometry.extrude([wall], 2, 0, 0)[1]
        geometry.synchronize()
        for tag, (dim, entity) in enumerate([layers, body, wall, (2, square)], 11):
            gmsh.model.addPhysicalGroup(dim, [entity], tag, f"part{tag}")
        for name, value in {"ElementOrder": order, "MeshSizeMin": 0.5, "SaveElementTagType": 2}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        assert len(gmsh.model.mesh.getElementTypes(3)) == 3
        gmsh.write(str(tmp_path / f"a.{ending}"))
    finally:
        gmsh.finalize()
    with pytest.warns(UserWarning, match=SPLIT + ".*straight" * (order - 1)):
        mesh = fem.read_mesh(tmp_path / f"a.{ending}")
    names = [f"{'' if ending == 'bdf' else 'part'}{tag}" for tag in range(11, 15)]
    close([measure(mesh, name) for name in [*names, "boundary"]], [1, 2, 1, 1, 14], 1e-5)


def test_faces_of_wedges_and_collapsed_bricks_are_named(mesh_from, tmp_path):
    points = [[0, 0, 0], [3, 0, 0], [0, 4, 0], [0, 0, 1], [3, 0, 1], [0, 4, 1]]
    nodes = "*Node\n" + "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(points, 1))
    surfaces = "".join(f"*Surface, name=side{k}\n1, S{k}\n" for k in range(1, 6))
    write_exodus(tmp_path / "a.exo", points, "WEDGE", {"a": [range(6)]}, {f"side{k}": ([1], [k]) for k in range(1, 6)})
    with pytest.warns(UserWarning, match=SPLIT):
        wedge = mesh_from({"a.inp": f"{nodes}*Element, type=C3D6\n1, 1, 2, 3, 4, 5, 6\n{surfaces}"})
        brick = mesh_from({"a.inp": f"{nodes}*Element, type=C3D8\n1, 1, 2, 3, 3, 4, 5, 6, 6\n{surfaces[:-28]}"})
        exodus = fem.read_mesh(tmp_path / "a.exo")
    for mesh, expected in ((wedge, [6, 6, 3, 5, 4]), (brick, [6, 6, 3, 5]), (exodus, [3, 5, 4, 6, 6])):
        close([measure(mesh, f"side{k + 1}") for k in range(len(expected))], expected)
