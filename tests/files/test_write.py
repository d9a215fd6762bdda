import csv

import meshio
import numpy as np
import pytest
from files.samples import areas, spans
from support import CELL_TYPES, close, quarter_ring, scrambled, unit_mesh, unit_space

import jaxfem as fem
from jaxfem.mesh.quality import cell_volumes


@pytest.mark.parametrize("cell_type", ["line", *CELL_TYPES])
@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_vtk_reads_back_the_same_polynomial_between_the_nodes(cell_type, degree, tmp_path):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
    from vtkmodules.vtkCommonCore import reference

    V = fem.lagrange(scrambled(unit_mesh(cell_type, 2)), degree)
    a = np.array([1.0, -2.0, 0.5])
    fem.write(tmp_path / "u.vtu", V, u=(V.points.reshape(V.n_dofs, -1) @ a[: V.dim]) ** degree)
    reader.SetFileName(str(tmp_path / "u.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetNumberOfCells() == V.n_cells
    for k in range(V.n_cells):
        cell, x = grid.GetCell(k), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.21, 0.33, 0.12], x, weights)
        values = [grid.GetPointData().GetArray("u").GetValue(cell.GetPointId(i)) for i in range(len(weights))]
        close(np.dot(weights, values), (x @ a) ** degree, 0, 1e-11)


def test_a_vtu_holds_vectors_cell_fields_curved_cells_and_any_name(tmp_path):
    V, name = fem.lagrange(quarter_ring(2), components=2), '<a b="c">&é'
    fem.write(tmp_path / "u.vtu", V, **{name: np.ones((V.n_dofs, 2))}, k=fem.PerCell(np.arange(16)))
    found = meshio.read(tmp_path / "u.vtu")
    close(found.point_data[name], [[1, 1, 0]] * len(V.mesh.points))
    close(found.cell_data["k"][0], np.arange(16))
    close(np.sort(np.linalg.norm(found.points, axis=1)), np.sort(np.linalg.norm(V.mesh.points, axis=1)))


def test_a_csv_keeps_every_digit_and_names_stay_text(tmp_path):
    V = unit_space("line", 3, 2)
    fem.write(
        tmp_path / "u.csv", V, **{'a,"b"': np.exp(V.points), "=1+1": fem.Nodal(np.arange(4), fem.lagrange(V.mesh))}
    )
    header, *rows = csv.reader((tmp_path / "u.csv").read_text().splitlines())
    assert header == ["x", 'a,"b"', "'=1+1"]
    assert np.array_equal(np.array(rows, float), np.column_stack([V.points, np.exp(V.points), np.arange(7) / 2]))


def test_a_failed_or_interrupted_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    V, path = unit_space("triangle", 2), tmp_path / "u.vtu"
    path.write_text("earlier")

    def interrupted(scratch, _):
        scratch.write_text("half")
        raise KeyboardInterrupt

    with pytest.raises(ValueError, match="each of 9 nodes"):
        fem.write(path, V, u=np.ones(5))
    monkeypatch.setattr(meshio.vtu, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fem.write(path, V, u=np.ones(9))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("cell_type", ["line", *CELL_TYPES, "curved"])
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_what_we_write_reads_back_with_its_names(cell_type, degree, tmp_path):
    mesh = quarter_ring(2) if cell_type == "curved" else scrambled(unit_mesh(cell_type, 2))
    mesh = fem.Mesh(mesh.points, mesh.cells, boundaries=mesh.boundaries, regions={'<é "1">': [0], "0": [1]})
    fem.write(tmp_path / "u.vtu", fem.lagrange(mesh, degree), k=fem.PerCell(np.arange(mesh.n_cells)))
    found = fem.read_mesh(tmp_path / "u.vtu")
    assert (areas(found), spans(found)) == (areas(mesh), spans(mesh))
    close(cell_volumes(found), cell_volumes(mesh), 1e-12)


def steps_by_vtk(path):
    """Each step's time and arrays. ParaView's own reader of the index is not a part of VTK, but its parser is."""
    vtk = pytest.importorskip("vtk")
    from vtk.util.numpy_support import vtk_to_numpy

    parser, reader, steps = vtk.vtkXMLDataParser(), vtk.vtkXMLUnstructuredGridReader(), {}
    parser.SetFileName(str(path))
    assert parser.Parse() and parser.GetRootElement().GetAttribute("type") == "Collection"
    collection = parser.GetRootElement().FindNestedElementWithName("Collection")
    for entry in map(collection.GetNestedElement, range(collection.GetNumberOfNestedElements())):
        reader.SetFileName(str(path.parent / entry.GetAttribute("file")))
        reader.Update()
        parts = reader.GetOutput().GetPointData(), reader.GetOutput().GetCellData()
        arrays = [part.GetArray(k) for part in parts for k in range(part.GetNumberOfArrays())]
        steps[float(entry.GetAttribute("timestep"))] = {each.GetName(): vtk_to_numpy(each).copy() for each in arrays}
    return steps


@pytest.mark.slow
def test_a_history_and_modes_are_series_that_vtk_reads(tmp_path):
    V, path, times = unit_space("triangle", 2), tmp_path / "a & b.pvd", np.linspace(0, 0.8, 9)
    history, rates = np.outer(times, V.points[:, 0]), np.outer(times, np.arange(8))
    fem.write(path, V, times=times, u=history, rate=fem.PerCell(rates), p=V.points[:, 1])
    steps = steps_by_vtk(path)
    assert list(steps) == times.tolist()
    for name, expected in (("u", history), ("rate", rates), ("p", [V.points[:, 1]] * 9)):
        close([step[name] for step in steps.values()], expected)
    assert spans(fem.read_mesh(path)) == spans(V.mesh)
    modes = np.arange(36.0).reshape(2, 9, 2)
    fem.write(path, unit_space("triangle", 2, components=2), mode=modes)
    close([step["mode"][:, :2] for step in steps_by_vtk(path).values()], modes)
    assert len(list(tmp_path.rglob("*"))) == 4


def test_an_interrupted_series_leaves_the_earlier_one_whole(tmp_path, monkeypatch):
    V, path, write = unit_space("triangle", 2), tmp_path / "u.pvd", meshio.vtu.write
    fem.write(path, V, u=np.zeros((2, 9)))

    def contents():
        return {file: file.is_file() and file.read_bytes() for file in tmp_path.rglob("*")}

    def interrupted(file, grid):
        if file.name == "2.vtu":
            raise KeyboardInterrupt
        write(file, grid)

    before = contents()
    monkeypatch.setattr(meshio.vtu, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fem.write(path, V, u=np.ones((4, 9)))
    for options, message in (({"times": [0, 1]}, "4 steps"), ({"times": [0, 1, 1, 2]}, "must increase")):
        with pytest.raises(ValueError, match=message):
            fem.write(path, V, u=np.ones((4, 9)), **options)
    with pytest.raises(ValueError, match="write a .pvd file"):
        fem.write(tmp_path / "u.vtu", V, u=np.ones((4, 9)))
    assert contents() == before


def test_vtk_reads_a_csv(tmp_path):
    reader, V = pytest.importorskip("vtk").vtkDelimitedTextReader(), unit_space("line", 4)
    fem.write(tmp_path / "u.csv", V, times=V.points**2)
    reader.SetFileName(str(tmp_path / "u.csv"))
    reader.SetHaveHeaders(True)
    reader.Update()
    assert [reader.GetOutput().GetValueByName(k, "times").ToDouble() for k in range(5)] == (V.points**2).tolist()
