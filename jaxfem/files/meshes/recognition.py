"""Which format a mesh file is in, and what to do with one that we do not read."""

import re
from pathlib import Path

from jaxfem.files.errors import Unreadable
from jaxfem.files.text import decode

HEAD = 65536
ENDINGS = {
    "Abaqus": ".inp",
    "Exodus": ".e .exo .ex2 .exii .g .gen",
    "MED": ".med .rmed",
    "Nastran": ".bdf .nas .fem .blk",
    "Netgen": ".vol .vol.gz",
    "VTU": ".vtu .pvtu .pvd",
    "XDMF": ".xdmf .xmf",
    "DOLFIN XML": ".xml .xml.gz",
}
# Of meshio's formats, these name no other file.
SELF_CONTAINED = (".vtk", ".mesh", ".meshb", ".msh", ".off", ".ply", ".stl", ".su2", ".vol")
# Those of `NOT_READ` that can only be meshes.
FOREIGN = ".mphtxt .mphbin .unv .cas .cdb .neu"
# These go before the ending, since several programs share .msh, .mesh, .inp, .dat and .xml.
SIGNATURES = {
    "Gmsh": r"\$MeshFormat\s",
    "VTU": r"<VTKFile\s",
    "XDMF": r"<Xdmf[\s>]",
    "DOLFIN XML": r"<dolfin[\s>]",
    "Abaqus": r"(?im)^[ \t]*\*(node|heading|part)[ \t]*(,|\r|$)",
    "Netgen": r"(?m)^mesh3d\s+dimension\s",
    "Nastran": r"(?m)^(BEGIN BULK|GRID\*?[ ,\t]+\d)",
}

BY_GMSH = "Convert it with Gmsh: gmsh FILE -0 -o mesh.msh."
BY_FLUENT = "Export the mesh from Fluent as Abaqus or Nastran."
# A format's name, its endings, how it begins if other formats share those, and the way to a file that we read.
NOT_READ = (
    ("COMSOL's format", ".mphtxt .mphbin .mph", "", "Export the mesh from COMSOL as a NASTRAN file (.nas)."),
    ("I-DEAS's UNV format", ".unv .uff", "", f"Export MED from Salome. Or {BY_GMSH[0].lower()}{BY_GMSH[1:]}"),
    ("FreeFEM's format", ".msh", r"(\d+[ \t]+){2}\d+\s*\n", 'Save it in FreeFEM with savemesh(Th, "name.mesh").'),
    # What meshio writes under this name lists its cells, and is read. Fluent's own files list only the faces.
    ("Fluent's format", ".msh .cas", r'\((?!1 "meshio)\d+[\s(]', BY_FLUENT),
    ("Fluent's format", ".msh.h5 .cas.h5 .cas.gz", "", BY_FLUENT),
    ("Gmsh's format 1", ".msh", r"\$NOD\s", BY_GMSH),
    ("MFEM's format", ".mesh", r"MFEM ", "Save it from MFEM with PrintVTU or PrintVTK."),
    ("AVS's UCD format", ".inp", r"(\d+[ \t]+){4}\d+\s*\n", "Change its ending to .avs, by which meshio knows it."),
    ("LS-DYNA's format", ".k .key .dyn", "", "Export it from LS-PrePost as Nastran or Abaqus."),
    ("the format of Ansys Mechanical", ".cdb", "", "Export the mesh from Workbench as Abaqus or Nastran."),
    ("an Abaqus database", ".cae .odb", "", "Write the job's input file (.inp) in Abaqus/CAE."),
    ("CalculiX's format for results", ".frd", "", "Read the job's input file (.inp)."),
    ("Nastran's format for results", ".op2 .f06", "", "Read the job's input file (.bdf)."),
    ("Gambit's neutral format", ".neu", "", BY_GMSH),
    ("OpenFOAM's format", ".foam", "", "Convert it with foamToVTK."),
    ("a Salome study", ".hdf", "", "Export the mesh from Salome as MED."),
    ("plain HDF5", ".h5 .hdf5", "", "Read the .xdmf file that describes it."),
    (
        "a VTK format other than VTU",
        ".vtp .vts .vtr .vti .vtm .vtkhdf",
        "",
        "In ParaView, apply Merge Blocks or Append Datasets, and save the result as .vtu.",
    ),
    (
        "a format for geometry, which holds no mesh",
        ".geo .step .stp .iges .igs .brep",
        "",
        "Mesh it with Gmsh: gmsh FILE -3 -o mesh.msh, or with -2 for a flat shape.",
    ),
)
TRIANGLE = (
    "Triangle's format",
    "Load the .node and .ele tables with numpy.loadtxt(FILE, skiprows=1), and pass the points and the cells, "
    "numbered from 0, to Mesh.",
)
# How a file begins that stands in for the mesh.
WRAPPED = {
    rb"\x1f\x8b\x08|PK\x03\x04|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf": "it is compressed. Unpack it, and read what it holds.",
    rb"version https://git-lfs": "it is only a pointer of Git LFS. Fetch the file itself with: git lfs pull.",
    rb"(?i)\s*<(!doctype )?html": "it is a web page. Download the file itself, with its Raw or Download link.",
}


def recognise(path: Path) -> str:
    """The name of the reader."""
    head, name = _head(path), path.name.lower()
    if re.search(SIGNATURES["Gmsh"], head):
        return "Gmsh"
    for title, endings, beginning, remedy in NOT_READ:
        if name.endswith(tuple(endings.split())) and re.match(beginning, _without_comments(head)):
            raise _not_read(title, remedy)
    if path.suffix in (".node", ".ele", ".poly") and _is_planar(path):
        raise _not_read(*TRIANGLE)
    if not name.endswith((".xml.gz", ".vol.gz")):
        _refuse_wrapped(path)
    by_contents = (reader for reader, signature in SIGNATURES.items() if re.search(signature, head))
    by_ending = (reader for reader, endings in ENDINGS.items() if name.endswith(tuple(endings.split())))
    return next(by_contents, None) or next(by_ending, "meshio")


def looks_like_mesh(path: Path) -> bool:
    endings, head = " ".join([*ENDINGS.values(), *SELF_CONTAINED, FOREIGN]).split(), _head(path)
    return path.name.lower().endswith(tuple(endings)) or any(re.search(sign, head) for sign in SIGNATURES.values())


def _refuse_wrapped(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(64)
    for pattern, cause in WRAPPED.items():
        if re.match(pattern, start):
            raise Unreadable(cause)


def _head(path: Path) -> str:
    with path.open("rb") as file:
        return decode(file.read(HEAD))


def _without_comments(text: str) -> str:
    return re.sub(r"(?m)^#.*", "", text).lstrip()


def _is_planar(path: Path) -> bool:
    """TetGen, which meshio reads, has the same endings in 3D."""
    nodes = path.with_suffix(".node")
    return path.suffix == ".poly" or nodes.is_file() and bool(re.match(r"\d+\s+2\s", _without_comments(_head(nodes))))


def _not_read(title: str, remedy: str) -> Unreadable:
    return Unreadable(f"it is in {title}, and we do not read that. {remedy}")
