import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DIRECT, GEAR, HELD, close, unit_mesh

import jaxfem as fem
from jaxfem.mesh.quality import cell_volumes

PLATE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "côté gauche"
2 1 "tôle"
$EndPhysicalNames
$Nodes
5
10 0 0 2
20 1 0 2
30 1 1 2
40 0 1 2
99 7 7 7
$EndNodes
$Elements
5
1 15 2 9 1 99
2 1 2 1 1 40 10
3 1 2 5 1 20 30
4 2 2 1 1 10 20 30
5 2 2 1 1 10 30 40
$EndElements
"""


def gear_values(mesh, degree, bore="bore", teeth="teeth", **options):
    V, bcs = fem.lagrange(mesh, degree), {bore: fem.Dirichlet(1.0), teeth: fem.Dirichlet(0.0)}
    u = fem.solve(V, bcs=bcs, **options, **DIRECT)
    return V.n_dofs, fem.integrate(V, np.ones(V.n_dofs)), fem.integrate(V, u), fem.flux(V, u, bore, **options)


@pytest.mark.parametrize(
    ("name", "degree", "expected"),
    [
        ("gear", 1, (410, 2.2614694744, 0.7228014334, 6.8822611177)),
        ("gear", 2, (1525, 2.2614694744, 0.7224514860, 6.8041298966)),
        ("gear", 3, (3345, 2.2614694744, 0.7227474288, 6.7990877202)),
        ("gear-clockwise", 1, (410, 2.2614694744, 0.7225881370, 6.8819564664)),
        ("gear-curved", 2, (1525, 2.2545029389, 0.7220962055, 6.8664907353)),
        ("gear-quads", 1, (426, 2.2607926635, 0.7230259257, 6.8477847898)),
    ],
)
def test_the_gear_gives_scikit_fems_values(name, degree, expected, request):
    path = GEAR if name == "gear" else request.getfixturevalue("data") / "gear" / f"{name}.msh"
    options = {"quadrature": fem.gauss(5)} if name in ("gear-curved", "gear-quads") else {}
    close(gear_values(fem.read_mesh(path), degree, **options), expected, 0, 1e-10)


@pytest.mark.parametrize(
    "variant", ["v2", "binary", "v2-binary", "crlf", "saveall", "overlap", "overlap-v2", "unnamed", "nogroups"]
)
def test_the_gear_is_the_same_however_gmsh_saved_it(variant, data, capfd):
    mesh, names = fem.read_mesh(data / "gear" / f"gear-{variant}.msh"), ("bore", "teeth")
    if variant == "nogroups":
        mesh = fem.mark(mesh, {"bore": lambda x: x @ x < 0.25, "teeth": lambda x: x @ x > 0.25})
    close(
        gear_values(mesh, 1, *((2, "1") if variant == "unnamed" else names)),
        (410, 2.2614694744, 0.7228014334, 6.8822611177),
        0,
        1e-10,
    )
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("annulus", (218, 0.7352671039, 0.0100385848)),
        ("box", (2132, 1, 0.0200670093)),
        ("internal", (589, 1, 0.0351418885)),
        ("quadratic_tri", (262, 0.7853890707, 0.0245429411)),
        ("quadratic_sphere_tet", (1310, 0.5235186377, 0.0087237607)),
    ],
)
@pytest.mark.slow
def test_public_meshes_give_scikit_fems_values(name, expected, data):
    V = fem.lagrange(fem.read_mesh(data / "public-meshes" / f"{name}.msh"), 2)
    u = fem.solve(V, f=1.0, bcs=HELD, quadrature=fem.gauss(5), **DIRECT)
    close([V.n_dofs, fem.integrate(V, np.ones(V.n_dofs)), fem.integrate(V, u)], expected, 0, 1e-10)


def test_mixed_cells_are_split_with_a_warning_and_a_truncated_gear_is_named(data):
    with pytest.warns(UserWarning, match="split"):
        close(cell_volumes(fem.read_mesh(data / "public-meshes" / "mixedtriquad.msh")).sum(), 0.3864440765, 0, 1e-10)
    with pytest.raises(ValueError, match="gear-truncated.msh.*truncated"):
        fem.read_mesh(data / "gear" / "gear-truncated.msh")


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("cp1252", "\r"), ("utf-16", "\r\n")]
)
def test_accents_unused_points_stray_cells_and_a_third_coordinate(encoding, newline, tmp_path):
    (tmp_path / "plate.msh").write_bytes(PLATE.replace("\n", newline).encode(encoding))
    mesh = fem.read_mesh(tmp_path / "plate.msh")
    assert mesh.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert {name: len(facets) for name, facets in mesh.boundaries.items()} == {"côté gauche": 1, "5": 1, "boundary": 4}
    assert mesh.regions["tôle"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("hexahedra", "incomplete", "version", "binary"), [(0, 0, 4.1, 1), (1, 0, 2.2, 1), (1, 1, 4.1, 0)]
)
def test_gmshs_second_order_solids_are_read_in_the_right_node_order(
    gmsh, tmp_path, hexahedra, incomplete, version, binary
):
    options = {
        "General.Terminal": 0,
        "Mesh.MeshSizeMax": 0.8,
        "Mesh.ElementOrder": 2,
        "Mesh.SubdivisionAlgorithm": 2 * hexahedra,
    }
    options |= {
        "Mesh.SecondOrderIncomplete": incomplete,
        "Mesh.MshFileVersion": version,
        "Mesh.Binary": binary,
        "Mesh.SaveParametric": version > 4,
    }
    gmsh.initialize()
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(3)
    gmsh.write(str(tmp_path / "cylinder.msh"))
    gmsh.finalize()
    close(cell_volumes(fem.read_mesh(tmp_path / "cylinder.msh")).sum(), np.pi, 2e-3)


@pytest.mark.parametrize("ending", ["vtu", "vtk", "xdmf", "inp", "mesh"])
def test_meshios_formats_keep_their_groups(ending, tmp_path):
    mesh = unit_mesh("triangle", 2)
    blocks = [("line", mesh.boundaries["left"]), ("triangle", mesh.cells)]
    groups = {"cell_data": {"medit:ref": [np.full(2, 7), np.repeat([1, 2], 4)]}}
    if ending == "inp":
        groups = {"cell_sets": {"1": [np.arange(0), np.arange(4)]}, "point_sets": {"7": np.array([0, 3, 6])}}
    meshio.write(tmp_path / f"square.{ending}", meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), blocks, **groups))
    found = fem.read_mesh(tmp_path / f"square.{ending}")
    close(found.points[found.cells], mesh.points[mesh.cells])
    assert found.regions["1"].tolist() == [0, 1, 2, 3]
    assert found.points[found.boundaries["7"], 0].tolist() == [[0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "", "empty"),
        ("a.msh", "Dear reader,\n", "not a mesh"),
        ("a.docx", "PK", "not a mesh"),
        ("a.vtu", '<?xml version="1.0"?><VTKFile type="Unstr', "truncated"),
        ("a.off", "OFF\n", "not a mesh"),
        (
            "a.mesh",
            "MeshVersionFormatted 2\nDimension 3\nVertices\n99999999999\n0 0 0 1\n",
            "claims far more|truncated",
        ),
        ("a.msh", PLATE.replace("$Nodes\n5", "$Nodes\n999999999999999"), "claims"),
        ("a.msh", PLATE.replace("10 30 40", "10 30 41"), "node that is not listed"),
        ("a.msh", PLATE.replace("40 0 1 2", "40 2 2 2"), "cell 1.*degenerate"),
        ("a.msh", PLATE.replace("40 0 1 2", "40 2 1 2"), "tangled"),
        ("a.msh", PLATE.replace("40 0 1 2", "40 0 1 3"), "not flat"),
        ("a.msh", PLATE.replace("5 2 2 1 1 10 30 40", "5 23 2 1 1" + " 10" * 15), "unsupported"),
        ("a.msh", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.inp", "<!DOCTYPE html>\n", "web page"),
    ],
    ids=lambda value: value[-24:],
)
def test_bad_files_get_an_error_with_their_name_and_cause_and_print_nothing(
    name, text, message, tmp_path, capfd, monkeypatch
):
    if name == "a.off":
        # meshio never returns from this one.
        monkeypatch.setattr("jaxfem.files.child.SECONDS", 2.0)
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=f"{name}.*({message})"):
        fem.read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, mesh = tmp_path_factory.mktemp("samples"), unit_mesh("triangle", 1)
    for version, binary in (("2.2", True), ("4.1", True), ("4.1", False)):
        plate = meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), [("triangle", mesh.cells)])
        meshio.gmsh.write(folder / f"{version}-{binary}.msh", plate, version, binary)
    return folder, [PLATE.encode(), GEAR.read_bytes(), *(path.read_bytes() for path in sorted(folder.iterdir()))]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=600)
@given(
    st.integers(0, 4),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 6),
            st.binary(max_size=4) | st.sampled_from([b"-1", b"9" * 30, b" ", b"nan", b"1e308", b"0"]),
        ),
        min_size=1,
        max_size=3,
    ),
)
@pytest.mark.slow
def test_a_corrupted_gmsh_file_gives_a_mesh_or_our_own_error(samples, which, edits):
    path, data = samples[0] / "fuzzed", samples[1][which]
    for share, length, insert in edits:
        start = 15 + int(share * (len(data) - 15))
        data = data[:start] + insert + data[start + length :]
    path.write_bytes(data)
    try:
        assert cell_volumes(fem.read_mesh(path)).min() >= 0
    except ValueError as error:
        assert str(error).startswith(f"cannot read {path}") and str(error).endswith(".")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_an_abaqus_file_may_be_in_a_windows_encoding(encoding, tmp_path):
    text = "*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3, elset=tôle\n1, 1, 2, 3\n"
    (tmp_path / "PLATE.INP").write_text(text, encoding=encoding)
    assert list(fem.read_mesh(tmp_path / "PLATE.INP").regions) == ["tôle"]
