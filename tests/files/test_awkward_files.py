"""Small files as other programs write them, which are among the reference data."""

import contextlib

import pytest
from files.samples import areas, spans
from support import close

import jaxfem as fem
from jaxfem.mesh.quality import cell_volumes

pytestmark = pytest.mark.filterwarnings("error")
LEFT, RIGHT = [0, 0, 0, 1], [3, 0, 3, 1]
BAR = 12, 3, {"copper": 1, "steel": 2}, {"hot": LEFT, "cold": RIGHT}
MESHES = {
    "inp_two_parts.inp": (2, 4, {"Slab-1": 3, "Cap-1": 1}, {}),
    "inp_comment_in_elements.inp": (3, 7, {}, {}),
    "inp_heat_DC2D4.inp": (3, 7, {}, {}),
    "inp_two_node_blocks.inp": (3, 7, {}, {}),
    "inp_include/main.inp": (3, 7, {}, {}),
    "inp_elset_on_second_block.inp": (3, 7, {"steel": 2}, {}),
    "inp_elset_repeated.inp": (3, 7, {"heated": 5}, {}),
    "inp_elset_of_sets.inp": (3, 7, {"a": 1, "b": 4, "both": 5}, {}),
    "inp_cae_edge_set.inp": (3, 7, {"Hot": 1}, {"Hot": LEFT, "Cooled": [7, 0, 7, 1]}),
    "inp_reference_point.inp": (1, 3, {}, {}),
    "bdf_cylindrical.bdf": (1, 0.75, {"1": 0.75}, {}),
    "bdf_from_gmsh.bdf": (12, 3, {"11": 1, "12": 2}, {"21": LEFT, "22": RIGHT}),
    "vtu_two_pieces.vtu": (2, 4, {}, {}),
    "vtu_material_zero.vtu": (3, 7, {"0": 1, "1": 6}, {}),
    "vtu_version_2.2.vtu": (1, 3, {}, {}),
    "exodus_quad.e": (1, 3, {"1": 3}, {}),
    "gmsh_version_2.000000.msh": (2, 3, {"1": 3}, {}),
    "ccx_surplus.inp": (2, 3, {"BAR": 3}, {}),
    "inp_assembly_spring.inp": (2, 2, {"ALL": 2}, {}),
    "med_groups.med": BAR,
    "gmsh_format_4.0.msh": BAR,
    "gmsh_partitioned_4.1.msh": BAR,
    "xdmf_mesh_and_facet_tags.xdmf": (2, 3, {}, {"7": LEFT, "8": RIGHT}),
}
X, VALUES = [0.1, 0.2, 0.3], [21.5, 23.25, 26]


@pytest.fixture
def meshes(data):
    return data / "awkward" / "meshes"


@pytest.fixture
def tables(data):
    return data / "awkward" / "measurements"


@pytest.mark.parametrize("name", MESHES)
def test_a_mesh_has_its_cells_and_names(name, meshes):
    mesh = fem.read_mesh(meshes / name)
    assert (mesh.n_cells, round(cell_volumes(mesh).sum(), 9), areas(mesh), spans(mesh)) == MESHES[name]


@pytest.mark.parametrize(
    ("name", "cells", "facets"),
    [
        ("netgen_names.vol", 2, {"wall": 2, "inlet": 1, "outlet": 1}),
        ("netgen_current.vol", 14, {"wall": 8, "inlet": 2, "outlet": 2}),
        ("inp_nset_from_elset.inp", 2, {"HELD": 2}),
    ],
)
def test_a_name_has_all_of_its_facets(name, cells, facets, meshes):
    mesh = fem.read_mesh(meshes / name)
    assert (mesh.n_cells, {name: len(mesh.boundaries[name]) for name in facets}) == (cells, facets)


def test_a_brick_and_a_wedge_become_tetrahedra_that_conform(meshes):
    with pytest.warns(UserWarning, match="split into tetrahedra"):
        V = fem.lagrange(fem.read_mesh(meshes / "inp_hex_and_wedge.inp"))
    measures = [fem.integrate(V, [1.0] * 10, over=name) for name in (None, "WEDGE", "BASE", "boundary")]
    close(measures, [1.5, 0.5, 1.5, 7 + 2**0.5])


@pytest.mark.parametrize(("name", "box"), [("instance_moved", [[9, 20], [10, 23]]), ("system", [[10, 0], [17, 1]])])
def test_a_moved_mesh_is_in_its_place(name, box, meshes):
    points = fem.read_mesh(meshes / f"inp_{name}.inp").points
    assert [points.min(0).tolist(), points.max(0).tolist()] == box


