"""Meshes that Gmsh, meshio and VTK write, and the formats that none of them does."""

import gzip

import meshio
import numpy as np
import pytest
import skfem
from files.samples import DOLFIN, NASTRAN, NETGEN, XDMF, XDMF_MESH, XDMF_TAGS, areas, spans, write_exodus
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.models.poisson import laplace, unit_load
from support import close, quarter_ring, unit_mesh

import jaxfem as fem
from jaxfem.mesh.quality import cell_volumes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LEFT, RIGHT = [0, 0, 0, 1], [3, 0, 3, 1]
BY_GMSH = {
    **{f"{version}-{binary}.msh": (version, binary) for version in (2.2, 4.1) for binary in (0, 1)},
    "4.0.msh": (4.0, 0),
    **{f"a.{ending}": (4.1, 0) for ending in ("inp", "med", "bdf", "vtk", "mesh")},
}
BY_MESHIO = "avs bdf dato e f3grid h5m hmf inp lb8.ugrid mdpa med mesh meshb node su2 tec vol vtk vtu xdmf xml"


def solution(mesh):
    """Of -Δu = 1 with u = 0 outside, by scikit-fem, in an order that does not depend on the points' numbers."""
    basis = skfem.Basis(skfem.MeshTet(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTetP1())
    free = np.setdiff1d(np.arange(basis.N), mesh.boundaries["boundary"])
    u = spsolve(sparse.csc_array(laplace.assemble(basis))[free][:, free], unit_load.assemble(basis)[free])
    return np.sort(u)


@pytest.fixture
def bar(gmsh):
    """Writes two blocks of copper and steel, with a hot face and a cold one."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geometry = gmsh.model.occ
    geometry.fragment([(3, geometry.addBox(0, 0, 0, 1, 1, 1))], [(3, geometry.addBox(1, 0, 0, 2, 1, 1))])
    geometry.synchronize()
    for name, tag, dim, low, high in (("copper", 11, 3, 0, 1), ("steel", 12, 3, 1, 3), ("hot", 21, 2, 0, 0)):
        inside = gmsh.model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 2, 2, dim)
        gmsh.model.addPhysicalGroup(dim, [entity for _, entity in inside], tag, name)

    def write(path, **options):
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if not len(gmsh.model.mesh.getNodes()[0]):
            gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        return fem.read_mesh(path)

    yield write
    gmsh.finalize()


def test_one_mesh_gives_one_solution_in_every_format_that_gmsh_writes(bar, tmp_path):
    first = bar(tmp_path / "first.msh", MeshSizeMax=0.4, SaveElementTagType=2)
    for name, (version, binary) in BY_GMSH.items():
        mesh = bar(tmp_path / name, MshFileVersion=version, Binary=binary)
        # Nastran's small fields hold six digits.
        close(solution(mesh), solution(first), 1e-5 if name == "a.bdf" else 1e-11)
        copper, hot = ("11", "21") if name.endswith(("bdf", "vtk", "mesh")) else ("copper", "hot")
        assert (round(areas(mesh)[copper], 5), spans(mesh)[hot]) == (1, [0, 0, 0, 0, 1, 1]), name


@pytest.mark.parametrize("binary", [0, 1])
def test_a_partitioned_mesh_is_the_same_mesh(binary, bar, gmsh, tmp_path):
    whole = bar(tmp_path / "whole.msh", MeshSizeMax=0.4, PartitionCreateGhostCells=1)
    gmsh.model.mesh.partition(3)
    mesh = bar(tmp_path / "parts.msh", Binary=binary)
    assert (areas(mesh), spans(mesh)) == (areas(whole), spans(whole))
    close(solution(mesh), solution(whole), 1e-11)
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
    gmsh.write(str(tmp_path / "split.msh"))
    with pytest.warns(UserWarning, match="only one of 3 partitions"):
        fem.read_mesh(tmp_path / "split_1.msh")


@pytest.mark.parametrize(("hexahedra", "incomplete"), [(0, 0), (1, 0), (1, 1)])
def test_second_order_nodes_are_in_their_places_in_every_format(hexahedra, incomplete, bar, tmp_path):
    options = {"MeshSizeMin": 2, "ElementOrder": 2, "SubdivisionAlgorithm": 2 * hexahedra, "BdfFieldFormat": 2}
    first = bar(tmp_path / "a.msh", SecondOrderIncomplete=incomplete, **options)
    for ending in ("inp", "med", "bdf")[: 2 if hexahedra and not incomplete else 3]:
        mesh = bar(tmp_path / f"a.{ending}")
        straight = fem.Mesh(*_vertices_only(mesh))
        assert (mesh.n_cells, mesh.geometry.degree) == (first.n_cells, 2)
        V = fem.lagrange(straight, 2)
        close(mesh.points[mesh.cells], V.points[V.cell_dofs], 0, 1e-7)


def _vertices_only(mesh):
    used, cells = np.unique(mesh.cells[:, : len(mesh.cell.vertices)], return_inverse=True)
    return mesh.points[used], cells.reshape(mesh.n_cells, -1)


@pytest.mark.slow
@pytest.mark.parametrize("ending", BY_MESHIO.split())
def test_one_mesh_gives_one_solution_in_every_format_that_meshio_writes(ending, tmp_path):
    mesh = unit_mesh("tetrahedron", 4)
    meshio.write(tmp_path / f"a.{ending}", meshio.Mesh(mesh.points.copy(), [("tetra", mesh.cells.astype(np.int64))]))
    close(solution(fem.read_mesh(tmp_path / f"a.{ending}")), solution(mesh), 1e-11)


@pytest.fixture
def vtk():
    return pytest.importorskip("vtk")


def vtk_grid(vtk, V, path):
    fem.write(path, V)
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parametrize(
    "settings",
    [
        ["SetDataModeToAscii"],
        ["SetDataModeToBinary", "SetCompressorTypeToNone"],
        ["SetDataModeToBinary", "SetHeaderTypeToUInt64", "SetCompressorTypeToLZMA"],
        ["SetDataModeToAppended", "SetByteOrderToBigEndian"],
        ["SetDataModeToAppended", "SetCompressorTypeToNone"],
        ["SetDataModeToAppended", "EncodeAppendedDataOff", "SetHeaderTypeToUInt64"],
        ["SetDataModeToAppended", "EncodeAppendedDataOff", "SetCompressorTypeToNone"],
    ],
    ids="+".join,
)
@pytest.mark.parametrize("degree", [1, 3])
def test_a_vtu_reads_however_vtk_stores_it(settings, degree, vtk, tmp_path):
    mesh, writer = unit_mesh("hexahedron", 3), vtk.vtkXMLUnstructuredGridWriter()
    writer.SetInputData(vtk_grid(vtk, fem.lagrange(mesh, degree), tmp_path / "ours.vtu"))
    writer.SetFileName(str(tmp_path / "theirs.vtu"))
    writer.SetBlockSize(256)
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()
    found = fem.read_mesh(tmp_path / "theirs.vtu")
    close(found.points[found.cells], mesh.points[mesh.cells], 0, 1e-15)
    assert spans(found) == spans(mesh)


def test_names_are_not_taken_from_a_file_whose_cells_a_filter_has_changed(vtk, tmp_path):
    some, writer = vtk.vtkExtractCells(), vtk.vtkXMLUnstructuredGridWriter()
    some.SetInputData(vtk_grid(vtk, unit_mesh("quadrilateral", 3), tmp_path / "a.vtu"))
    some.AddCellRange(3, 8)
    writer.SetInputConnection(some.GetOutputPort())
    writer.SetFileName(str(tmp_path / "b.vtu"))
    writer.Write()
    with pytest.warns(UserWarning, match="have changed since"):
        assert spans(fem.read_mesh(tmp_path / "b.vtu")) == {}


def test_pieces_are_joined_despite_rounding_and_ghosts_are_dropped(mesh_from, tmp_path):
    mesh = unit_mesh("quadrilateral", 2)
    for k, (cells, ghosts) in enumerate((([0, 1, 2], [0, 0, 1]), ([2, 3], [0, 0]))):
        tags = {
            "vtkGhostType": [np.uint8(ghosts)],
            "vtkOriginalCellIds": [np.array(cells)],
            "zone": [np.full(len(cells), k)],
        }
        points = np.pad(mesh.points, ((0, 0), (0, 1))) + k * 2e-16
        meshio.write(tmp_path / f"p{k}.vtu", meshio.Mesh(points, [("quad", mesh.cells[cells])], cell_data=tags))
    pieces = '<PUnstructuredGrid><Piece Source="p0.vtu"/><Piece Source="p1.vtu"/></PUnstructuredGrid>'
    found = mesh_from({"a.pvtu": f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>'})
    assert (len(found.points), areas(found)) == (9, {"0": 0.5, "1": 0.5})


def test_geometry_above_second_order_is_read_with_a_warning(tmp_path):
    V = fem.lagrange(unit_mesh("triangle", 2), 3)
    points = np.column_stack([V.points[:, 0], V.points[:, 1] + 0.2 * V.points[:, 0] ** 3, np.zeros(V.n_dofs)])
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [("VTK_LAGRANGE_TRIANGLE", V.cell_dofs)]))
    with pytest.warns(UserWarning, match="curved to degree 3"):
        close(cell_volumes(fem.read_mesh(tmp_path / "a.vtu")).sum(), 1)


def test_each_of_several_arrays_of_tags_gives_groups(tmp_path):
    mesh, tags = unit_mesh("quadrilateral", 2), {"rock": [np.array([0, 0, 0, 1])], "layer": [np.array([5, 5, 6, 6])]}
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), {"quad": mesh.cells}, cell_data=tags)
    )
    assert areas(fem.read_mesh(tmp_path / "a.vtu")) == {"rock:0": 0.75, "rock:1": 0.25, "layer:5": 0.5, "layer:6": 0.5}


@pytest.mark.parametrize(
    ("kind", "cell_type", "degree"),
    [("TRI3", "triangle", 1), ("QUAD9", "quadrilateral", 2), ("SHELL4", "quadrilateral", 1)]
    + [("TRISHELL3", "triangle", 1), ("TETRA10", "tetrahedron", 2), ("HEX27", "hexahedron", 2)],
)
def test_exodus_blocks_side_sets_and_nodes_are_those_that_vtk_finds(kind, cell_type, degree, vtk, tmp_path):
    from vtk.util.numpy_support import vtk_to_numpy

    V, shell = fem.lagrange(unit_mesh(cell_type, 2), degree), "SHELL" in kind
    order = [*range(12), *range(16, 20), *range(12, 16), 26, 24, 25, 20, 21, 22, 23] if kind == "HEX27" else slice(None)
    cells, count = V.cell_dofs[:, order], len(V.mesh.cell.facets)
    sides = {f"side{k}": ([V.n_cells], [k + 1 + 2 * shell]) for k in range(count)}
    opener = {"open_file": pytest.importorskip("netCDF4").Dataset} if degree == 2 else {}
    points = np.pad(V.points, ((0, 0), (0, int(shell))))
    write_exodus(tmp_path / "a.exo", points, kind, {"first": cells[:1], "": cells[1:]}, sides, **opener)
    mesh = fem.read_mesh(tmp_path / "a.exo")
    assert {name: len(rows) for name, rows in mesh.regions.items()} == {"first": 1, "20": V.n_cells - 1}
    reader = vtk.vtkExodusIIReader()
    reader.SetFileName(str(tmp_path / "a.exo"))
    reader.UpdateInformation()
    for name in sides:
        reader.SetSideSetArrayStatus(name, 1)
    reader.Update()
    blocks, side_sets = reader.GetOutput().GetBlock(0), reader.GetOutput().GetBlock(4)
    close(mesh.points[mesh.cells[0]], vtk_to_numpy(blocks.GetBlock(0).GetCell(0).GetPoints().GetData())[:, : V.dim])
    for k in range(count):
        theirs = vtk_to_numpy(side_sets.GetBlock(k).GetCell(0).GetPoints().GetData())[:, : V.dim]
        ours = mesh.points[mesh.boundaries[f"side{k}"][0]]
        assert sorted(ours.tolist()) == sorted(theirs[: len(ours)].tolist())


@pytest.mark.parametrize("sides", [[3, 2], [5, 4], [3, 3]], ids=["libMesh", "Cubit", "told by the outside"])
def test_triangles_with_three_coordinates_have_either_numbering_of_their_sides(sides, tmp_path):
    cells = [[3, 1, 0], [1, 3, 2]] if sides[0] == sides[1] else [[0, 1, 3], [3, 1, 2]]
    points, named = [[0, 0, 0], [3, 0, 0], [3, 1, 0], [0, 1, 0]], {"hot": ([1], sides[:1]), "cold": ([2], sides[1:])}
    write_exodus(tmp_path / "a.e", points, "TRI3", {"plate": cells}, named)
    assert spans(fem.read_mesh(tmp_path / "a.e")) == {"hot": LEFT, "cold": RIGHT}


@pytest.mark.parametrize(
    "files", [{"a.vol": NETGEN}, {"a.vol.gz": gzip.compress(NETGEN.encode())}], ids=["plain", "gz"]
)
def test_a_name_that_netgen_uses_twice_keeps_both_parts(files, mesh_from):
    mesh = mesh_from(files)
    assert (areas(mesh), spans(mesh)) == ({"wet sand": 3}, {"ends": [0, 0, 3, 1], "floor": [0, 0, 3, 0]})
    assert {name: mesh.points[points].tolist() for name, points in mesh.point_sets.items()} == {"pin": [[3, 1]]}


def test_gmshs_physical_points_and_lines_in_3d_are_point_sets(bar, gmsh, tmp_path):
    for dim, name, top in ((0, "pin", 0.1), (1, "hinge", 2)):
        found = gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, 0.1, 0.1, top, dim)
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in found], name=name)
    mesh = bar(tmp_path / "a.msh")
    assert mesh.points[mesh.point_sets["pin"]].tolist() == [[0, 0, 0]]
    assert mesh.point_sets["hinge"].tolist() == np.flatnonzero(~mesh.points[:, :2].any(1)).tolist()


def test_nastran_without_its_last_line_is_read_with_a_warning(mesh_from):
    with pytest.warns(UserWarning, match="no ENDDATA"):
        assert areas(mesh_from({"a.bdf": NASTRAN.removesuffix("ENDDATA\n")})) == {"5": 0.75}


def test_nastrans_systems_formats_and_includes_are_applied(mesh_from):
    head, rest = NASTRAN.split("GRID,1")
    mesh = mesh_from({"a.dat": f"{head}include 'grids/\n  all.blk'\nENDDATA", "grids/all.blk": f"GRID,1{rest[:-8]}"})
    close(mesh.points, [[10, 1], [10, 2], [9, 3**0.5], [9.5, 0.75**0.5]], 1e-14)
    assert (areas(mesh), spans(mesh)) == ({"5": 0.75}, {"6": [10, 1, 10, 2]})


def test_nastrans_default_spherical_system_through_grid_points(mesh_from):
    grids = "GRID,7,0,1.,1.,1.\nGRID,8,0,1.,1.,2.\nGRID,9,0,2.,1.,1.\n"
    grids += "GRID,1\nGRID,2,,2.,90.\nGRID,3,,3.,90.,90.\nGRID,4,,4."
    mesh = mesh_from({"a.bdf": f"GRDSET,,3\nCORD1S,3,7,8,9\n{grids}\nCTETRA,1,1,1,2,3,4"})
    assert mesh.points.tolist() == [[1, 1, 1], [3, 1, 1], [1, 4, 1], [1, 1, 5]]


def test_xdmf_tags_may_be_in_the_same_file_or_a_second_one(mesh_from, tmp_path):
    expected, alone = {"7": LEFT, "8": RIGHT}, {"a.xdmf": XDMF.format(XDMF_MESH)}
    assert spans(mesh_from({"a.xdmf": XDMF.format(XDMF_MESH + XDMF_TAGS)})) == expected
    assert spans(mesh_from(alone | {"b.xdmf": XDMF.format(XDMF_TAGS)}, tags=tmp_path / "b.xdmf")) == expected
    twice = XDMF.format(XDMF_MESH + XDMF_TAGS + XDMF_TAGS.replace("walls", "ends").replace("7 8", "8 9"))
    assert spans(mesh_from({"a.xdmf": twice})) == {"7": LEFT, "walls:8": RIGHT, "ends:8": LEFT, "9": RIGHT}
    lines = meshio.Mesh([[3.0, 1], [3, 0], [0, 0], [0, 1]], {"line": [[0, 1], [2, 3]]}, cell_data={"f": [[8, 7]]})
    meshio.write(tmp_path / "a_facet_region.xdmf", lines)
    assert spans(mesh_from(alone)) == expected
    lines.points += 0.5
    meshio.write(tmp_path / "a_facet_region.xdmf", lines)
    with pytest.warns(UserWarning, match="a_facet_region.xdmf were not read.*does not lie on"):
        assert spans(mesh_from(alone)) == {}


def test_dolfins_tags_are_by_cell_or_by_either_numbering_of_facets(mesh_from, tmp_path):
    assert spans(mesh_from({"a.xml.gz": gzip.compress(DOLFIN.encode())})) == {"7": LEFT, "8": RIGHT}
    mesh = unit_mesh("triangle", 5)
    meshio.write(tmp_path / "b.xml", meshio.Mesh(mesh.points, {"triangle": mesh.cells}))
    facets = np.sort(mesh.cells)[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2).tolist()
    for numbered in (list(dict.fromkeys(map(tuple, facets))), sorted(set(map(tuple, facets)))):
        values = [4 * (mesh.points[list(facet), 0] == 1).all() for facet in numbered]
        entries = "".join(f'<entity index="{k}" value="{value}"/>' for k, value in enumerate(values))
        (tmp_path / "b_facet_region.xml").write_text(
            f'<dolfin><mesh_function dim="1">{entries}</mesh_function></dolfin>'
        )
        found = fem.read_mesh(tmp_path / "b.xml")
        assert (spans(found)["4"], len(found.boundaries["0"])) == ([1, 0, 1, 1], 15)


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron", "hexahedron"])
def test_a_hanging_node_is_found_where_a_finer_block_meets_a_coarse_one(cell_type, tmp_path):
    coarse, fine = unit_mesh(cell_type, 1), unit_mesh(cell_type, 2)
    both = np.concatenate([coarse.points, fine.points + np.eye(coarse.dim)[0]])
    points, merged = np.unique(both, axis=0, return_inverse=True)
    fem.write(
        tmp_path / "a.vtu", fem.Mesh(points, merged[np.concatenate([coarse.cells, fine.cells + len(coarse.points)])])
    )
    with pytest.warns(UserWarning, match=r"hanging node at \(1, (0, )?0.5\)"):
        fem.read_mesh(tmp_path / "a.vtu")


def test_a_thin_layer_and_a_curved_rim_have_no_hanging_node(tmp_path):
    for mesh in (fem.grid([0, 1, 2], [0, 1], [0, 1e-7, 1]), quarter_ring(3)):
        fem.write(tmp_path / "a.vtu", mesh)
        assert fem.read_mesh(tmp_path / "a.vtu").n_cells == mesh.n_cells


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.node": "3 2 0 0\n1 0 0\n2 1 0\n3 0 1", "a.ele": "1 3 0\n1 1 2 3"}, "Triangle's format.*loadtxt"),
        ({"a.mesh": "MFEM mesh v1.0\n"}, "MFEM"),
        ({"a.step": "ISO-10303-21;"}, "holds no mesh.*gmsh FILE"),
        ({"a.vtu": '<VTKFile type="PolyData"></VTKFile>'}, "PolyData"),
        ({"a.e": b"CDF\x05\0\0"}, "nccopy"),
        ({"a.xdmf": XDMF.format(XDMF_MESH.replace("Triangle", "2DSMesh"))}, "2DSMesh is unsupported"),
        (
            {"a.xdmf": XDMF.format(XDMF_MESH.replace('"2 3">0 1 2 0 2 3', '"2 3" Format="HDF">b.h5:/t'))},
            "'b.h5'.*missing",
        ),
        ({"a.bdf": NASTRAN.replace("cord2c  8", "cord2c  9")}, "coordinate system 8, which it does not define"),
        ({"a.bdf": NASTRAN.replace("CORD2R,7,,", "CORD2R,7,8,")}, "defined through itself"),
        ({"a.bdf": NASTRAN.replace("CROD", "SELOC")}, "SELOC card changes the geometry"),
        ({"a.bdf": "INCLUDE 'a.bdf'"}, "loop"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_what_is_sound_but_not_read_is_named_and_not_called_damaged(files, message, mesh_from):
    with pytest.raises(ValueError, match=message) as caught:
        mesh_from(files)
    assert "damaged" not in str(caught.value)
