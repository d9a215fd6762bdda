"""A file that is cut short, or has bytes changed, gives a mesh or our own error."""

import numpy as np
import pytest
from files.samples import ASSEMBLY, DOLFIN, NASTRAN, STRIP, XDMF, XDMF_MESH, XDMF_TAGS, write_exodus
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quarter_ring, unit_mesh

import jaxfem as fem
from jaxfem.files.child import read_in_child
from jaxfem.files.errors import expecting
from jaxfem.files.meshes.blocks import build_mesh
from jaxfem.files.meshes.exodus import WANTED, parse_exodus
from jaxfem.files.meshes.med import parse_med
from jaxfem.mesh.quality import cell_volumes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WORDS = [b"-1", b"9" * 30, b"99999999999", b" ", b"nan", b"1e308", b"0", b"2", b",", b"\n", b"*", b'"']
EDITS = st.lists(
    st.tuples(
        st.integers(0, 10**6), st.sampled_from([0, 1, 1, 2, 6, 10**6]), st.binary(max_size=3) | st.sampled_from(WORDS)
    ),
    min_size=1,
    max_size=3,
)
TEXTS = {
    "strip.inp": STRIP,
    "assembly.inp": ASSEMBLY,
    "a.bdf": NASTRAN,
    "a.xdmf": XDMF.format(XDMF_MESH + XDMF_TAGS),
    "a.xml": DOLFIN,
}


def edited(data, edits):
    for seed, length, insert in edits:
        start = np.random.default_rng(seed).integers(1, len(data) + 1)
        data = data[:start] + insert + data[start + length :]
    return data


@pytest.fixture(scope="module")
def folder(tmp_path_factory, gmsh):
    import meshio

    folder, mesh = tmp_path_factory.mktemp("sound"), unit_mesh("quadrilateral", 2)
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    fem.write(folder / "cubic.vtu", fem.lagrange(quarter_ring(1), 3))
    plain = meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), {"quad": mesh.cells}, cell_data={"k": [np.arange(4)]})
    meshio.write(folder / "text.vtu", plain, binary=False)
    write_exodus(folder / "a.exo", mesh.points, "QUAD4", {"a": mesh.cells}, {"b": ([1, 2], [1, 1])})
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], name="plate")
    gmsh.model.mesh.generate(2)
    for name in ("a.med", "old.msh4", "parts.msh"):
        gmsh.option.setNumber("Mesh.MshFileVersion", 4.0 if name == "old.msh4" else 4.1)
        gmsh.model.mesh.partition(2 * (name == "parts.msh"))
        gmsh.write(str(folder / name.removesuffix("4")))
    gmsh.finalize()
    fem.write(folder / "a.pvd", mesh)
    return folder


def check(path):
    try:
        assert cell_volumes(fem.read_mesh(path)).min() >= 0
    except ValueError as error:
        assert str(error).startswith(f"cannot read {path}: ") and str(error).endswith(".")


@pytest.mark.parametrize("name", [*TEXTS, "cubic.vtu", "text.vtu", "a.pvd", "old.msh", "parts.msh"])
@settings(max_examples=250)
@given(edits=EDITS)
def test_a_changed_file_of_text(folder, name, edits):
    # With its first line gone, a file is anyone's guess, and meshio's child process is slow to start.
    data = (folder / name).read_bytes()
    (path := folder / f"changed-{name}").write_bytes(data[:12] + edited(data[12:], edits))
    check(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.med", "a.exo"])
@settings(max_examples=15)
@given(edits=EDITS)
def test_a_changed_binary_file(folder, name, edits):
    (path := folder / f"changed-{name}").write_bytes(edited((folder / name).read_bytes(), edits))
    check(path)


@pytest.mark.parametrize(
    ("name", "library", "wanted", "parse"),
    [("a.med", "h5py", ".*", parse_med), ("a.exo", "SciPy", WANTED, parse_exodus)],
)
def test_changed_arrays_within_a_sound_container(folder, name, library, wanted, parse):
    sound, random, outcomes = (
        read_in_child(library, folder / name, wanted, complaint="{}"),
        np.random.default_rng(0),
        [],
    )
    for key in random.choice(list(sound), 400):
        values = np.array(sound[key]).ravel()
        if values.dtype.kind in "if" and values.size:
            values[random.integers(values.size)] = random.choice([-1, 0, 3, 100])
        changes = [values[:-1], values, values.reshape(np.shape(sound[key])), None]
        found = {
            each: entry for each, entry in (sound | {key: changes[random.integers(4)]}).items() if entry is not None
        }
        try:
            with expecting(name):
                contents = parse(found)
            outcomes.append(build_mesh(contents, name).n_cells > 0)
        except ValueError as error:
            assert str(error).endswith(".")
            outcomes.append(False)
    assert 0 < sum(outcomes) < len(outcomes)