@pytest.mark.parametrize(
    ("name", "message", "measure"),
    [
        ("gmsh_saveall_2.2.msh", "Gmsh wrote no groups.*format 4.1", 3),
        ("hanging_node.mesh", r"hanging node at \(1, 0.5\)", 2),
        ("no_enddata.bdf", "no ENDDATA", 2),
        ("dolfin_xml/bar.xml", "number facets in two ways", 3),
    ],
)
def test_a_doubtful_mesh_gets_a_warning(name, message, measure, meshes):
    with pytest.warns(UserWarning, match=message):
        close(cell_volumes(fem.read_mesh(meshes / name)).sum(), measure)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("freefem.msh", "FreeFEM.*savemesh"),
        ("fluent.msh", "Fluent.*Export"),
        ("comsol.mphtxt", "COMSOL.*NASTRAN"),
        ("salome_style.unv", "UNV.*gmsh FILE"),
    ],
)
def test_a_format_that_we_do_not_read_is_named_and_not_called_damaged(name, message, meshes):
    with pytest.raises(ValueError, match=message) as caught:
        fem.read_mesh(meshes / name)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "std", "times"),
    [
        *((name, None, None) for name in ("units_underscore.csv", "distance.csv", "metadata_date.csv", "r_table.txt")),
        ("spaced_names.txt", None, None),
        ("mm.csv", [0.05] * 3, None),
        ("percent_error.csv", [0.43, 0.465, 0.52], None),
        ("mean_sd.csv", [0.1] * 3, None),
        ("time_col.csv", None, [0, 10, 20]),
    ],
)
def test_a_table_has_its_values(name, std, times, tables):
    found = fem.read_measurements(tables / name, 1)
    assert (found.points.tolist(), found.values.tolist()) == (X, VALUES)
    for actual, expected in ((found.std, std), (found.times, times)):
        assert actual is None if expected is None else actual.round(12).tolist() == expected


def test_an_index_is_not_x_and_a_swapped_header_is_followed(tables):
    found = fem.read_measurements(tables / "pandas_borehole.csv", 1)
    assert found.std is None and found.points[0] == 0.5 and (found.values == 10 + 2 * found.points).all()
    with pytest.warns(UserWarning, match="'depth' for x, 'temperature' for value"):
        found = fem.read_measurements(tables / "hash_header_swapped.dat", 1)
    assert (found.points.tolist(), found.values.tolist(), found.std) == (X, VALUES, None)


def test_a_loggers_columns_are_asked_about_and_then_read(tables):
    with pytest.raises(ValueError, match="'X_Value', 1: 'Temp_0', 2: 'Temp_1'.*columns="):
        fem.read_measurements(tables / "logger_comment_col.lvm", 1)
    found = fem.read_measurements(tables / "logger_comment_col.lvm", 1, {"x": "X_Value", "value": "Temp_0"})
    assert (found.points.tolist(), found.values.tolist(), found.std) == (X, VALUES, None)
    with pytest.raises(ValueError, match='sensors={"TC1"'):
        fem.read_measurements(tables / "wide_logger.csv", 1)
    found = fem.read_measurements(tables / "wide_logger.csv", 1, sensors={"TC1": 0.1, "TC2": 0.4})
    assert found.points.tolist() == [0.1, 0.4] * 3 and found.times.tolist() == [0, 0, 10, 10, 20, 20]
    assert found.values.tolist() == [21.5, 22.5, 23.25, 24.25, 26, 27]


@pytest.mark.parametrize(
    ("name", "sensors", "values", "times", "warning"),
    [
        ("header_split.csv", ["Soil, (*C)"], [8.25, 8.31, 8.4], [0, 1800, 3600], "missing.*line 5"),
        ("toa5.dat", ["Soil(1)", "Soil(2)"], [11.5, 9.5, 11.25, 9.75, 11, 9.875], [0, 0, 3600, 3600, 7200, 7200], None),
        ("two_clocks.csv", ["Air"], [7.5, 7.25, 7], [0, 900, 1800], None),
        ("sentinel.csv", ["T2"], [9.5, 9.6, 9.7], [0, 1200, 1800], "code for a missing value.*line 3"),
    ],
)
def test_a_logger_has_its_readings_and_their_times(name, sensors, values, times, warning, tables):
    with pytest.warns(UserWarning, match=warning) if warning else contextlib.nullcontext():
        found = fem.read_measurements(tables / name, 1, sensors={name: k for k, name in enumerate(sensors)})
    assert (found.values.tolist(), found.times.tolist()) == (values, times)


def test_a_second_table_is_named(tables):
    with pytest.raises(ValueError, match="second table.*line 7|line 7.*second table"):
        fem.read_measurements(tables / "two_tables.dat", 1)
